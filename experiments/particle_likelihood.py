"""Maximum likelihood for CIR by particle filter."""

import time
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxterm as jt
from experiments.harness import PAPERS_LAWS, Experiment, canvas, main


class Sizes(NamedTuple):
    weeks: int
    runs: int  # of the filter on one sample
    particle_counts: int  # how many of `PARTICLES` to use
    grid_samples: int  # for each number of particles in the grid search
    exact_samples: int


FULL, QUICK = Sizes(250, 100, 3, 100, 100), Sizes(30, 5, 1, 2, 2)
PARTICLES = (100, 200, 500)
MATURITIES, WEEK = [0.25, 0.5, 1, 2, 3, 5, 7, 10], 1 / 52
MODEL = jt.CIR(**PAPERS_LAWS)
# Table 2.
TRUTH = {"kappa": 0.1862, "lambda/sigma^2": -32.03, "theta": 0.0654, "sigma": 0.0481, "noise": 1e-3}
PARAMS = MODEL.params(
    **{name: TRUTH[name] for name in ("kappa", "theta", "sigma", "noise")},
    kappa_q=TRUTH["kappa"] + TRUTH["lambda/sigma^2"] * TRUTH["sigma"] ** 2,
)


def repeated_filter(panel: jt.Panel, runs: int, **options: Any) -> pd.DataFrame:
    """The estimate, resamplings and seconds for each key, after one run that compiles."""
    rows = []
    for key in range(runs + 1):
        began = time.perf_counter()
        result = jax.block_until_ready(jt.likelihood(MODEL, PARAMS, panel, key=key, **options))
        rows.append((float(result.value), int(result.resamplings), time.perf_counter() - began))
    return pd.DataFrame(rows[1:], columns=["loglik", "resamplings", "seconds"])


def accuracy(run: Experiment) -> None:
    """Table 3 and Figure 1: the spread of the log likelihood on one sample."""
    sizes, counts = run.sizes, PARTICLES[: run.sizes.particle_counts]
    start = [TRUTH["theta"]]
    panel = jt.simulate(MODEL, PARAMS, MATURITIES, sizes.weeks, WEEK, key=0, start=start).panel
    exact = float(jt.loglik(MODEL, PARAMS, panel, method="quadrature"))
    cases = [("measurement", count) for count in counts] + [("lookahead", counts[0])]
    runs = {
        (proposal, count): run.table(
            f"{proposal}_{count}",
            partial(repeated_filter, panel, sizes.runs, particles=count, proposal=proposal),
        )
        for proposal, count in cases
    }
    table = {
        case: {
            "sd": x.loglik.std(),
            "resamplings": x.resamplings.mean(),
            "seconds": x.seconds.median(),
            "bias": x.loglik.mean() - exact,
        }
        for case, x in runs.items()
    }
    table = pd.DataFrame(table).T.rename_axis(["proposal", "particles"])
    run.compare("table_3", "Table 3: the log likelihood over repeated runs", table)
    figure, ((ax,),) = canvas()
    ax.boxplot([x.loglik for x in runs.values()], tick_labels=[f"{p}\n{n}" for p, n in runs])
    ax.axhline(exact, linestyle="--", label="quadrature")
    ax.tick_params(labelsize=7)
    ax.legend()
    run.save("figure_1", figure)


def grid_search(particles: int) -> Any:
    def estimate(key: jax.Array, panel: jt.Panel) -> dict[str, Any]:
        found = jt.mle(
            MODEL, panel, key=key, particles=particles, proposal="measurement", optimizer="grid"
        )
        return found.params.values | {"lambda": found.derived["lambda"]}

    return jt.studies.Function(estimate)


def maxima(run: Experiment) -> None:
    """Figure 2: the estimates over many samples, by grid search and on the exact likelihood."""
    sizes = run.sizes
    design = jt.studies.Design(MODEL, PARAMS, MATURITIES, sizes.weeks, WEEK)
    grids = {f"grid, {n} particles": grid_search(n) for n in PARTICLES[:2][: sizes.particle_counts]}
    results = (
        run.study("grid_search", design, grids, sizes.grid_samples),
        run.study("exact", design, {"quadrature": jt.studies.MLE(nodes=24)}, sizes.exact_samples),
    )
    rows = pd.concat(result.estimates for result in results)
    values = rows.pivot(index=["estimator", "replication"], columns="quantity", values="estimate")
    values = values.rename(columns=lambda label: label.removesuffix("[0]"))
    values["lambda/sigma^2"] = values["lambda"] / values["sigma"] ** 2
    groups = values[list(TRUTH)].groupby("estimator")

    table = groups.agg(["median", "std"]).stack(level=0).rename_axis(["estimator", "parameter"])
    table.insert(0, "truth", [TRUTH[name] for _, name in table.index])
    run.show("figure_2", "Figure 2 in numbers: the estimates over samples", table)
    shared = values.loc[values.index.get_level_values(1) < sizes.grid_samples, list(TRUTH)]
    gaps = shared.sub(values.loc["quadrature", list(TRUTH)], level="replication")
    gaps = np.sqrt((gaps**2).groupby("estimator").mean()) / groups.std().loc["quadrature"]
    title = "Root mean square distance from the exact maximum, in its standard deviations"
    run.show("simulation_error", title, gaps.drop("quadrature"))

    figure, axes = canvas(len(groups), 4)
    for row, (estimator, group) in zip(axes, groups, strict=True):
        for ax, name in zip(row, TRUTH, strict=False):
            ax.hist(group[name], bins=15, range=(values[name].min(), values[name].max()))
            ax.axvline(TRUTH[name], color="black")
            ax.set_xlabel(name)
        row[0].set_ylabel(estimator)
    run.save("figure_2", figure)


if __name__ == "__main__":
    main("particle_likelihood", __doc__, [accuracy, maxima], FULL, QUICK)
