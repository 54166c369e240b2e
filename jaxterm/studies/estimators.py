"""Point estimators for studies."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from scipy.special import ndtri

from jaxterm._runtime.batching import for_each, row, take, vmap_over_devices
from jaxterm._runtime.compiling import brief_jit
from jaxterm._runtime.seeds import KeyData, Seeds, key_of, nth_seeds
from jaxterm.checks import array_module, require_count
from jaxterm.data.panel import Panel
from jaxterm.errors import InputError
from jaxterm.filters.choice import choose_method, exact_method
from jaxterm.filters.methods import Method
from jaxterm.inference.maxima import maximize_exactly
from jaxterm.inference.quasi_likelihood import maximize_kalman
from jaxterm.inference.statistics import Statistics, at_estimate
from jaxterm.inference.verdict import STATUSES, Optimum, judge
from jaxterm.mcmc.ascents import draw_starts
from jaxterm.mcmc.target import Target
from jaxterm.models import Model, ParameterSpace
from jaxterm.shapes import ByName, Flag, Key, Named, Table
from jaxterm.studies.batch import (
    COLUMNS,
    OK,
    Batch,
    Estimator,
    Outcome,
    check_statistics,
    checked_space,
    filter_floats,
    fit_each,
    in_columns,
    true_vectors,
)
from jaxterm.studies.designs import Design, Source, Truth, panel_like

_REACH = ndtri(0.975)
_STATUSES = np.array([OK, *STATUSES[1:]])
# A filter goes date by date, so a core fills its vectors with about this many ascents at once.
_FILTERS_ON_A_CORE = 128
_ASCENTS_ON_A_CORE = 4


def _with_interval(estimate: Any, se: Any) -> dict[str, Any]:
    """The columns of an estimate with its 95% Wald interval."""
    reach = _REACH * se
    return {"estimate": estimate, "se": se, "low": estimate - reach, "high": estimate + reach}


def _estimates(values: Named, errors: Named, status: Any, truth: Callable) -> Outcome:
    """From each replication's values and standard errors by name. `truth` takes their labels."""
    (labels, estimate), (_, se) = in_columns(values), in_columns(errors)
    return Outcome.of(labels, status, truth=truth(labels), **_with_interval(estimate, se))


@functools.partial(for_each, jit=brief_jit, shared=(2,))
def _delta_method(space: ParameterSpace, optimum: Optimum, sandwich: Flag) -> PyTree:
    """Values and standard errors by name, the status's code, and the vector's covariance."""
    verdict = judge(optimum, space.may_rest)
    covariance = verdict.covariance
    if verdict.sandwich is not None:
        covariance = jnp.where(sandwich, verdict.sandwich, covariance)
    slopes, values = jax.jacfwd(lambda x: (space.reported(x)[0],) * 2, has_aux=True)(optimum.vector)
    errors = {name: jnp.sqrt(jnp.sum(x @ covariance * x, axis=-1)) for name, x in slopes.items()}
    return values, errors, verdict.status, covariance


