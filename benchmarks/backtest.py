"""What a month's update and a Bayesian backtest cost, in fresh fits. It takes about 40 minutes.

Arguments choose among the parts: cir, gaussian and backtest.
"""

import sys
import time
import warnings

import jax
import numpy as np

import jaxterm as jt
from benchmarks.harness import Report, in_new_process, peak_gigabytes, real_panel, simplest, timed

MATURITIES = ["3M", "6M", "1Y", "2Y", "3Y", "5Y", "7Y", "10Y"]
MODELS = {"cir": simplest(jt.CIR(2)), "gaussian": simplest(jt.Gaussian(3))}
# A calm year, and that of the crisis.
YEARS = (2006, 2008)
COMPILES: list[float] = []


def count_compiles(event: str, seconds: float, **_: object) -> None:
    COMPILES.extend([seconds] * event.endswith("backend_compile_duration"))


def until(month: object, start: str = "1990") -> jt.Panel:
    options = {"maturities": MATURITIES, "start": start, "end": str(month), "quote": "zero"}
    return real_panel("us_liu_wu_zero_monthly.csv", **options)


def largest_gap(first: jt.Fit, second: jt.Fit) -> float:
    """Between posterior means, in their combined Monte Carlo errors."""
    a, b = first.summary(), second.summary()
    return (
        (a["mean"] - b["mean"]).abs() / np.sqrt(a.sd**2 / a.ess_bulk + b.sd**2 / b.ess_bulk)
    ).max()


def updates(report: Report, name: str, year: int) -> None:
    """The twelve months of a year, after a first update has compiled the weights."""
    fit = jt.sample(MODELS[name], until(f"{year - 1}-11"), key=0)
    fit, seconds, compiling = fit.update(until(f"{year - 1}-12"), key=0), [], 0
    for month in np.datetime64(f"{year}-01") + np.arange(12):
        old, panel, before = fit, until(month), len(COMPILES)
        # A month that has compiled is timed again.
        for _ in range(2):
            count, began = len(COMPILES), time.perf_counter()
            fit = old.update(panel, key=0)
            took = time.perf_counter() - began
            if len(COMPILES) == count:
                break
        compiling += len(COMPILES) > before
        seconds.append(took)
        stages = ", ".join(f"{stage} {x:.1f}" for stage, x in fit.seconds.items())
        print(
            f"{name}, {month}: {took:.1f} s ({stages}), {len(COMPILES) - before} programs",
            flush=True,
        )
    model, name = MODELS[name], f"{name}, {year}"
    fresh = timed(lambda: jt.sample(model, fit.panel, key=1), repeats=1)
    print(f"{name}, a fresh fit: {fresh.seconds:.1f} s")
    report.at_most(f"{name}: problems", len(fit.problems + fresh.result.problems), 0)
    report.at_most(f"{name}: largest gap in errors", largest_gap(fit, fresh.result), 4)
    report.at_most(f"{name}: median update, in fresh fits", np.median(seconds) / fresh.seconds, 0.2)
    report.at_most(f"{name}: mean update, in fresh fits", np.mean(seconds) / fresh.seconds, 0.2)
    report.at_most(f"{name}: months that compiled", compiling, 1)


def backtest_cost() -> tuple[float, float, float]:
    """Its cost in fresh fits, and the peak memory after 7 origins and after 84 more.

    A rolling window keeps one shape, so that compiled code does not count as growth.
    """
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    model, panel = MODELS["gaussian"], until("2007-12")
    options = {"start": "2001-01", "window": "10Y"}
    first = until("2004-06", start="1994-07")
    fresh = timed(lambda: jt.sample(model, first, key=0), repeats=1).seconds
    jt.backtest(model, panel, key=0, end="2001-07", **options)
    peak, began = peak_gigabytes(), time.perf_counter()
    test = jt.backtest(model, panel, key=0, **options)
    seconds = time.perf_counter() - began
    print(f"The backtest: {seconds:.0f} s. A fresh fit: {fresh:.1f} s.", *test.problems)
    return seconds / fresh, peak, peak_gigabytes()


def main() -> None:
    report, parts = Report("Updates and backtests"), sys.argv[1:] or [*MODELS, "backtest"]
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    jax.monitoring.register_event_duration_secs_listener(count_compiles)
    until("2007-12")
    for name in filter(parts.__contains__, MODELS):
        for year in YEARS:
            updates(report, name, year)
    if "backtest" in parts:
        cost, peak, later = in_new_process(backtest_cost)
        report.at_most("84 origins, in fresh fits", cost, 15)
        report.at_most("Peak memory after those over that after 7", later / peak, 1.1)
    report.finish()


if __name__ == "__main__":
    main()
