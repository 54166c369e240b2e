"""QML against exact maximum likelihood and Bayes, as a CIR factor comes to rest at zero."""

from typing import NamedTuple

import numpy as np

import jaxterm as jt
from experiments.harness import PAPERS_LAWS, Experiment, canvas, main
from jaxterm.studies import MLE, QML, Design, Sampler


class Sizes(NamedTuple):
    replications: int
    months: int
    every: int  # of the values of q, to use one in this many
    chunk: int  # replications that are stored together


FULL, QUICK = Sizes(1000, 120, 1, 50), Sizes(2, 30, 4, 2)
ORDERS = (10.0, 2.0, 0.0, -0.5, -0.9)
KAPPA, THETA, KAPPA_Q, NOISE = 0.5, 0.04, 0.3, 1e-3
MATURITIES = [0.5, 2.0, 7.0]
QUANTITIES = ("kappa[0]", "sigma[0]", "kappa_q[0]", "drift[0]")


def design(q: float, months: int) -> Design:
    """Only sigma changes with q = 2 kappa theta / sigma^2 - 1, so the mean rate stays the same."""
    model, sigma = jt.CIR(**PAPERS_LAWS), np.sqrt(2 * KAPPA * THETA / (q + 1))
    truth = model.params(kappa=KAPPA, theta=THETA, sigma=sigma, kappa_q=KAPPA_Q, noise=NOISE)
    return Design(model, truth, MATURITIES, months, 1 / 12)


def bias_and_coverage(run: Experiment) -> None:
    sizes = run.sizes
    designs = {f"{q:g}": design(q, sizes.months) for q in ORDERS[:: sizes.every]}
    estimators = {"QML": QML(sandwich=True), "ML": MLE(nodes=16), "Bayes": Sampler()}
    result = run.study("study", designs, estimators, sizes.replications, sizes.chunk)
    # Leaving out the replications that ended badly would flatter an estimator.
    table = result.summary(statuses=result.runs.status.unique()).rename_axis(index={"design": "q"})
    for column in ("bias", "bias_se", "rmse"):
        table[column] /= table.truth
    table = table[["bias", "bias_se", "rmse", "coverage", "coverage_se"]]

    figure, axes = canvas(2, len(QUANTITIES))
    for column, quantity in zip(axes.T, QUANTITIES, strict=True):
        rows = table.xs(quantity, level="quantity")
        title = f"{quantity}: bias and RMSE as shares of the truth, and coverage of 95% intervals"
        run.show(quantity.removesuffix("[0]"), title, rows)
        for ax, (measure, ideal) in zip(
            column, {"bias": 0.0, "coverage": 0.95}.items(), strict=True
        ):
            for name in estimators:
                cells = rows.xs(name, level="estimator")
                errors = 2 * cells[f"{measure}_se"]
                ax.errorbar(cells.index, cells[measure], errors, marker=".", label=name)
            ax.axhline(ideal, color="black", linewidth=0.6)
            ax.set(xlabel="q", title=f"{quantity.removesuffix('[0]')}: {measure}")
    axes[1, 0].legend()
    run.save("bias_and_coverage", figure)


if __name__ == "__main__":
    main("boundary_study", __doc__, [bias_and_coverage], FULL, QUICK)
