"""Frühwirth-Schnatter and Geyer: multi-factor CIR by MCMC, against QML."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxterm as jt
from experiments.harness import PAPERS_LAWS, Experiment, canvas, main


class Sizes(NamedTuple):
    most_factors: int
    sweeps_per_factor: int  # of each single-move chain
    max_thin: int  # of the default sampler


FULL, QUICK = Sizes(3, 10_000, 32), Sizes(1, 50, 1)
Flat, LogFlat = jt.priors.Flat, jt.priors.LogFlat
# Equation 21.
PRIOR = {
    "kappa": Flat(),
    "theta": Flat(),
    "sigma": LogFlat(),
    "kappa_q": Flat(),
    "noise": LogFlat(),
}
PARAMETERS = ("kappa", "sigma", "theta", "lambda")
_KEPT_SWEEPS = 1000


def real_units(run: Experiment) -> jt.Panel:
    if not run.quick:
        return run.read("panel_a_liu_wu_1964_1993.csv")
    truth = jt.CIR().params(kappa=0.6, theta=0.05, sigma=0.08, kappa_q=0.4, noise=1.5e-3)
    return jt.simulate(jt.CIR(), truth, [0.5, 2.0, 7.0], 120, 1 / 12, key=0).panel


def paper_units(run: Experiment) -> tuple[dict[int, jt.CIR], jt.Panel]:
    """The models, with a vague first state; and yields in percent, one unit of time apart."""
    panel = real_units(run)
    yields = 100 * panel.yields
    models = {
        factors: jt.CIR(factors, first_state=(yields[0, 0] / factors, 10.0), **PAPERS_LAWS)
        for factors in range(1, run.sizes.most_factors + 1)
    }
    return models, jt.Panel(yields, panel.maturities, dt=1.0, units="decimal")


def by_sigma(values: dict[str, Any], sigma: Any) -> dict[str, np.ndarray]:
    """The values with their factors in the paper's order, that of ascending sigma."""
    order = np.argsort(sigma, axis=-1)
    return {
        name: np.asarray(x) if name == "noise" else np.take_along_axis(np.asarray(x), order, -1)
        for name, x in values.items()
    }


