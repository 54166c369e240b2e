"""The slowest fits from cold, over three-factor CIR on panel A. Arguments choose cases."""

import sys
import time
import warnings

import jaxterm as jt
from benchmarks.harness import Report, in_new_process, real_panel, simplest

YEARS, MOST = ["1Y", "2Y", "3Y", "5Y", "7Y", "10Y"], 3


def fed(start: str, end: str) -> jt.Panel:
    return real_panel(
        "us_gsw_zero_monthly.csv", maturities=YEARS, start=start, end=end, quote="zero"
    )


CASES = {
    "vasicek": lambda: (jt.Vasicek(3, correlated=True), fed("1990-01", "2023-06")),
    "affine": lambda: (jt.Affine(0, 3), fed("1972", "2023")),
    "per-maturity": lambda: (
        jt.CIR(3, noise="per_maturity"),
        real_panel(
            "us_mcculloch_kwon_zero_monthly.csv",
            maturities=["3M", "6M", *YEARS[:4], "10Y"],
            start="1952",
            quote="zero",
        ),
    ),
    "a1-3": lambda: (
        jt.Affine.a1_3(),
        real_panel(
            "us_cmt_daily.csv",
            maturities=["1M", "3M", "6M", *YEARS, "20Y"],
            start="2001-07-30",
            end="2009-06-26",
            frequency="weekly",
            quote="par",
        ),
    ),
}


def cold(name: str | None, most: float | None) -> tuple[float, tuple[str, ...]]:
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    case, began = CASES[name]() if name else (jt.CIR(3), real_panel()), time.perf_counter()
    fit = jt.sample(simplest(case[0]), case[1], key=0, progress=False, max_seconds=most)
    seconds = time.perf_counter() - began
    print(*(f"{stage}: {spent:.0f} s." for stage, spent in fit.seconds.items()), flush=True)
    return seconds, fit.problems


def main() -> None:
    report, (unit, _) = Report("The slowest fits"), in_new_process(cold, None, None)
    for name in sys.argv[1:] or CASES:
        # A fit that this limit stops has missed the target, and need not be waited for.
        seconds, problems = in_new_process(cold, name, 2 * MOST * unit)
        print(f"{name}: {seconds:.0f} s against {unit:.0f} s.", *problems or ["It has converged."])
        report.at_most(name, seconds / unit, MOST)
    report.finish()


if __name__ == "__main__":
    main()
