"""Shadow-rate models: the extended Kalman estimate beside the posterior, and three real curves."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxterm as jt
from experiments.harness import DATA, PAPERS_LAWS, Experiment, main
from jaxterm.studies import QML, Design, Sampler


class Sizes(NamedTuple):
    replications: int
    quarters: int
    chunk: int


FULL, QUICK = Sizes(100, 80, 1), Sizes(2, 12, 1)
YEARS = ["1Y", "2Y", "3Y", "5Y", "7Y", "10Y"]
SHORT: dict[str, Any] = {"maturities": ["3M", "6M", *YEARS]}
CURVES: dict[str, tuple[Any, str, dict[str, Any]]] = {
    "US": (0.0, "us_liu_wu_zero_monthly.csv", SHORT | {"start": "1990", "end": "2021"}),
    "Japan": (
        "free",
        "japan_cmt_monthly.csv",
        {"maturities": YEARS, "start": "1995", "quote": "par"},
    ),
    "euro": ("free", "euro_ecb_aaa_zero_daily.csv", SHORT | {"frequency": "monthly"}),
}


def coverage(run: Experiment) -> None:
    model = jt.Vasicek(lower_bound=0.0, **PAPERS_LAWS)
    # A third of the stationary law of the shadow rate is below zero.
    values = {"kappa": 0.5, "theta": 0.0065, "sigma": 0.015, "kappa_q": 0.2, "drift_q": 0.006}
    design = Design(
        model, model.params(**values, noise=1e-3), [0.5, 2, 7], run.sizes.quarters, 0.25
    )
    estimators = {"extended Kalman": QML(starts=1), "posterior": Sampler()}
    result = run.study(
        "coverage", {"": design}, estimators, run.sizes.replications, run.sizes.chunk
    )
    table = result.summary().droplevel(0)[["truth", "bias", "bias_se", "coverage", "used"]]
    run.show("coverage", "Bias, and coverage of 95% intervals", table.dropna())


def real_curves(run: Experiment) -> None:
    rows: dict[str, dict[str, Any]] = {}
    for name, (bound, file, options) in {} if run.quick else CURVES.items():
        panel = run.read(file, **options)
        fit = run.fit(name, jt.Gaussian(lower_bound=bound, **PAPERS_LAWS), panel)
        plain = run.fit(f"{name}, plain", jt.Gaussian(**PAPERS_LAWS), panel)
        ours, rate = fit.shadow_rate().mean, "shadow_rate"
        bounded, unbounded = (jt.evidence(x, key=0, se=0.3) for x in (fit, plain))
        rows[name] = {
            "log Bayes factor": bounded.log_value - unbounded.log_value,
            "its se": np.hypot(bounded.se, unbounded.se),
            "lowest shadow rate, %": 100 * ours.min(),
            "converged": fit.converged and plain.converged,
        }
        if name == "US":
            theirs = jt.add_series(panel, DATA / "published" / "wu_xia.csv").series[rate]
            both = pd.DataFrame({"ours": ours, "theirs": theirs}, pd.DatetimeIndex(panel.dates))
            rows[name]["correlation with Wu and Xia"] = both["2009":"2015"].corr().iloc[0, 1]
        run.save(name, jt.plot.shadow_rate(fit))
    if rows:
        run.show("curves", "With a bound, against without", pd.DataFrame.from_dict(rows, "index"))


if __name__ == "__main__":
    main("lower_bound", __doc__, [coverage, real_curves], FULL, QUICK)
