"""Hughen and others: Bayes factors between the Vasicek and CIR models."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxterm as jt
from experiments.harness import PAPERS_LAWS, Experiment, canvas, main, moments


class Sizes(NamedTuple):
    prior_draws: int
    sweeps: int  # of each chain of each reduced run
    replications: int  # from each model


FULL, QUICK = Sizes(10_000, 5000, 10), Sizes(100, 50, 1)
MONTH, MATURITIES = 1 / 12, [0.25, 1.0, 5.0]
KINDS = {"vasicek": jt.Vasicek, "cir": jt.CIR}
MODELS = {name: kind(transition="euler", **PAPERS_LAWS) for name, kind in KINDS.items()}
_DRIFT, _DRIFT_SD, _KAPPA, _KAPPA_SD = 0.01, 0.001**0.5, 0.2, 0.005**0.5


def volatility_prior(mean: float, variance: float = 0.001) -> Any:
    """An inverse gamma law for sigma^2 with these moments."""
    shape = 2 + mean**2 / variance
    return jt.priors.OnSquare(jt.priors.InverseGamma(shape, mean * (shape - 1)))


# Table 1. Vasicek's level is theta here, which gets the drift's prior over the mean of kappa.
_SPEEDS = {
    "kappa": jt.priors.Normal(_KAPPA, _KAPPA_SD, low=0.0),
    "kappa_q": jt.priors.Normal(0.05, _KAPPA_SD),
}
PRIORS = {
    "vasicek": _SPEEDS
    | {
        "theta": jt.priors.Normal(_DRIFT / _KAPPA, _DRIFT_SD / _KAPPA),
        "drift_q": jt.priors.Normal(_DRIFT, _DRIFT_SD),
        "sigma": volatility_prior(0.0004),
    },
    "cir": _SPEEDS
    | {"drift": jt.priors.Normal(_DRIFT, _DRIFT_SD, low=0.0), "sigma": volatility_prior(0.004)},
}
# Equations 30 and 31.
_NOISE = 0.4e-4**0.5
TRUTHS = {
    "vasicek": MODELS["vasicek"].params(
        kappa=0.1768,
        theta=0.0108 / 0.1768,
        sigma=0.0158,
        kappa_q=0.0685,
        drift_q=0.009,
        noise=_NOISE,
    ),
    "cir": MODELS["cir"].params(
        kappa=0.1658, theta=0.0095 / 0.1658, sigma=0.0587, kappa_q=0.0747, noise=_NOISE
    ),
}


def yields(run: Experiment) -> jt.Panel:
    if run.quick:
        truth = TRUTHS["cir"].replace(noise=1e-3)
        return jt.simulate(MODELS["cir"], truth, MATURITIES, 16, MONTH, key=0).panel
    return run.read("panel_b_liu_wu_1964_2005.csv")


def as_published(values: dict[str, Any]) -> dict[str, Any]:
    """The paper's parameters, in its tables' units."""
    drift = values["kappa"] * values["theta"]
    return {
        "drift": drift,
        "kappa": values["kappa"],
        "sigma2_e3": 1e3 * values["sigma"] ** 2,
        "drift_q": values.get("drift_q", drift),
        "kappa_q": values["kappa_q"],
        "noise2_e4": 1e4 * values["noise"] ** 2,
    }


def posterior_table(fit: jt.Fit) -> pd.DataFrame:
    return moments(as_published(fit.draws) | {"first_rate": fit.states[:, :, 0]}, tail=0.05)


def by_model(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["model", "quantity"])


def prior(run: Experiment) -> None:
    """Table 1: the prior, and the average slope of the curve that it implies."""

    def draw(name: str, key: jax.Array) -> dict[str, Any]:
        *keys, path_key = jax.random.split(key, len(PRIORS[name]) + 1)
        drawn = {n: law.draw(k, ()) for (n, law), k in zip(PRIORS[name].items(), keys, strict=True)}
        params = MODELS[name].params(**drawn, noise=1e-12)
        curves = jt.simulate(
            MODELS[name], params, MATURITIES, 480, MONTH, key=path_key, start=[0.03]
        )
        values = as_published(params.values)
        del values["noise2_e4"]
        return values | {"slope": (curves.panel.yields[:, -1] - curves.panel.yields[:, 0]).mean()}

    keys = jax.random.split(jax.random.key(0), run.sizes.prior_draws)
    tables = {
        name: moments(jax.jit(jax.vmap(lambda key, name=name: draw(name, key)))(keys), tail=0.05)
        for name in MODELS
    }
    run.compare("table_1", "Table 1: the prior, with 5% and 95% quantiles", by_model(tables))


def log_bayes_factor(results: dict[str, tuple[float, float]]) -> dict[str, float]:
    """Of Vasicek against CIR, from each one's log evidence and its error."""
    (vasicek, first), (cir, second) = results["vasicek"], results["cir"]
    return {"vasicek": vasicek, "cir": cir, "log_bf": vasicek - cir, "se": np.hypot(first, second)}


