"""What a month's update and a Bayesian backtest cost, in fresh fits, on one core."""

import time
import warnings

import numpy as np

import jaxterm as jt
from benchmarks.harness import (
    Report,
    in_new_process,
    keep_to_one_core,
    peak_gigabytes,
    real_file,
    real_panel,
    simplest,
)
from benchmarks.panels import MATURITIES
from jaxterm.inference.progress import COMPILING

MODELS = {"Gaussian(3)": jt.Gaussian(3), "CIR(2)": simplest(jt.CIR(2))}
FILE, FIRST_ORIGIN, MIDDLE_ORIGIN, LAST_ORIGIN = (
    "us_gsw_zero_monthly.csv",
    "2000-01",
    "2004-12",
    "2009-12",
)


def until(month: object) -> jt.Panel:
    return real_panel(FILE, maturities=MATURITIES, start="1972", end=str(month), quote="zero")


class Clock:
    """The seconds since it was made, with and without tracing and compiling."""

    def __init__(self) -> None:
        self._began, self._compiled = time.perf_counter(), COMPILING.seconds

    def read(self) -> tuple[float, float]:
        whole = time.perf_counter() - self._began
        return whole, whole - (COMPILING.seconds - self._compiled)


def largest_gap(first: jt.Fit, second: jt.Fit) -> float:
    """Between posterior means, in their combined Monte Carlo errors."""
    a, b = first.summary(), second.summary()
    error = np.sqrt(a.sd**2 / a.ess_bulk + b.sd**2 / b.ess_bulk)
    return ((a["mean"] - b["mean"]).abs() / error).max()


def updates(name: str) -> tuple[float, float, list[float], float]:
    """A fresh fit from cold and once compiled, a year's updates, and how far they end from one."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    model, panel, fresh = MODELS[name], until(MIDDLE_ORIGIN), []
    for key in range(2):
        clock = Clock()
        fit = jt.sample(model, panel, key=key, progress=False)
        fresh.append(clock.read()[0])
    seconds = []
    for month in np.datetime64(MIDDLE_ORIGIN) + np.arange(1, 13):
        panel, clock = until(month), Clock()
        fit = fit.update(panel, progress=False)
        seconds.append(clock.read()[1])
    again = jt.sample(fit.model, panel, key=2, progress=False)
    return *fresh, seconds, largest_gap(fit, again) if fit.converged else np.inf


def backtest() -> tuple[float, float, float]:
    """Its seconds from cold and without compiling, and the peak gigabytes."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    panel, clock = until("2010-12"), Clock()
    origins = {"start": FIRST_ORIGIN, "end": LAST_ORIGIN}
    test = jt.backtest(MODELS["Gaussian(3)"], panel, progress=False, **origins)
    print(*test.problems or ["Every origin has converged."])
    return *clock.read(), peak_gigabytes()


def main() -> None:
    keep_to_one_core()
    real_file(FILE)
    report, fresh = Report("Updates and backtests"), {}
    for name in MODELS:
        cold, warm, seconds, gap = in_new_process(updates, name)
        fresh[name] = cold, warm
        print(f"{name}. A fresh fit: {cold:.0f} s from cold, then {warm:.1f} s.")
        print("Updates:", np.round(seconds, 1))
        report.at_most("  The largest gap from a fresh fit, in errors", gap, 4)
        report.at_most("  The median update, in fresh fits", np.median(seconds) / warm, 0.2)
        report.at_most("  The mean update, in fresh fits", np.mean(seconds) / warm, 0.2)
    *seconds, peak = in_new_process(backtest)
    rows = zip(("from cold", "once compiled"), seconds, fresh["Gaussian(3)"], strict=True)
    for how, ours, one in rows:
        report.at_most(f"120 origins {how}, {ours:.0f} s, in fresh fits", ours / one, 10)
    report.at_most("Peak memory, GB", peak, 2)
    report.finish()


if __name__ == "__main__":
    main()
