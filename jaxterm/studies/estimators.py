"""Point estimators for studies."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from scipy.special import ndtri

from jaxterm._runtime.compiling import brief_jit
from jaxterm.checks import require_count
from jaxterm.data.panel import Panel
from jaxterm.deferred import pd
from jaxterm.errors import InputError
from jaxterm.filters.choice import choose_method, exact_method
from jaxterm.filters.methods import Method
from jaxterm.inference.quasi_likelihood import maximize_kalman
from jaxterm.inference.verdict import STATUSES, Optimum, judge
from jaxterm.mcmc.search import draw_starts
from jaxterm.models import Model, Observations, ParameterSpace, Params
from jaxterm.results.mle import mle
from jaxterm.shapes import Array, ByName, Key, Line, Table, Vector, Vectors
from jaxterm.studies.batch import (
    OK,
    Batch,
    Estimator,
    Outcome,
    checked_space,
    filter_floats,
    flatten,
    labels,
)
from jaxterm.studies.designs import Design, Source, panel_like
from jaxterm.studies.each import Fitted, by_name, fit_each

_REACH = ndtri(0.975)
# So that its shapes are traced once, not for each chunk.
_reported = jax.jit(ParameterSpace.reported)


def _with_interval(estimate: Any, se: Any) -> dict[str, Any]:
    """The columns of an estimate with its 95% Wald interval."""
    reach = _REACH * se
    return {"estimate": estimate, "se": se, "low": estimate - reach, "high": estimate + reach}


@brief_jit
def _delta_method(space: ParameterSpace, optimum: Optimum, sandwich: bool) -> tuple[PyTree, ...]:
    def values(vector: Vector) -> Line:
        return flatten(space.reported(vector)[0])

    verdict, jacobian = judge(optimum), jax.jacfwd(values)(optimum.vector)
    covariance = verdict.covariance
    if verdict.sandwich is not None:
        covariance = jnp.where(sandwich, verdict.sandwich, covariance)
    variances = jnp.sum(jacobian @ covariance * jacobian, axis=1)
    return values(optimum.vector), jnp.sqrt(variances), verdict.status, optimum.value


@brief_jit
def _starting_at(space: ParameterSpace, starts: Vectors, truth: Params) -> Vectors:
    return starts.at[0].set(space.unconstrain(truth))


class QML(Estimator):
    """`jt.qml`, with Wald intervals.

    Args:
        model: by default the design's.
        starts: ascents in each replication.
        from_truth: whether the first of them starts at the true parameters.
        sandwich: whether to use sandwich standard errors rather than the Hessian's.
    """

    model: Model | None = None
    starts: int = 4
    from_truth: bool = False
    sandwich: bool = False
    _runs_in_lanes: ClassVar[bool] = True

    def check(self, design: Source) -> None:
        checked_space(self.model or design.model, design)
        require_count(self.starts, "starts")
        is_truth = isinstance(design, Design) and self.model in (None, design.model)
        if self.from_truth and not is_truth:
            raise InputError("from_truth needs panels simulated from the model that is fitted.")

    def floats(self, design: Source) -> int:
        return self.starts * filter_floats(self.model or design.model, design)

    def solve(self, batch: Batch) -> tuple[PyTree, ...]:
        """The work on the devices: estimates, standard errors, status codes and likelihoods."""
        space = batch.space(self.model or batch.design.model)

        def one(key: Key, data: Observations, truth: Params | None) -> tuple[PyTree, ...]:
            starts = draw_starts(key, space, self.starts, data)
            starts = starts if truth is None else _starting_at(space, starts, truth)
            optimum = maximize_kalman(space, data, starts, self.from_truth and self.starts == 1)
            return _delta_method(space, optimum, self.sandwich)

        return batch.map(one, batch.truth if self.from_truth else None)

    def run(self, batch: Batch) -> Outcome:
        space = batch.space(self.model or batch.design.model)
        estimate, se, status, loglik = self.solve(batch)
        names = labels(_reported.eval_shape(space, np.zeros(space.size))[0])
        return Outcome.of(
            names,
            np.array([OK, *STATUSES[1:]])[status],
            truth=batch.true_values(space.model, names),
            **_with_interval(estimate, se),
        ).beside(loglik=loglik)


class MLE(Estimator):
    """`jt.mle`, with Wald intervals.

    Args:
        model: by default the design's.
        starts: the size of the search.
        nodes, particles: as in `jt.loglik`.
    """

    model: Model | None = None
    starts: int = 8
    nodes: int | None = None
    particles: int | None = None

    def _method(self, design: Source) -> Method:
        model = self.model or design.model
        name = "particle" if self.particles else exact_method(model)
        return choose_method(model, name, nodes=self.nodes, particles=self.particles)

    def check(self, design: Source) -> None:
        checked_space(self.model or design.model, design)
        require_count(self.starts, "starts")
        self._method(design)

    def floats(self, design: Source) -> int:
        model, nodes = self.model or design.model, getattr(self._method(design), "nodes", 0)
        grid = len(design.template.yields) * (20 * nodes**2 + 4 * nodes**model.factors)
        return self.starts * filter_floats(model, design) + grid

    def run(self, batch: Batch) -> Outcome:
        model = self.model or batch.design.model
        options: dict[str, Any] = {"nodes": self.nodes, "particles": self.particles}

        def one(key: Key, panel: Panel, _: object) -> Fitted:
            estimate = mle(model, panel, key=key, starts=self.starts, **options)
            table = by_name(estimate.summary())
            table = table.assign(**_with_interval(table.estimate, table.se))
            table.loc["loglik", "estimate"] = estimate.loglik
            return table, OK if estimate.converged else estimate.status

        return fit_each(batch, model, one)


class Function(Estimator):
    """Your own estimator: `function(key, panel)` returns estimates by name.

    An estimate is an array, or a pair of an array and its standard error. One named like a
    parameter is compared with the truth. A replication fails if it raises or gives NaN.

    Args:
        vectorized: whether `function` is pure JAX, to be run under `vmap`.
    """

    function: Callable[[Array, Panel], ByName] = eqx.field(static=True)
    vectorized: bool = False

    def check(self, design: Source) -> None:
        if not callable(self.function):
            raise InputError(f"Function takes a function of (key, panel), not {self.function!r}.")

    def identity(self) -> PyTree:
        try:
            return inspect.getsource(self.function), self.vectorized
        except (OSError, TypeError):
            return self

    def floats(self, design: Source) -> int:
        return filter_floats(design.model, design)

    def _columns(self, key: Key, panel: Panel) -> tuple[dict[str, Any], dict[str, Any]]:
        results = self.function(key, panel)
        pairs = {n: x if isinstance(x, tuple) else (x, np.nan * x) for n, x in results.items()}
        return {n: pair[0] for n, pair in pairs.items()}, {n: pair[1] for n, pair in pairs.items()}

    def run(self, batch: Batch) -> Outcome:
        def alone(key: Key, panel: Panel, _: Any) -> Fitted:
            named, errors = self._columns(key, panel)
            estimate, se = (np.asarray(flatten(x), float) for x in (named, errors))
            status = OK if np.isfinite(estimate).all() else "not finite"
            return pd.DataFrame(_with_interval(estimate, se), labels(named)), status

        if not self.vectorized:
            return fit_each(batch, batch.design.model, alone, together=False)

        def one(key: Key, yields: Table) -> tuple[dict[str, Any], dict[str, Any]]:
            return self._columns(key, panel_like(yields, batch.pilot))

        named, errors = jax.vmap(one)(batch.keys, batch.yields)
        names = labels(jax.tree.map(lambda x: x[0], named))
        estimate, se = (np.asarray(jax.vmap(flatten)(x)) for x in (named, errors))
        return Outcome.of(
            names,
            np.where(np.isfinite(estimate).all(1), OK, "not finite"),
            truth=batch.true_values(batch.design.model, names),
            **_with_interval(estimate, se),
        )
