"""What exact steps cost an A1(3) posterior on real yields, over moment-matched ones.

Each fit runs in a new process with no cache, and then again with another key.
"""

import time
import warnings

import jaxterm as jt
from benchmarks.harness import Report, ess_per_second, in_new_process, real_panel, simplest


def fit_twice(transition: str) -> tuple[float, float, float]:
    """Seconds from cold and once compiled, and the latter for each thousand effective draws."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    years, model = [0.25, 1, 2, 5, 10], simplest(jt.Affine(1, 3, transition=transition))
    panel = real_panel(
        "us_liu_wu_zero_monthly.csv", maturities=years, start="1990", end="2007", quote="zero"
    )
    seconds = []
    for key in range(2):
        began = time.perf_counter()
        fit = jt.sample(model, panel, key=key, progress=False)
        seconds.append(time.perf_counter() - began)
        print(
            f"{transition}: {seconds[-1]:.0f} s, thinned by {fit.thin}.", *fit.problems, flush=True
        )
    return *seconds, 1000 / ess_per_second(fit)


def main() -> None:
    report = Report("An exact A1(3) posterior over a moment-matched one")
    exact, matched = (in_new_process(fit_twice, law) for law in ("exact", "moment-matched"))
    names = "From cold", "Once compiled", "For 1,000 effective draws"
    for name, ours, theirs in zip(names, exact, matched, strict=True):
        report.at_most(f"{name}, {ours:.0f} s against {theirs:.0f} s", ours / theirs, 5)
    report.finish()


if __name__ == "__main__":
    main()
