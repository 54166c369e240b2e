"""`jt.information`: what yields say about the parameters, and which directions they hardly fix."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm._runtime.compiling import cached_jit
from jaxterm.checks import is_traced, require_choice
from jaxterm.data.panel import Panel
from jaxterm.deferred import DataFrame, pd
from jaxterm.errors import InputError
from jaxterm.filters.choice import choose_method, key_for
from jaxterm.filters.loglik import checked_tolerance, judge
from jaxterm.filters.methods import Method
from jaxterm.models import Model, Observations, ParameterSpace, Params
from jaxterm.models.families.observed import Observed
from jaxterm.models.validation import check_evaluation
from jaxterm.shapes import Array, ByMaturity, Elements, Scalar, Seed, Square, Table, Vector
from jaxterm.special import small_matrix as sm

# An eigenvalue this far below the largest is rounding.
_SINGULAR = 1e-15
# A direction is weak if its standard error is above this share of the parameters' sizes.
_WEAK = 0.5
# A parameter is listed in a direction if its weight is at least this.
_NOTABLE = 0.2

_free_values = cached_jit(ParameterSpace.free_values)


class Blocks(NamedTuple):
    """The terms of the expected complete-data information, each (D, D)."""

    first_date: Array
    transitions: Array  # the paper's P block
    yields: Array  # its Q block, equation 16
    noise: Array  # equation 17


@cached_jit
def complete_information(space: ParameterSpace, values: Vector, data: Observations) -> Blocks:
    """The blocks at `values`, which are `space.free_values`. Of the data only the design counts.

    Each density is taken as a normal N(a + B x, V) given factors x with the stationary moments:

        I_pq = E[(a_p + B_p x)' V^-1 (a_q + B_q x)] + trace(V^-1 V_p V^-1 V_q) / 2.

    That is exact for Gaussian models. For square-root factors V is evaluated at the mean of x, as
    in equation 25 of the paper on affine models close to a unit root (section 3 and appendix D).
    """
    model = space.model
    mean, covariance = model.initial_moments(space.with_free_values(values))
    regressors = jnp.append(1.0, mean)
    moments = jnp.outer(regressors, regressors) + jnp.pad(sm.dense(covariance), (1, 0))

    def derivatives(
        law: Callable[[Params], tuple[Elements, Elements]],
    ) -> tuple[Elements, Elements, Elements]:
        """V, and the derivatives of [a B] and V."""

        def at(values: Vector) -> tuple[tuple[Table, Elements], Elements]:
            coefficients, variance = law(space.with_free_values(values))
            return (coefficients, variance), variance

        slopes, variance = jax.jacfwd(at, has_aux=True)(values)
        return variance, *slopes

    def of_normal(law: Callable[[Params], tuple[Table, Table]]) -> Square:
        variance, d_mean, d_variance = derivatives(law)
        weight = jnp.linalg.inv(variance)
        through_mean = jnp.einsum("iap,ij,jbq,ab->pq", d_mean, weight, d_mean, moments)
        relative = jnp.tensordot(weight, d_variance, 1)
        return through_mean + jnp.einsum("ijp,jiq->pq", relative, relative) / 2

    def first_date(params: Params) -> tuple[Table, Table]:
        start, spread = model.initial_moments(params)
        return jnp.pad(start[:, None], ((0, 0), (0, model.factors))), sm.dense(spread)

    def transition(dt: Elements) -> Square:
        def law(params: Params) -> tuple[Table, Table]:
            step = model.dynamics(params, dt)
            coefficients = jnp.column_stack([step.offset, sm.dense(step.matrix)])
            return coefficients, sm.dense(step.covariance(mean))

        return of_normal(law)

    def measurement(params: Params) -> tuple[Table, ByMaturity]:
        loadings = model.loadings(params, data.maturities)
        return jnp.column_stack(loadings), model.measurement.scale(model, params, data.maturities)

    nothing = jnp.zeros((len(values), len(values)))
    first = nothing if model.first_date_given else of_normal(first_date)
    steps = jax.vmap(transition)(jnp.atleast_1d(data.dt)).mean(0) * (data.dates - 1)
    if model.error_free:
        return Blocks(first, steps, nothing, nothing)
    noise, d_loadings, d_noise = derivatives(measurement)
    weight = data.power_sums[0] / noise**2
    yields = jnp.einsum("n,nap,nbq,ab->pq", weight, d_loadings, d_loadings, moments)
    return Blocks(first, steps, yields, 2 * (d_noise.T * weight) @ d_noise)


class Identification(NamedTuple):
    """An information matrix's principal axes, with each parameter measured by its own size."""

    se: Array  # (D,), in the parameters' units; infinite where there is no information
    condition_number: Array
    directions: Array  # (D, D), unit rows, the weakest first
    relative_se: Array  # (D,), along each direction
    indefinite: Array  # whether the log likelihood curves upwards in some direction


@cached_jit
def identification(matrix: Square, sizes: Vector) -> Identification:
    """What `matrix` implies for parameters of these sizes."""
    strength, axes = jnp.linalg.eigh(matrix * sizes * sizes[:, None])
    rounding = _SINGULAR * len(sizes) * jnp.abs(strength).max()
    informed = strength > rounding
    variance = jnp.where(informed, 1 / strength, jnp.inf)
    # Rounding leaks a little of every parameter into a direction with no information.
    shares = jnp.where(informed | (axes**2 > 1e-6), axes**2 * variance, 0.0)
    largest = jnp.take_along_axis(axes, jnp.abs(axes).argmax(0)[None], axis=0)
    return Identification(
        se=sizes * jnp.sqrt(shares.sum(1)),
        condition_number=strength[-1] * variance[0],
        directions=(axes * jnp.sign(largest)).T,
        relative_se=jnp.sqrt(variance),
        indefinite=strength[0] < -rounding,
    )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Information:
    """An information matrix for the free parameters, and what it implies. `print` it for a report.

    Each parameter is measured against its `size`: its value if it is positive, and otherwise its
    magnitude or a typical one, whichever is larger.

    Attributes:
        matrix: in the parameters' own units, in the order of `names`.
        blocks: for the complete kind, the terms that add up to `matrix`.
        se: the square roots of the inverse's diagonal; infinite where there is no information.
            Those of the complete kind are lower bounds.
        condition_number: of the matrix with each parameter measured against its size.
        weak_directions: for each principal direction whose standard error is above half a size,
            that relative error and the main parameters' weights, the weakest first.
        problem: why the matrix is not to be trusted; empty if it is.
    """

    kind: str
    names: list[str]
    values: np.ndarray
    size: np.ndarray
    matrix: np.ndarray
    blocks: dict[str, np.ndarray]
    se: np.ndarray
    condition_number: float
    weak_directions: list[tuple[float, dict[str, float]]]
    problem: str

    def summary(self) -> DataFrame:
        """For each parameter: its value, its standard error, and that if all others were known."""
        with np.errstate(divide="ignore"):
            alone = 1 / np.sqrt(np.maximum(np.diag(self.matrix), 0.0))
        columns = {"value": self.values, "se": self.se, "se_alone": alone}
        columns["relative_se"] = self.se / self.size
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def __repr__(self) -> str:
        bound = "; se is a lower bound" if self.kind == "complete" else ""
        lines = [
            f"{self.kind.capitalize()}-data information{bound}",
            self.summary().to_string(float_format="{:.4g}".format),
            f"Condition number: {self.condition_number:.3g}",
            f"Weakly identified directions: {len(self.weak_directions) or 'none'}",
        ]
        for error, weights in self.weak_directions:
            terms = " ".join(f"{weight:+.2f} {name}" for name, weight in weights.items())
            lines.append(f"  {terms} (relative se {error:.2g})")
        return "\n".join([*lines, self.problem]).rstrip()


@cached_jit
def _observed(
    method: Method, space: ParameterSpace, values: Vector, data: Observations, key: Seed
) -> tuple[Square, Any]:
    def loglik(values: Vector) -> tuple[Scalar, Any]:
        evaluation = method.evaluate(space.model, space.with_free_values(values), data, key)
        return -evaluation.value, judge(evaluation, method, checked_tolerance(method))

    return jax.hessian(loglik, has_aux=True)(values)


def information(
    model: Model,
    params: Params,
    panel: Panel,
    kind: str = "observed",
    *,
    method: str | None = None,
    key: Seed = 0,
    nodes: int | None = None,
    particles: int | None = None,
) -> Information:
    """How much a panel says about a model's free parameters, at `params`.

    Args:
        kind: `"observed"` is minus the Hessian of the log likelihood, by automatic
            differentiation. `"complete"` is the expected information if the factors were seen as
            well; it uses only the panel's dates, maturities and gaps.
        method, key, nodes, particles: for the observed kind, as in `jt.loglik`.
    """
    model = check_evaluation(model, params, panel)
    if is_traced((params, panel)):
        raise InputError("jt.information cannot run under jit or vmap; use jax.hessian(jt.loglik).")
    space = ParameterSpace(model, len(panel.maturities), means=True)
    if not space.size:
        raise InputError("Every parameter is fixed; leave one free.")
    values, data = _free_values(space, params), Observations.of(panel)
    blocks, problem = {}, ""
    if require_choice(kind, "kind", ("observed", "complete")) == "observed":
        chosen = choose_method(model, method, nodes=nodes, particles=particles)
        matrix, likelihood = _observed(chosen, space, values, data, key_for(chosen, key))
        problem = likelihood.message
    else:
        if any(option is not None for option in (method, nodes, particles)):
            raise InputError(
                'kind="complete" computes no likelihood; drop method= and its options.'
            )
        if not (model.has_plain_yields and model.follows_diffusion):
            raise InputError(
                'kind="complete" needs a diffusion, and zero yields alone with independent normal '
                'errors of a constant size and no lower bound; use kind="observed".'
            )
        if model.error_free and not isinstance(model, Observed):
            raise InputError(
                "Error-free yields already reveal the factors, so the complete data hold nothing "
                'more; use kind="observed".'
            )
        blocks = jax.device_get(complete_information(space, values, data))._asdict()
        matrix = sum(blocks.values())
    matrix = (np.asarray(matrix) + np.asarray(matrix).T) / 2
    if not np.isfinite(matrix).all():
        raise InputError(
            f"The information is not finite at these parameters. {problem or 'Check their units.'}"
        )
    values = np.asarray(values)
    least = [0.0 if low >= 0 else block.scale for block in space.blocks for low in block.low]
    size = np.maximum(np.abs(values), least)
    found = jax.device_get(identification(matrix, size))
    if found.indefinite and not problem:
        problem = (
            "The log likelihood curves upwards in some direction, so these parameters are not a "
            'maximum. Use those of jt.mle or jt.qml, or kind="complete".'
        )
    return Information(
        kind=kind,
        names=space.names,
        values=values,
        size=size,
        matrix=matrix,
        blocks=blocks,
        se=found.se,
        condition_number=float(found.condition_number),
        weak_directions=_weak_directions(space.names, found),
        problem=problem,
    )


def _weak_directions(
    names: Sequence[str], found: Identification
) -> list[tuple[float, dict[str, float]]]:
    weak = []
    for error, weights in zip(found.relative_se, found.directions, strict=True):
        if error > _WEAK:
            order = np.argsort(-np.abs(weights))
            main = order[: max(1, np.sum(np.abs(weights) >= _NOTABLE))]
            weak.append((float(error), {names[i]: float(weights[i]) for i in main}))
    return weak
