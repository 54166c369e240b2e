"""The parts of the 10-year breakeven rate beside those of D'Amico, Kim and Wei (2018)."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxterm as jt
from experiments.harness import DATA, Experiment, canvas, main


class Sizes(NamedTuple):
    factors: int
    draws: int


FULL, QUICK = Sizes(4, 1000), Sizes(1, 100)
INDEX = "cpi_nsa_index"
# Each part, and its column in the published file.
PARTS = {
    "expected_inflation": "exp_inflation_10Y",
    "inflation_premium": "inflation_risk_prem_10Y",
    "liquidity_premium": "tips_liq_prem_10Y",
}


def simulated(model: jt.Gaussian) -> tuple[jt.Panel, dict[str, np.ndarray]]:
    """A one-factor panel, and its parts at the true parameters."""
    values: dict[str, Any] = {"kappa": 0.3, "theta": 0.05, "sigma": 0.01, "kappa_q": 0.1}
    values |= {"drift_q": 0.006, "noise": 1e-3, "survey_noise": 2e-3}
    values |= {"inflation_level": 0.02, "inflation_loadings": 0.4, "inflation_sigma": 0.01}
    values |= {"liquidity_kappa": 0.5, "liquidity_theta": 0.004, "liquidity_sigma": 0.008}
    values |= {"liquidity_kappa_q": 0.2, "liquidity_drift_q": 0.0}
    truth = model.params(**values, real_noise=1e-3, real_noise_decay=1.0, real_persistence=0.5)
    panel = jt.simulate(model, truth, [1, 5, 10], 16, 0.5, key=0).panel
    held = jt.at(model, truth, panel)
    return panel, {name: getattr(held, name)([10]).mean[:, 0] for name in PARTS}


def united_states(run: Experiment) -> tuple[jt.Panel, dict[str, np.ndarray]]:
    years, tidy = [1, 2, 3, 5, 7, 10], DATA / "tidy"
    panel = run.read("us_gsw_zero_monthly.csv", maturities=years, start="1990", quote="zero")
    panel = jt.add_curve(panel, "real", tidy / "us_tips_zero_5y_10y_monthly.csv", quote="zero")
    panel = jt.add_series(panel, tidy / "us_cpi_monthly.csv", INDEX)
    panel = jt.add_series(panel, tidy / "us_spf_cpi_forecasts.csv", "CPI10")
    published = jt.add_series(panel, DATA / "published" / "dkw.csv", list(PARTS.values())).series
    return panel, {name: np.asarray(published[column]) for name, column in PARTS.items()}


def split(run: Experiment) -> None:
    survey = jt.Survey("CPI10", rate="inflation", span="10Y")
    model = jt.Gaussian(
        run.sizes.factors, real="real", inflation=INDEX, liquidity=True, surveys=[survey]
    )
    panel, theirs = simulated(model) if run.quick else united_states(run)
    fit = run.fit("fit", model, panel, draws=run.sizes.draws)
    observed = np.asarray(panel.yields[:, -1] - panel.curve("real").yields[:, -1])
    rows, is_seen, (figure, axes) = {}, ~np.isnan(observed), canvas(4)
    for (name, other), ax in zip(
        ({"breakeven": observed} | theirs).items(), axes[:, 0], strict=True
    ):
        part, other = getattr(fit, name)([10]), other[is_seen]
        dates, ours = part.axes["date"][is_seen], part.mean[is_seen, 0]
        low, high = (x[is_seen, 0] for x in part.band())
        rows[name] = {
            "mean, bp": 1e4 * ours.mean(),
            "their mean, bp": 1e4 * other.mean(),
            "RMS gap, bp": 1e4 * np.sqrt(np.mean((ours - other) ** 2)),
            "correlation": np.corrcoef(ours, other)[0, 1],
            "band's width, bp": 1e4 * np.mean(high - low),
            "inside the band": np.mean((low < other) & (other < high)),
            "peak": str(dates[ours.argmax()]),
        }
        ax.fill_between(dates, 100 * low, 100 * high, alpha=0.3)
        ax.plot(dates, 100 * other, color="black", linewidth=0.7)
        ax.set_ylabel(name.replace("_", " "))
    title = "At 10 years, against the observed breakeven and the published parts"
    run.show("split", title, pd.DataFrame.from_dict(rows, "index"))
    run.save("split", figure)


if __name__ == "__main__":
    main("inflation", __doc__, [split], FULL, QUICK)
