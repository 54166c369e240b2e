"""Feng and Xie: CIR for an observed bill rate, with Euler points between the observations."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxterm as jt
from experiments.harness import Experiment, canvas, main


class Sizes(NamedTuple):
    windows: int
    inner_points: int
    draws: int  # of each of four chains


FULL, QUICK = Sizes(5, 20, 1000), Sizes(1, 3, 100)
# By length in years. All end on the same date.
STARTS = {2: "2008-11-07", 4: "2006-11-10", 6: "2004-11-12", 8: "2002-11-15", 10: "2000-11-17"}
END = "2010-10-29"
MODEL = jt.Observed(jt.CIR(), conditional=True)
PRIOR = {"drift": jt.priors.Flat(), "kappa": jt.priors.Flat(), "sigma": jt.priors.LogFlat()}
_FIGURE_2_YEARS = 6


def bill_rates(run: Experiment, years: int) -> jt.Panel:
    """The discount rates as they are quoted, which is how the paper takes them."""
    if run.quick:
        truth = MODEL.params(kappa=2.0, theta=0.03, sigma=0.05)
        return jt.simulate(MODEL, truth, [0.5], 52 * years, 1 / 52, key=0).panel
    window = {"start": STARTS[years], "end": END}
    return run.read("us_tbill_weekly.csv", maturities=["6M"], quote="zero", **window)


def in_percent(drift: Any, kappa: Any, variance: Any) -> dict[str, Any]:
    """The paper's dy = (alpha - beta y) dt + sigma sqrt(y) dB, for y in percent."""
    return {"alpha": 100 * drift, "beta": kappa, "sigma2": 100 * variance}


def three_estimates(fit: jt.Fit) -> pd.DataFrame:
    exact = jt.mle(MODEL, fit.panel)
    drift, kappa, sigma = (fit.draws[name] for name in ("drift", "kappa", "sigma"))
    rows = {
        "maximum": in_percent(**jt.euler_densities(fit).map),
        "posterior mean": in_percent(drift.mean(), kappa.mean(), np.mean(sigma**2)),
        "posterior sd": in_percent(drift.std(), kappa.std(), np.std(sigma**2)),
        "exact ML": in_percent(
            exact.derived["drift"][0], exact.params.kappa[0], exact.params.sigma[0] ** 2
        ),
    }
    return pd.DataFrame(rows).T.assign(status=["", "", "", exact.status])


def series_figure(panel: jt.Panel) -> Figure:
    figure, ((ax,),) = canvas()
    ax.plot(
        np.arange(len(panel.yields)) if panel.dates is None else panel.dates, 100 * panel.yields
    )
    ax.set_ylabel("6-month bill rate (%)")
    return figure


def estimates(run: Experiment) -> None:
    """Table 1, and Figures 1 and 2."""
    sizes, tables, means = run.sizes, {}, {}
    options = {"method": "euler-augmentation", "inner_points": sizes.inner_points}
    for years in list(STARTS)[: sizes.windows]:
        panel = bill_rates(run, years)
        fit = run.fit(f"{years}_years", MODEL, panel, prior=PRIOR, draws=sizes.draws, **options)
        tables[years] = run.table(f"{years}_years", partial(three_estimates, fit))
        means[years] = 100 * panel.yields.mean()
        # Each figure is drawn again for a longer window, until that of the paper.
        run.save("figure_1", series_figure(panel))
        if years <= _FIGURE_2_YEARS:
            run.save("figure_2", jt.plot.traces(fit, ["drift", "kappa", "sigma"], ax=Figure()))
    whole = pd.concat(tables, names=["years", "estimate"])
    maxima = whole.xs("maximum", level="estimate").drop(columns="status")
    maxima = maxima.assign(long_run_mean=maxima.alpha / maxima.beta, sample_mean=pd.Series(means))
    run.compare("table_1", "Table 1: the maxima of the Rao-Blackwellised densities", maxima)
    run.show("estimates", "The same beside the posterior's moments and exact ML", whole)


if __name__ == "__main__":
    main("euler_gibbs", __doc__, [estimates], FULL, QUICK)
