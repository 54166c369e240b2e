"""Affine models close to a unit root. Fits are in decimals, and tables in the paper's percent."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxterm as jt
from experiments.harness import PAPERS_LAWS, Experiment, canvas, main, moments
from jaxterm import priors


class Sizes(NamedTuple):
    weeks: int
    replications: int  # for each model and prior of Tables 1 and 2
    max_thin: int


FULL, QUICK = Sizes(500, 500, 32), Sizes(16, 2, 1)
WEEK = 7 / 365
MATURITIES = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 20])
# For each short rate: the model, the percent-squared in a unit of its sigma^2, and the true sigma.
RATES = {
    "vasicek": (jt.Observed(jt.Vasicek(), conditional=True), 1e4, 0.012),
    "cir": (jt.Observed(jt.CIR(), conditional=True), 1e2, 0.07),
}
PERSISTENCE_PRIORS = {
    **{f"penalty {x}": priors.EigenvaluePenalty(x, WEEK) for x in (0.9999, 0.995, 0.99)},
    **{f"shrinkage {x}": priors.Shrinkage(x, WEEK) for x in (0.9999, 0.999, 0.995)},
}
A1_3 = jt.Affine.a1_3(**PAPERS_LAWS)
# The noise has Table 3's variances, which need -0.01 where footnote 8 has -0.04.
TRUTH = A1_3.params(
    kappa=[0.7, 0.8, 0.9],
    kappa_q=[0.5, 0.7, 1.0],
    coupling=0.1,
    theta=0.015,
    theta_q=0.02,
    shift=0.02,
    sigma=[0.025, 0.004, 0.005],
    noise=0.01 * np.exp((-5 + 0.25 * MATURITIES - 0.01 * MATURITIES**2) / 2),
)
_SIGMA_IN_PERCENT = np.array([10, 100, 100])


def short_rates(run: Experiment) -> dict[str, tuple[Any, float, float]]:
    return {"cir": RATES["cir"]} if run.quick else RATES


def short_rate_prior(units: float) -> dict[str, Any]:
    """A uniform nu = exp(-kappa dt), and sigma^2 inverse gamma."""
    variance = priors.InverseGamma(1.0, 1 / units)
    return {"kappa": priors.Gamma(1.0, WEEK), "sigma": priors.OnSquare(variance)}


def wall(run: Experiment) -> None:
    """Figure 1: the posterior of theta widens into a wall as nu nears 1."""
    persistences = (0.76, 0.9, 0.99)
    figure, axes = canvas(len(persistences), len(short_rates(run)))
    for column, (name, (model, units, sigma)) in zip(axes.T, short_rates(run).items(), strict=True):
        prior = short_rate_prior(units) | {"theta": priors.Normal(0.0, 0.01 * 1000**0.5)}
        for ax, nu in zip(column, persistences, strict=True):
            truth = model.params(kappa=-np.log(nu) / WEEK, theta=0.03, sigma=sigma)
            panel = jt.simulate(model, truth, [0.0], run.sizes.weeks, WEEK, key=0).panel
            fit = run.fit(f"{name}_{nu}", model, panel, prior=prior, max_thin=run.sizes.max_thin)
            theta, kappa = fit.draws["theta"].ravel(), fit.draws["kappa"].ravel()
            ax.plot(100 * theta, np.exp(-kappa * WEEK), ".", markersize=1)
            verdict = "" if fit.converged else ", NOT converged"
            ax.set(xlabel="theta (%)", ylabel="nu", title=f"{name}, nu = {nu}{verdict}")
    run.save("figure_1", figure)


def persistence_priors(run: Experiment) -> None:
    """Tables 1 and 2: posterior means and sds, averaged over samples with nu = 0.99."""
    joints = dict(list(PERSISTENCE_PRIORS.items())[-1:]) if run.quick else PERSISTENCE_PRIORS
    tables = {}
    for name, (model, units, sigma) in short_rates(run).items():
        truth = model.params(kappa=-np.log(0.99) / WEEK, theta=0.03, sigma=sigma)
        design = jt.studies.Design(model, truth, [0.0], run.sizes.weeks, WEEK)
        samplers = {
            title: jt.studies.Sampler(
                prior=short_rate_prior(units) | {"joint": [priors.SchotmanVanDijk(WEEK), joint]}
            )
            for title, joint in joints.items()
        }
        result = run.study(f"{name}_priors", design, samplers, run.sizes.replications)
        for title, rows in result.estimates.groupby("estimator", sort=False):
            mean, sd = (
                rows.pivot(index="replication", columns="quantity", values=column)
                for column in ("estimate", "se")
            )
            tables[name, title] = {
                "kappa": mean["kappa[0]"].mean(),
                "kappa_sd": sd["kappa[0]"].mean(),
                "theta": 100 * mean["theta[0]"].mean(),
                "theta_sd": 100 * sd["theta[0]"].mean(),
                "sigma2": units * (mean["sigma[0]"] ** 2 + sd["sigma[0]"] ** 2).mean(),
                "sigma2_sd": units * (2 * mean["sigma[0]"] * sd["sigma[0]"]).mean(),
                "converged": (rows.status == "ok").mean(),
            }
    table = pd.DataFrame(tables).T.rename_axis(["model", "prior"])
    run.compare("tables_1_2", "Tables 1 and 2: the true kappa is 0.524 and theta is 3", table)


def in_percent(values: dict[str, Any]) -> dict[str, Any]:
    """Each parameter of the A1(3) model, under the label of its row in `summary()`."""
    scales = {"theta": 100, "theta_q": 100, "shift": 100, "sigma": _SIGMA_IN_PERCENT}
    names = ("kappa", "coupling", "kappa_q", "theta", "theta_q", "sigma")
    scaled = {name: scales.get(name, 1) * np.asarray(values[name]) for name in names}
    scaled["noise"] = (100 * np.asarray(values["noise"])) ** 2
    rows = {f"{n}[{k}]": x[..., k] for n, x in scaled.items() for k in range(x.shape[-1])}
    return rows | {"shift": scales["shift"] * values["shift"]}


def a1_3_table(run: Experiment, name: str, panel: jt.Panel) -> pd.DataFrame:
    options: dict[str, Any] = {
        "prior": priors.near_unit_root(panel),
        "max_thin": run.sizes.max_thin,
    }
    if run.quick:
        # The paper's own sampler compiles in a fraction of the default one's time.
        options |= {"method": "near-unit-root", "start": "random", "warmup": 50, "draws": 50}
    fit = run.fit(name, A1_3, panel, **options)
    table = moments(in_percent(fit.draws), tail=0.025)
    return table.assign(inefficiency=fit.thin * fit.summary().inefficiency)


def simulated_yields(run: Experiment, key: int) -> jt.Panel:
    return jt.simulate(A1_3, TRUTH, MATURITIES, run.sizes.weeks, WEEK, key=key).panel


def simulated(run: Experiment) -> None:
    """Table 3."""
    table = a1_3_table(run, "simulated", simulated_yields(run, key=0))
    table.insert(0, "truth", pd.Series(in_percent(TRUTH.values), dtype=float))
    run.compare("table_3", "Table 3: A1(3) on simulated yields; noise is a variance", table)


def treasury(run: Experiment) -> None:
    """Table 4. Table 5 needs quotes that are not public."""
    if run.quick:
        panel = simulated_yields(run, key=1)
    else:
        window = {"start": "2001-07-30", "end": "2009-06-26", "frequency": "weekly"}
        panel = run.read("us_cmt_daily.csv", maturities=list(MATURITIES), quote="par", **window)
    table = a1_3_table(run, "treasury", panel)
    run.compare("table_4", "Table 4: A1(3) on H.15 yields; noise is a variance", table)


def identification(run: Experiment) -> None:
    """Section 3's remarks on the information matrix, and Example 6."""
    design = jt.Panel(np.zeros((run.sizes.weeks, len(MATURITIES))), MATURITIES, WEEK)
    cases = {
        "the design": TRUTH,
        "kappa x 10": TRUTH.replace(kappa=10 * TRUTH.kappa),
        "sigma / 3": TRUTH.replace(sigma=TRUTH.sigma / 3),
        "kappa_q x 10": TRUTH.replace(kappa_q=10 * TRUTH.kappa_q),
        "noise x 3": TRUTH.replace(noise=3 * TRUTH.noise),
    }
    bounds = {
        title: jt.information(A1_3, params, design, kind="complete").summary().se
        for title, params in cases.items()
    }
    table = pd.DataFrame(bounds).query("not parameter.str.startswith('noise')")
    run.show("information", "Lower bounds on standard errors, in decimals", table)

    exact, params = np.array([2.0, 5.0, 10.0]), TRUTH.replace(sigma=_SIGMA_IN_PERCENT * TRUTH.sigma)
    curves = A1_3.yields(params, np.eye(4)[:, 1:], exact)
    slopes = np.asarray(curves[1:] - curves[0]).T
    roots = {
        title: sorted(np.linalg.eigvals(matrix).real, key=abs, reverse=True)
        for title, matrix in {"log prices": exact[:, None] * slopes, "yields": slopes}.items()
    }
    table = pd.DataFrame(roots, ["largest", "middle", "smallest"]).T
    table["ratio"] = abs(table.largest / table.smallest)
    run.compare("example_6", "Example 6: eigenvalues of the slopes at 2, 5 and 10 years", table)


if __name__ == "__main__":
    parts = [wall, persistence_priors, identification, simulated, treasury]
    main("near_unit_root", __doc__, parts, FULL, QUICK)
