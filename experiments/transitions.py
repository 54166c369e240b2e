"""What moment-matched and Euler steps cost in A1(3) and A2(3), as volatility's effect grows.

The factors are simulated by the true law and are seen without error, so that the transition law
is all that differs between the estimators. Each is the posterior's mode, climbed from the truth,
with Laplace's approximation for its standard errors and its evidence.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import optimize

import jaxterm as jt
from experiments.harness import Experiment, canvas, main
from jaxterm.studies import Design, Function


class Sizes(NamedTuple):
    replications: int
    months: int
    strengths: int  # in the order of `BETAS`
    chunk: int  # replications that are stored together


FULL, QUICK = Sizes(200, 240, 3, 25), Sizes(2, 48, 1, 2)
LAWS, BETAS = ("exact", "moment-matched", "euler"), (3000.0, 300.0, 30.0)
# Each square-root factor has 2 drift / sigma^2 near 1.2, so it often comes near zero.
TRUTHS: dict[int, dict[str, Any]] = {
    1: {"kappa": [1.0, 0.3, 1.5], "theta": 0.025, "sigma": [0.2, 0.002, 0.002]}
    | {"coupling": [-0.5, 0.3, 0.2], "correlation": 0.0},
    2: {"kappa": [1.0, 1.5, 0.3], "theta": [0.025, 0.02], "sigma": [0.18, 0.2, 0.002]}
    | {"coupling": [-0.5, 0.3], "feed": [0.3, 0.3]},
}
QUANTITIES = ["kappa[0]", "sigma[0]", "coupling[0]", "beta[0, 0]"]
# Wide enough for every design.
PRIOR = {"beta": jt.priors.LogNormal(np.log(300.0), 3.0), "sigma": jt.priors.LogNormal(-2.0, 3.0)}
STEP = 1e-4

energy = jax.jit(jax.value_and_grad(lambda position, target: -target.log_density(position)))
slopes = jax.jit(jax.jacfwd(lambda x, target: (target.constrain(x)[0].values,) * 2, has_aux=True))


def model_of(roots: int, law: str) -> jt.Observed:
    """The Gaussian factors' means, constant variances and correlation are known."""
    fixed: dict[str, Any] = {"theta_gaussian": 0.0, "sigma": [None] * roots + [0.002] * (3 - roots)}
    fixed |= {"correlation": 0.0} if roots == 1 else {}
    return jt.Observed(jt.Affine(roots, 3, transition=law, fixed=fixed), conditional=True)


def laplace(roots: int, law: str, key: Any, panel: jt.Panel, truth: Any) -> dict[str, Any]:
    target = jt.Target(model_of(roots, law), panel, PRIOR)
    start, steps = np.asarray(target.unconstrain(truth.params)), STEP * np.eye(target.size)
    mode = optimize.minimize(energy, start, (target,), "BFGS", jac=True, options={"gtol": 1e-3})
    rows = [energy(mode.x + h, target)[1] - energy(mode.x - h, target)[1] for h in steps]
    hessian = (np.array(rows) + np.transpose(rows)) / (4 * STEP)
    # This raises, and the replication counts as failed, unless the point is a maximum.
    root = np.linalg.inv(np.linalg.cholesky(hessian)).T
    jacobians, values = slopes(mode.x, target)
    found = {n: (x, np.linalg.norm(jacobians[n] @ root, axis=-1)) for n, x in values.items()}
    return found | {"log_evidence": np.linalg.slogdet(root * np.sqrt(2 * np.pi))[1] - mode.fun}


def compare(run: Experiment, roots: int) -> None:
    name, model, sizes = f"a{roots}_3", model_of(roots, "exact"), run.sizes
    truths = {
        f"{beta:g}": model.params(**TRUTHS[roots], beta=np.full((3 - roots, roots), beta))
        for beta in sorted(BETAS[: sizes.strengths])
    }
    designs = {x: Design(model, truths[x], [1, 2, 3], sizes.months, 1 / 12) for x in truths}
    estimators = {law: Function(functools.partial(laplace, roots, law)) for law in LAWS}
    result = run.study(name, designs, estimators, sizes.replications, sizes.chunk)

    found = result.estimates.set_index(["design", "estimator", "quantity", "replication"])
    summary = result.summary()
    spread = (summary.rmse**2 - summary.bias**2) ** 0.5
    columns = {"bias over sd": summary.bias / spread, "coverage": summary.coverage}
    table = pd.concat({title: x.unstack()[QUANTITIES] for title, x in columns.items()}, axis=1)
    run.show(name, f"A{roots}(3): the estimates, by beta", table)

    # Each gap is the error of a log Bayes factor against any model whose steps are exact.
    evidence = found.estimate.xs("log_evidence", level="quantity").unstack("estimator")
    gaps = evidence[list(LAWS[1:])].sub(evidence["exact"], axis=0).groupby("design", sort=False)
    errors = gaps.quantile(np.array([0.05, 0.5, 0.95])).unstack()
    run.show(
        f"{name}_bayes_factors", f"A{roots}(3): quantiles of a log Bayes factor's error", errors
    )

    figure, axes = canvas(1, len(QUANTITIES))
    for ax, quantity in zip(axes[0], QUANTITIES, strict=True):
        for law, column in table["coverage"][quantity].unstack().loc[list(truths)].items():
            ax.semilogx(column.index.astype(float), column, marker=".", label=law)
        ax.axhline(0.95, color="black", linewidth=0.6)
        ax.set(xlabel="beta", title=quantity)
    axes[0, 0].legend()
    run.save(name, figure)


def one_root(run: Experiment) -> None:
    compare(run, 1)


def two_roots(run: Experiment) -> None:
    compare(run, 2)


if __name__ == "__main__":
    main("transitions", __doc__, [one_root, two_roots], FULL, QUICK)