class QML(Estimator):
    """`jt.qml`, with Wald intervals.

    Args:
        model: by default the design's.
        starts: ascents in each replication.
        from_truth: whether the first of them starts at the true parameters.
        sandwich: whether to use sandwich standard errors rather than the Hessian's.
        statistics: as in `Sampler`. Each is taken at the estimate and its smoothed factors, and its
            standard error allows for the errors of both.
    """

    model: Model | None = None
    starts: int = 4
    from_truth: bool = False
    sandwich: bool = False
    statistics: Statistics | None = eqx.field(static=True, default=None)

    def check(self, design: Source) -> None:
        space = checked_space(self.model or design.model, design)
        check_statistics(self.statistics, space, design)
        require_count(self.starts, "starts")
        is_truth = isinstance(design, Design) and self.fitted(design)[0].allows(design.model)
        if self.from_truth and not is_truth:
            raise InputError("from_truth needs panels simulated from the model that is fitted.")

    def decided(self, design: Source, decide: Callable[[Model, ByName | None], Model]) -> Self:
        is_truths = self.from_truth and self.fitted(design)[0].undecided
        return super().decided(design, (lambda *_: design.model) if is_truths else decide)

    def floats(self, design: Source) -> int:
        model = self.model or design.model
        paths = 0 if self.statistics is None else 1000 * len(design.template.yields) * model.factors
        return self.starts * filter_floats(model, design) + paths

    def cpu_width(self, design: Source) -> int:
        return max(
            _FILTERS_ON_A_CORE // (self.starts * (self.model or design.model).factors ** 2), 1
        )

    def solve(self, seeds: Seeds, targets: Target, truth: Truth | None) -> Optimum:
        """Each replication's maximum. It can be traced, since the host decides nothing."""
        starts = draw_starts(seeds, targets, self.starts)
        if self.from_truth and truth is not None:
            first = true_vectors(targets.space, truth.params)[:, None]
            starts = array_module(starts).concatenate([first, starts[:, 1:]], axis=1)
        return maximize_kalman(targets, starts, self.from_truth and self.starts == 1)

    def run(self, batch: Batch) -> Outcome:
        model = self.model or batch.design.model
        targets = batch.targets(model)
        optimum = self.solve(batch.seeds, targets, batch.truth)
        values, errors, codes, covariance = _delta_method(targets.space, optimum, self.sandwich)
        status = _STATUSES[codes]
        outcome = _estimates(values, errors, status, functools.partial(batch.true_values, model))
        if self.statistics is not None:
            given = nth_seeds(batch.seeds, 2**31), targets, optimum.vector, covariance
            truth = functools.partial(batch.true_statistics, self.statistics)
            values, errors = at_estimate(self.statistics, *given)
            outcome = outcome.followed_by(_estimates(values, errors, status, truth))
        return outcome.beside(loglik=optimum.value)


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

    def decided(self, design: Source, decide: Callable[[Model, ByName | None], Model]) -> Self:
        # A quadrature serves only the simplest laws.
        return super().decided(design, Model.settled if self.nodes else decide)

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

    def cpu_width(self, design: Source) -> int:
        return _ASCENTS_ON_A_CORE if self._method(design).name == "kalman" else 1

    def run(self, batch: Batch) -> Outcome:
        model, method = self.model or batch.design.model, self._method(batch.design)
        refusals, parts = batch.refusals(model), []
        if len(fits := np.flatnonzero(refusals == OK)):
            seeds, targets = batch.seeds[fits], batch.of_rows(fits).targets(model)
            for found in maximize_exactly(
                seeds, targets, method, self.starts, refines=self.nodes is None
            ):
                rows, optimum = fits[found.fits], found.optimum
                values, errors, codes, _ = _delta_method(
                    take(targets.space, found.fits), optimum, False
                )
                status = _STATUSES[codes]
                status[~found.likelihood.ok & (status != "failed")] = "not converged"
                truth = functools.partial(batch.of_rows(rows).true_values, model)
                parts.append(
                    (rows, _estimates(values, errors, status, truth).beside(loglik=optimum.value))
                )
        return Outcome.gathered(refusals, parts)


def _takes_truth(function: Callable) -> bool:
    """Whether it has a third argument that must be given, or that is named for the truth."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # as for some functions that are written in C
        return False
    third = [x for x in parameters[2:3] if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
    return any(x.default is x.empty or x.name == "truth" for x in third)


def _call(
    function: Callable[..., ByName], key: Key, panel: Panel, truth: Truth | None
) -> tuple[Named, Named]:
    """A user's estimates and their standard errors, by name."""
    results = function(key, panel, truth) if _takes_truth(function) else function(key, panel)
    pairs = {n: x if isinstance(x, tuple) else (x, np.nan * x) for n, x in results.items()}
    return {n: pair[0] for n, pair in pairs.items()}, {n: pair[1] for n, pair in pairs.items()}


class Function(Estimator):
    """Your own estimator: `function(key, panel)` returns estimates by name.

    An estimate is an array, or a pair of an array and its standard error. One named like a
    parameter is compared with the truth. A replication fails if it raises or gives NaN. A function
    with a third argument also gets the `truth`, with its `params` and `states`; in windows, None.

    Args:
        vectorized: whether `function` is pure JAX, to be run under `vmap`.
    """

    function: Callable[..., ByName] = eqx.field(static=True)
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

    def run(self, batch: Batch) -> Outcome:
        def outcome(values: Named, errors: Named) -> Outcome:
            (labels, estimate), (_, se) = in_columns(values), in_columns(errors)
            status = np.where(np.isfinite(estimate.astype(float)).all(1), OK, "not finite")
            return Outcome.of(labels, status, **_with_interval(estimate, se))

        def one(seed: KeyData, table: Table, truth: Truth | None) -> tuple[Named, Named]:
            return _call(self.function, key_of(seed), panel_like(table, batch.template), truth)

        def alone(member: int) -> Outcome:
            results = one(batch.seeds[member], batch.tables[member], row(batch.truth, member))
            return outcome(
                *({n: np.asarray(x)[None] for n, x in named.items()} for named in results)
            )

        if self.vectorized:
            found = outcome(*vmap_over_devices(one, batch.seeds, batch.tables, batch.truth))
        else:
            # A user's function may hold global state, so it is never run in threads.
            found = fit_each(batch, alone, in_threads=False)
        if found.quantities:
            found.values[..., COLUMNS.index("truth")] = batch.true_values(
                batch.design.model, found.quantities
            )
        return found