def comparison_table(fits: dict[str, jt.Fit], sweeps: int) -> pd.DataFrame:
    """The evidence by both estimators, and under priors with ten times the variance."""
    rows = {}
    estimators: dict[str, dict[str, Any]] = {
        "importance sampling": {},
        "ten times the prior variance": {"prior_variance": 10.0, "se": 0.1},
        "Chib and Jeliazkov": {"method": "chib-jeliazkov", "sweeps": sweeps},
    }
    for title, options in estimators.items():
        results = {name: jt.evidence(fit, key=0, **options) for name, fit in fits.items()}
        rows[title] = log_bayes_factor({name: (e.log_value, e.se) for name, e in results.items()})
        rows[title]["problems"] = sum(len(e.problems) for e in results.values())
    rows["its log likelihood"] = {name: e.parts["loglik"] for name, e in results.items()}
    return pd.DataFrame(rows).T


def latent_rate(run: Experiment) -> None:
    """Tables 2 and 4, Figure 1, the Bayes factor and its sensitivity to the prior."""
    panel = yields(run)
    fits = {name: run.fit(name, model, panel, prior=PRIORS[name]) for name, model in MODELS.items()}
    table = by_model({name: posterior_table(fit) for name, fit in fits.items()})
    run.compare("table_2", "Table 2: the posterior, with 5% and 95% quantiles", table)

    figure, ((ax,),) = canvas()
    for name, fit in fits.items():
        rate = fit.factors()
        ax.plot(rate.axes["date"], 100 * rate.mean, label=name, linewidth=0.8)
    ax.set_ylabel("short rate (%)")
    ax.legend()
    run.save("figure_1", figure)

    comparison = jt.compare(fits, key=0, prior_variances=(), se=0.1)
    tests = comparison.diebold_mariano.loc["vasicek", "cir"].statistic
    accuracy = comparison.fit.join(tests.rename("diebold_mariano"))
    run.compare("table_4", "Table 4: the fit to the yields", accuracy)
    table = run.table("evidence", lambda: comparison_table(fits, run.sizes.sweeps))
    run.compare("evidence", "Log evidence, and the log Bayes factor for Vasicek", table)


def proxy(run: Experiment) -> None:
    """Section 4.3 and the last rows of Table 3: the shortest yield taken as the short rate."""
    panel = yields(run)
    panel = jt.Panel(panel.yields, [0.0, *panel.maturities[1:]], panel.dt)
    options = {"transition": "euler", "noise": [None, "bonds", "bonds"]}
    fits = {
        name: run.fit(f"{name}_proxy", kind(**options, **PAPERS_LAWS), panel, prior=PRIORS[name])
        for name, kind in KINDS.items()
    }
    comparison, tables = jt.compare(fits, key=0, prior_variances=()), {}
    evidence = log_bayes_factor({n: (e.log_value, e.se) for n, e in comparison.evidence.items()})
    for name, fit in fits.items():
        means = {quantity: x.mean() for quantity, x in as_published(fit.draws).items()}
        means |= {f"rmse_{years:g}y": x for years, x in comparison.fit.loc[name].rmse[1:].items()}
        tables[name] = pd.Series(means | {"log_bf": evidence["log_bf"], "se": evidence["se"]})
    run.compare("table_3", "Table 3: posterior means with a proxy", pd.DataFrame(tables))


def fit_both(key: jax.Array, panel: jt.Panel) -> dict[str, float]:
    """One replication: each model's posterior and RMSE, and the Bayes factor."""
    *keys, key = jax.random.split(key, 3)
    fits = {
        name: jt.sample(model, panel, key=k, prior=PRIORS[name])
        for (name, model), k in zip(MODELS.items(), keys, strict=True)
    }
    comparison = jt.compare(fits, key=key, prior_variances=(), se=0.1)
    evidence = comparison.table.log_evidence
    values = {"both log_bf mean": evidence["vasicek"] - evidence["cir"]}
    for name, fit in fits.items():
        for (quantity, column), value in posterior_table(fit).stack().items():
            values[f"{name} {quantity} {column}"] = value
        for years, rmse in comparison.fit.loc[name].rmse.items():
            values[f"{name} rmse_{years:g}y mean"] = rmse
    return values


def monte_carlo(run: Experiment) -> None:
    """Tables 5 and 6. Samples are as long as the real one, so that they share its compiled code."""
    months = len(yields(run).yields)
    designs = {
        name: jt.studies.Design(MODELS[name], truth, MATURITIES, months, MONTH)
        for name, truth in TRUTHS.items()
    }
    result = run.study(
        "monte_carlo", designs, jt.studies.Function(fit_both), run.sizes.replications
    )
    usable = result.estimates[result.estimates.status == "ok"]
    for number, name in enumerate(designs, 5):
        values = usable[usable.design == name].groupby("quantity", sort=False).estimate
        means = values.mean()
        means["both log_bf low"] = values.min()["both log_bf mean"]
        means["both log_bf high"] = values.max()["both log_bf mean"]
        means.index = pd.MultiIndex.from_tuples([tuple(label.split()) for label in means.index])
        title = f"Table {number}: averages over samples from {name}; for log_bf, also its range"
        run.compare(f"table_{number}", title, means.unstack()[["mean", "sd", "low", "high"]])


if __name__ == "__main__":
    main("bayes_factors", __doc__, [prior, latent_rate, proxy, monte_carlo], FULL, QUICK)