def with_stationary_law(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With the nu and xi of equation 40, of which nu is half the gamma law's shape."""
    variance = values["sigma"] ** 2
    return values | {"nu": values["drift"] / variance, "xi": 2 * values["kappa"] / variance}


def qml_table(model: jt.CIR, panel: jt.Panel) -> pd.DataFrame:
    estimate = jt.qml(model, panel, starts=16 * model.factors)
    sigma = estimate.params.sigma
    columns = {
        "qml": with_stationary_law(by_sigma(estimate.params.values | estimate.derived, sigma)),
        "qml_se": by_sigma(estimate.se.values, sigma),
    }
    flat = {
        title: {
            name if name == "noise" else f"{name}[{k}]": value
            for name, x in values.items()
            for k, value in enumerate(np.ravel(x))
        }
        for title, values in columns.items()
    }
    return pd.DataFrame(flat).assign(qml_status=estimate.status)


def qml_and_posterior(
    run: Experiment, name: str, model: jt.CIR, panel: jt.Panel, prior: Any = None
) -> tuple[jt.Fit, pd.DataFrame]:
    """The fit, with its factors in the paper's order, and a table of it beside QML."""
    name = f"{name}_{model.factors}"
    qml = run.table(f"{name}_qml", lambda: qml_table(model, panel))
    print(f"{name}: QML ended with the status {qml.pop('qml_status').iloc[0]!r}")
    fit = run.fit(name, model, panel, prior=prior, max_thin=run.sizes.max_thin)
    order = np.argsort(fit.draws["sigma"])[:, :, None]
    fit = dataclasses.replace(
        fit,
        draws=with_stationary_law(by_sigma(fit.draws, fit.draws["sigma"])),
        states=np.take_along_axis(fit.states, order, -1),
    )
    return fit, qml.astype(float).join(fit.summary()[["mean", "sd", "hpd_low", "hpd_high"]])


def rows(tables: dict[int, pd.DataFrame], names: tuple[str, ...], noise: bool = False) -> Any:
    """These quantities of every model, factor by factor."""
    chosen = {
        factors: table.loc[[f"{n}[{k}]" for k in range(factors) for n in names] + ["noise"] * noise]
        for factors, table in tables.items()
    }
    return pd.concat(chosen, names=["factors", "parameter"])


def marginals_figure(fit: jt.Fit, table: pd.DataFrame) -> Any:
    figure, axes = canvas(fit.model.factors, len(PARAMETERS))
    labels = [f"{name}[{k}]" for k in range(fit.model.factors) for name in PARAMETERS]
    jt.plot.marginals(fit, labels, ax=axes)
    for ax, label in zip(axes.ravel(), labels, strict=True):
        ax.axvline(table.qml[label], color="black")
    figure.suptitle("Marginal posteriors, and QML as a vertical line")
    return figure


def loadings_figure(fit: jt.Fit, table: pd.DataFrame) -> Any:
    model, maturities = fit.model, np.linspace(0.01, fit.panel.maturities[-1], 50)
    names = ("kappa", "theta", "sigma", "kappa_q")
    values = {n: [table.qml[f"{n}[{k}]"] for k in range(model.factors)] for n in names}
    params = model.params(**values, noise=table.qml["noise"])
    curves = model.yields(params, np.eye(model.factors + 1)[:, 1:], maturities)
    posterior = fit.loadings(maturities).mean[:, 1:].T
    figure, (axes,) = canvas(1, model.factors)
    for k, ax in enumerate(axes):
        ax.plot(maturities, maturities * posterior[k], label="posterior mean")
        ax.plot(maturities, maturities * (curves[k + 1] - curves[0]), "--", label="QML")
        ax.set(xlabel="maturity", title=f"B of factor {k}")
    axes[0].legend()
    return figure


def estimates(run: Experiment) -> None:
    """Tables 3 to 5 and Figures 3 to 5, in the paper's units and under its prior."""
    (models, panel), tables = paper_units(run), {}
    for factors, model in models.items():
        fit, tables[factors] = qml_and_posterior(run, "paper_units", model, panel, PRIOR)
        run.save(f"figures_3_4_{factors}_factors", marginals_figure(fit, tables[factors]))
        run.save(f"figure_5_{factors}_factors", loadings_figure(fit, tables[factors]))
    run.compare("table_3", "Table 3: QML and the posterior", rows(tables, PARAMETERS, noise=True))
    pricing = rows(tables, ("kappa_q", "drift"))[["qml", "mean", "hpd_low", "hpd_high"]]
    run.compare("table_4", "Table 4: the parameters that price bonds", pricing)
    stationary = rows(tables, ("nu", "xi"))[["qml", "mean"]]
    run.compare("table_5", "Table 5: the stationary law", stationary)


def proper_units(run: Experiment) -> None:
    """Table 3 again, in decimals and years and under the default prior."""
    tables = {
        factors: qml_and_posterior(
            run, "proper_units", jt.CIR(factors, **PAPERS_LAWS), real_units(run)
        )[1]
        for factors in range(1, run.sizes.most_factors + 1)
    }
    table = rows(tables, (*PARAMETERS, "q"), noise=True)
    run.show("table_3_proper_units", "Table 3 in decimals and years", table)


def single_moves(run: Experiment) -> None:
    """Tables 1 and 2 and Figures 1 and 2: the paper's sampler, from QML and from a random start."""
    (models, panel), by_parameter, by_date = paper_units(run), {}, {}
    for factors, model in models.items():
        sweeps = run.sizes.sweeps_per_factor * factors
        thin = -(-sweeps // _KEPT_SWEEPS)
        options = {"start": "both", "chains": 2, "warmup": 0, "draws": sweeps // thin, "thin": thin}
        fit = run.fit(
            f"single_move_{factors}", model, panel, prior=PRIOR, method="single-move", **options
        )
        # The first chain starts from QML. Its rates list the factors as they were at the start.
        for k, place in enumerate(np.argsort(fit.draws["sigma"][0, 0])):
            rates = {name: fit.stats[f"acceptance_{name}"][0, :, place] for name in PARAMETERS}
            by_parameter[factors, k] = {name: x.mean() for name, x in rates.items()}
            dates = fit.stats["acceptance_factors"][0, :, :, place].mean(0)
            by_date[factors, k] = {
                "median": np.median(dates),
                "quantile_5": np.quantile(dates, 0.05),
                "share_above_0.9": np.mean(dates >= 0.9),
                "least": dates.min(),
                "dates_below_0.3": np.sum(dates <= 0.3),
            }
        shown = min(factors - 1, 1)
        fit = dataclasses.replace(fit, draws=by_sigma(fit.draws, fit.draws["sigma"]))
        figure, axes = canvas(2, 2)
        jt.plot.traces(fit, [f"{name}[{shown}]" for name in PARAMETERS], ax=axes)
        run.save(f"figures_1_2_{factors}_factors", figure)
    for name, title, table in (
        ("table_1", "Table 1: acceptance rates of the parameters", by_parameter),
        ("table_2", "Table 2: acceptance rates of the factors, over dates", by_date),
    ):
        run.compare(name, title, pd.DataFrame(table).T.rename_axis(["factors", "factor"]))


if __name__ == "__main__":
    main("multifactor_cir", __doc__, [estimates, proper_units, single_moves], FULL, QUICK)
