"""Choose a model for forecasts on Diebold and Li's yields, and then try it on later years."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxterm as jt
from experiments.harness import PAPERS_LAWS, Experiment, main


class Sizes(NamedTuple):
    factors: int
    years: int  # in the rolling window
    refit: int  # months from one estimate to the next


FULL, QUICK = Sizes(3, 15, 12), Sizes(1, 5, 12)
MATURITIES = ["3M", "6M", "1Y", "2Y", "3Y", "5Y", "7Y", "10Y"]


def candidates(factors: int) -> dict[str, jt.Gaussian]:
    slow = {"kappa": 0.05 * np.eye(factors)}
    return {
        "independent errors": jt.Gaussian(factors, **PAPERS_LAWS),
        "persistent errors": jt.Gaussian(factors, errors="persistent", volatility="constant"),
        "slow reversion": jt.Gaussian(
            factors, errors="persistent", volatility="constant", fixed=slow
        ),
    }


def simulated(key: int) -> jt.Panel:
    model = jt.Gaussian(1, **PAPERS_LAWS)
    truth = model.params(kappa=0.3, theta=0.05, sigma=0.01, kappa_q=0.1, drift_q=0.008, noise=1e-3)
    return jt.simulate(model, truth, [1, 5, 10], 84, 1 / 12, key=key).panel


def tested(run: Experiment, name: str, panel: jt.Panel, period: str, **origins: Any) -> jt.Backtest:
    options = {"window": run.sizes.years, "refit": run.sizes.refit, "method": "qml", "starts": 4}
    options |= {"start": 60} if run.quick else origins
    model, out = candidates(run.sizes.factors)[name], run.folder / f"{period}, {name}"
    test = jt.backtest(model, panel, key=0, out=out, **options)
    print(f"{period}, {name}:", *test.problems or ["converged"], flush=True)
    return test


def chosen(run: Experiment) -> tuple[str, pd.DataFrame]:
    """The candidate with the least mean ratio over all horizons and maturities, and the ratios."""
    file, names = "us_diebold_li_zero_monthly.csv", candidates(run.sizes.factors)
    panel = simulated(0) if run.quick else run.read(file, maturities=MATURITIES, quote="zero")
    table = jt.compare_backtests(
        {
            name: tested(run, name, panel, "to 2000", start="1993-01", end="1998-12")
            for name in names
        }
    )
    ratios = table.ratio.groupby(["model", "horizon"], sort=False).mean().unstack()
    return str(ratios.mean(axis=1).idxmin()), ratios


def choice(run: Experiment) -> None:
    name, ratios = chosen(run)
    run.show("choice", f"Mean RMSE over the random walk's, to 2000. Chosen: {name}", ratios)


def trial(run: Experiment) -> None:
    file, name = "us_liu_wu_zero_monthly.csv", chosen(run)[0]
    panel = simulated(1) if run.quick else run.read(file, maturities=MATURITIES, quote="zero")
    test = tested(run, name, panel, "from 2001", start="2001-01", end="2021-12")
    table = test.summary()
    run.show("trial", f"From 2001, {name}", table)
    run.show("trial_means", "Means over the maturities", table.groupby("horizon").mean())
    test.report(run.folder / "trial.html")


if __name__ == "__main__":
    main("backtest", __doc__, [choice, trial], FULL, QUICK)
