"""`jt.loglik`, and `jt.likelihood`, which also says how far to trust the value."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PyTree

from jaxterm._runtime.compiling import cached_jit
from jaxterm.checks import is_traced
from jaxterm.data.panel import Panel
from jaxterm.errors import ApproximationWarning, InputError, warn
from jaxterm.filters.choice import choose_method, key_for, most_nodes
from jaxterm.filters.methods import Evaluation, Method, Quadrature
from jaxterm.models import Model, Observations, Params
from jaxterm.models.validation import check_evaluation
from jaxterm.shapes import Array, Elements, Scalar, Seed

_STATUSES = np.array(["ok", "inaccurate", "vanished"])
# The largest error that passes as accurate. That of a particle filter is a standard deviation.
_TOLERANCE = {"quadrature": 0.1, "particle": 2.0, "inversion": 1.0}
# Where it can, the quadrature refines its grid until the error is this share of the tolerance.
_AIM = 0.1
_REFINEMENTS = 3
_GROWTH = 1.5


class Likelihood(eqx.Module):
    """A log likelihood with its diagnostics. Under `vmap` every array gains the batch axis.

    Attributes:
        value: the log likelihood. It alone has derivatives.
        error: the quadrature's estimate of its absolute error, which errs on the high side; a
            rough standard deviation for the particle filter; 0 for the Kalman filter. It includes
            that of any transition density that has no closed form.
        code: 0 if all is well, 1 if `error` is above the tolerance, 2 if `value` is -inf because
            every weight vanished. `status` gives it in words.
        ess: for the particle filter, the effective sample size after each date.
        resamplings: for the particle filter, how often it resampled.
    """

    value: Array
    error: Array
    code: Array
    ess: Array | None
    resamplings: Array | None
    method: str = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, "..."]:
        """Whether the value can be trusted. Unlike `status`, it works under `jit`."""
        return self.code == 0

    @property
    def status(self) -> PyTree:
        """`"ok"`, `"inaccurate"` or `"vanished"`; for a batch, an array of them."""
        words = _STATUSES[np.asarray(self.code)]
        return words if np.ndim(words) else str(words)

    @property
    def message(self) -> str:
        """What went wrong and what to try, for the worst of a batch; empty if nothing did."""
        if np.all(self.ok):
            return ""
        if np.max(self.code) == 2:
            return (
                f"The {self.method} method found no factors that could explain the yields, so the "
                "log likelihood is -inf. Check the parameters and their units, and that no noise "
                "is below about 1e-7."
            )
        remedy = {
            "quadrature": 'Raise nodes=, or use method="particle".',
            "particle": 'Raise particles=, and keep to proposal="lookahead".',
            "inversion": "Its transition densities need shorter steps, or slower factors.",
        }[self.method]
        worst = np.max(self.error)
        return f"The {self.method} log likelihood may be off by {worst:.2g} or more. {remedy}"


def judge(evaluation: Evaluation, method: Method, tolerance: float | Scalar) -> Likelihood:
    """An evaluation with its status."""
    value, error, ess, resamplings = evaluation
    finite = jnp.isfinite(value)
    code = jnp.where(finite, jnp.where(error <= tolerance, 0, 1), 2)
    return Likelihood(
        jnp.where(finite, value, -jnp.inf), error, code, ess, resamplings, method.name
    )


def checked_tolerance(method: Method, tolerance: Any = None) -> float:
    """The user's tolerance, or the method's own."""
    if tolerance is None:
        return _TOLERANCE.get(method.name, np.inf)
    if not isinstance(tolerance, numbers.Real) or not float(tolerance) > 0:
        raise InputError(
            f"tolerance is {tolerance!r}; give a positive error in the log likelihood."
        )
    return float(tolerance)


def finer(method: Method, model: Model) -> Iterator[Method]:
    """The finer grids to try in turn, if the method is a quadrature."""
    for _ in range(_REFINEMENTS):
        if isinstance(method, Quadrature) and method.nodes != most_nodes(model):
            method = Quadrature(min(round(_GROWTH * method.nodes), most_nodes(model)))
            yield method


def is_too_rough(error: Elements, tolerance: float) -> Bool[Array, "..."]:
    """Whether each error is known, and large enough to call for a finer grid."""
    return (_AIM * tolerance < error) & (error < np.inf)


def refined(
    compute: Callable[[Method], Likelihood], model: Model, method: Method, tolerance: float
) -> tuple[Method, Likelihood]:
    """The method, on a finer grid while its error is known and too large; and its result."""
    result = compute(method)
    for grid in finer(method, model):
        if is_traced(result.error) or not is_too_rough(result.error, tolerance):
            break
        method, result = grid, compute(grid)
    return method, result


@cached_jit
def evaluate(
    method: Method, model: Model, params: Params, data: Observations, key: Seed, tolerance: float
) -> Likelihood:
    """The compiled part of `likelihood`."""
    return judge(method.evaluate(model, params, data, key), method, tolerance)


def likelihood(
    model: Model,
    params: Params,
    panel: Panel,
    method: str | None = None,
    *,
    key: Seed = 0,
    nodes: int | None = None,
    particles: int | None = None,
    proposal: str | None = None,
    threshold: float | None = None,
    tolerance: float | None = None,
) -> Likelihood:
    """The log likelihood with its error estimate and status. The arguments are those of `loglik`.

    It neither warns nor hides a poor value: read `.status`, or `.ok` under `jit`.
    """
    model = check_evaluation(model, params, panel)
    chosen = choose_method(
        model, method, nodes=nodes, particles=particles, proposal=proposal, threshold=threshold
    )
    tolerance = checked_tolerance(chosen, tolerance)
    inputs = (Observations.of(panel), key_for(chosen, key), tolerance)

    def compute(method: Method) -> Likelihood:
        return evaluate(method, model, params, *inputs)

    return compute(chosen) if nodes else refined(compute, model, chosen, tolerance)[1]


def loglik(
    model: Model,
    params: Params,
    panel: Panel,
    method: str | None = None,
    *,
    key: Seed = 0,
    nodes: int | None = None,
    particles: int | None = None,
    proposal: str | None = None,
    threshold: float | None = None,
    tolerance: float | None = None,
) -> Scalar:
    """The log likelihood of a panel: a scalar that works under `jit`, `vmap`, `grad`, `hessian`.

    A value whose estimated error is above `tolerance` comes with an `ApproximationWarning`. Under
    `jit` or `vmap` nothing can warn, so there such a value from the quadrature is NaN.

    Args:
        method: `"kalman"`, exact for Gaussian models and otherwise a quasi-likelihood;
            `"quadrature"`, for up to three independent factors; or `"particle"`, for any model.
            By default, the first of these that is exact for the model. A model with yields
            free of error takes `"inversion"` instead.
        key: the particle filter's random key.
        nodes: the quadrature's nodes per factor. By default 40 to 56, and outside `jit` and
            `vmap` more if those prove too few.
        particles: how many; 1,000 by default.
        proposal: `"lookahead"` (the default), `"adapted"`, `"measurement"`, `"auxiliary"` or
            `"bootstrap"`.
        threshold: the effective share of particles below which to resample; 0.5 by default.
        tolerance: by default 0.1 for the quadrature, 1 for inversion and 2 for the particle filter.
    """
    options: dict[str, Any] = {"nodes": nodes, "particles": particles, "proposal": proposal}
    options |= {"threshold": threshold, "tolerance": tolerance}
    result = likelihood(model, params, panel, method, key=key, **options)
    if not is_traced(result.code):
        if not result.ok:
            warn(ApproximationWarning(result.message))
        return result.value
    if result.method != Quadrature.name:
        return result.value
    # A product, so that the derivatives are NaN too.
    return result.value * jnp.where(result.code == 1, jnp.nan, 1.0)
