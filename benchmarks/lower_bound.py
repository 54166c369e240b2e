"""A three-factor posterior with a lower bound, beside the plain Gaussian model's."""

import jaxterm as jt
from benchmarks.harness import (
    Report,
    in_new_process,
    peak_gigabytes,
    real_file,
    real_panel,
    simplest,
    timed,
)

FILE, MATURITIES = "us_liu_wu_zero_monthly.csv", [0.25, 0.5, 1, 2, 3, 5, 7, 10]


def measure(bound: float | None) -> tuple[float, float, float]:
    """Seconds to a converged fit, seconds of compiling, and gigabytes."""
    panel = real_panel(FILE, maturities=MATURITIES, start="1990", end="2021", quote="zero")
    run = timed(
        lambda: jt.sample(simplest(jt.Gaussian(lower_bound=bound)), panel, key=0), repeats=1
    )
    seconds = run.seconds if run.result.converged else float("nan")
    return seconds, run.compile_seconds, peak_gigabytes()


def main() -> None:
    real_file(FILE)
    report = Report("A lower bound on Liu and Wu's yields, 1990-2021")
    plain, bounded = (in_new_process(measure, bound) for bound in (None, 0.0))
    for name, (seconds, compiling, _) in {"Plain": plain, "With the bound": bounded}.items():
        print(f"{name}: {seconds:.0f} s, after {compiling:.0f} s of compiling.")
    report.at_most("Time over the plain model's", bounded[0] / plain[0], 10)
    report.at_most("Peak memory, GB", bounded[2], 2)
    report.finish()


if __name__ == "__main__":
    main()
