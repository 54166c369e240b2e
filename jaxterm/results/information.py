"""`jt.information`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxterm._runtime.compiling import cached_jit
from jaxterm.checks import is_traced, require_choice
from jaxterm.data.panel import Panel
from jaxterm.deferred import DataFrame, pd
from jaxterm.errors import InputError
from jaxterm.filters.choice import choose_method, key_for
from jaxterm.filters.loglik import checked_tolerance, judge
from jaxterm.filters.methods import Method
from jaxterm.inference.information import Identification, complete_information, identification
from jaxterm.models import Model, Observations, ParameterSpace, Params
from jaxterm.models.observed import Observed
from jaxterm.models.validation import check_evaluation
from jaxterm.shapes import Scalar, Seed, Square, Vector

# A direction is weak if its standard error is above this share of the parameters' sizes.
_WEAK = 0.5
# A parameter is listed in a direction if its weight is at least this.
_NOTABLE = 0.2

_complete = cached_jit(complete_information)
_identification = cached_jit(identification)
_free_values = cached_jit(ParameterSpace.free_values)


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
    key: Seed | None = None,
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
    check_evaluation(model, params, panel)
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
        if any(option is not None for option in (method, key, nodes, particles)):
            raise InputError(
                'kind="complete" computes no likelihood; drop method= and its options.'
            )
        if model.series or not model.is_linear_normal:
            raise InputError(
                'kind="complete" needs independent normal errors, yields alone and no lower '
                'bound; use kind="observed".'
            )
        if model.error_free and not isinstance(model, Observed):
            raise InputError(
                "Error-free yields already reveal the factors, so the complete data hold nothing "
                'more; use kind="observed".'
            )
        blocks = jax.device_get(_complete(space, values, data))._asdict()
        matrix = sum(blocks.values())
    matrix = (np.asarray(matrix) + np.asarray(matrix).T) / 2
    if not np.isfinite(matrix).all():
        raise InputError(
            f"The information is not finite at these parameters. {problem or 'Check their units.'}"
        )
    values = np.asarray(values)
    least = [0.0 if low >= 0 else block.scale for block in space.blocks for low in block.low]
    size = np.maximum(np.abs(values), least)
    found = jax.device_get(_identification(matrix, size))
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
