"""The Gaussian model's 10-year term premium beside those that the Federal Reserve publishes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxterm as jt
from experiments.harness import DATA, PAPERS_LAWS, Experiment, canvas, main


class Sizes(NamedTuple):
    factors: int
    draws: int  # in each chain; 0 leaves out the posterior


FULL, QUICK = Sizes(3, 1000), Sizes(1, 0)
YEARS = ["1Y", "2Y", "3Y", "5Y", "7Y", "10Y"]
SURVEYS = [
    jt.Survey("TBILL4", "3M", horizon="6M"),
    jt.Survey("TBILL6", "3M", horizon="1Y"),
    jt.Survey("BILL10", "3M", span="10Y"),
]


def simulated(model: jt.Gaussian) -> tuple[jt.Panel, np.ndarray]:
    """A one-factor panel and its true premium."""
    values: dict[str, Any] = {"kappa": 0.3, "theta": 0.05, "sigma": 0.01, "noise": 1e-3}
    values |= {"survey_noise": 2e-3, "persistence": 0.5} if model.surveys else {}
    truth = model.params(**values, kappa_q=0.1, drift_q=0.008)
    panel = jt.simulate(model, truth, [1, 5, 10], 16, 0.5, key=0).panel
    return panel, jt.at(model, truth, panel).term_premium([10]).mean[:, 0]


def published(name: str, panel: jt.Panel) -> np.ndarray:
    return np.asarray(jt.add_series(panel, DATA / "published" / name, "tp_10Y").series["tp_10Y"])


def compare(run: Experiment, name: str, model: Any, panel: jt.Panel, theirs: np.ndarray) -> None:
    results: dict[str, Any] = {"maximum": jt.qml(model, panel, starts=4)}
    if run.sizes.draws:
        results["posterior"] = run.fit(name, model, panel, draws=run.sizes.draws)
    rows, (figure, axes) = {}, canvas()
    for label, result in results.items():
        premium = result.term_premium([10])
        ours, (low, high) = premium.mean[:, 0], (x[:, 0] for x in premium.band())
        rows[label] = {
            "correlation": np.corrcoef(ours, theirs)[0, 1],
            "RMS gap, bp": 1e4 * np.sqrt(np.mean((ours - theirs) ** 2)),
            "band's width, bp": 1e4 * np.mean(high - low),
            "inside the band": np.mean((low < theirs) & (theirs < high)),
            "converged": result.converged,
        }
        axes[0, 0].plot(premium.axes["date"], 100 * ours, label=label)
    axes[0, 0].plot(premium.axes["date"], 100 * theirs, color="black", linewidth=0.7, label=name)
    axes[0, 0].legend()
    run.show(name, f"The 10-year premium against {name}", pd.DataFrame.from_dict(rows, "index"))
    run.save(name, figure)


def acm(run: Experiment) -> None:
    model = jt.Gaussian(run.sizes.factors, **PAPERS_LAWS)
    if run.quick:
        return compare(run, "truth", model, *simulated(model))
    panel = run.read("us_gsw_zero_monthly.csv", maturities=YEARS, start="1972", end="2022")
    return compare(run, "ACM", model, panel, published("acm.csv", panel))


def kim_wright(run: Experiment) -> None:
    model = jt.Gaussian(
        run.sizes.factors, errors="persistent", volatility="constant", surveys=SURVEYS
    )
    if run.quick:
        return compare(run, "truth with surveys", model, *simulated(model))
    maturities = ["3M", "6M", *YEARS]
    panel = run.read("us_liu_wu_zero_monthly.csv", maturities=maturities, start="1990", end="2019")
    file = DATA / "tidy" / "us_spf_bill_forecasts.csv"
    panel = jt.add_series(panel, file, [survey.name for survey in SURVEYS])
    return compare(run, "Kim-Wright", model, panel, published("kim_wright.csv", panel))


if __name__ == "__main__":
    main("term_premia", __doc__, [acm, kim_wright], FULL, QUICK)
