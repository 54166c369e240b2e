"""Coverage of QML and of the posterior as pricing errors grow persistent."""

from typing import Any, NamedTuple

import numpy as np

import jaxterm as jt
from experiments.harness import PAPERS_LAWS, Experiment, canvas, main
from jaxterm.studies import QML, Design, Function, Sampler


class Sizes(NamedTuple):
    replications: int
    months: int
    levels: int  # of persistence, in the order of `PERSISTENCE`
    kinds: int  # of errors, in the order of `KINDS`
    chunk: int  # replications that are stored together


FULL, QUICK = Sizes(200, 240, 5, 3, 20), Sizes(2, 24, 2, 1, 2)
PERSISTENCE = (0.0, 0.9, 0.5, 0.75, 0.95)
KINDS: dict[str, dict[str, Any]] = {
    "independent": {},
    "persistent": {"errors": "persistent"},
    "both": {"errors": "persistent", "tails": "student"},
}
MATURITIES = [0.25, 0.5, 1, 2, 3, 5, 7, 10]
QUANTITIES = ["kappa_q[0]", "sigma[0]", "drift[0]"]


def designs(sizes: Sizes) -> dict[str, Design]:
    model = jt.CIR(errors="persistent")
    values = {"kappa": 0.3, "theta": 0.05, "sigma": 0.06, "kappa_q": 0.15, "noise": 1e-3}
    truths = {f"{x:g}": model.params(**values, persistence=x) for x in PERSISTENCE[: sizes.levels]}
    return {x: Design(model, truths[x], MATURITIES, sizes.months, 1 / 12) for x in sorted(truths)}


def coverage(run: Experiment) -> None:
    estimators: dict[str, Any] = {}
    for name, options in list(KINDS.items())[: run.sizes.kinds]:
        model = jt.CIR(**PAPERS_LAWS | options)
        estimators |= {f"QML, {name}": QML(model, starts=2), f"Bayes, {name}": Sampler(model)}
    sizes = run.sizes.replications, run.sizes.chunk
    result = run.study("coverage", designs(run.sizes), estimators, *sizes)
    # Leaving out the replications that ended badly would flatter an estimator.
    table = result.summary(statuses=result.runs.status.unique()).coverage.unstack()[QUANTITIES]
    run.show(
        "coverage", "Coverage of 95% intervals", table.rename_axis(["persistence", "estimator"])
    )
    figure, axes = canvas(1, len(QUANTITIES))
    for ax, quantity in zip(axes[0], QUANTITIES, strict=True):
        for name, column in table[quantity].unstack().items():
            ax.plot(column.index.astype(float), column, marker=".", label=name)
        ax.axhline(0.95, color="black", linewidth=0.6)
        ax.set(xlabel="persistence", title=quantity.removesuffix("[0]"))
    axes[0, 0].legend()
    run.save("coverage", figure)


def fails_the_check(key: Any, panel: jt.Panel) -> dict[str, Any]:
    return {
        "failed": np.float64(
            bool(jt.sample(jt.CIR(**PAPERS_LAWS), panel, key=key, draws=250).misfits)
        )
    }


def model_check(run: Experiment) -> None:
    result = run.study(
        "check", designs(run.sizes), Function(fails_the_check), run.sizes.replications
    )
    title = "Share of fits with independent errors whose model check fails"
    run.show("model_check", title, result.summary()[["mean", "mean_se"]])


if __name__ == "__main__":
    main("persistent_errors", __doc__, [coverage, model_check], FULL, QUICK)
