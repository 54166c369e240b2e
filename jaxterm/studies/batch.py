"""A chunk of replications as estimators see it, and what they return."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxterm.checks import is_traced
from jaxterm.data.panel import Panel
from jaxterm.models import Model, Observations, ParameterSpace, Params
from jaxterm.models.space import element_names
from jaxterm.models.validation import check_estimation, free_parameters
from jaxterm.shapes import Array, ByName, Elements, Key, Line, Table
from jaxterm.studies.designs import Source, from_table, panel_like

COLUMNS = ("truth", "estimate", "se", "low", "high", "rank")
OK = "ok"


class Outcome(NamedTuple):
    """Results for a chunk."""

    quantities: list[str]
    values: np.ndarray  # (B, quantities, COLUMNS), NaN where a column does not apply
    status: np.ndarray  # (B,) texts: OK, or why the replication failed

    @classmethod
    def of(cls, quantities: list[str], status: Any, **columns: Any) -> "Outcome":
        """From (B, quantities) columns by name."""
        values = np.full((len(status), len(quantities), len(COLUMNS)), np.nan)
        for name, column in columns.items():
            values[..., COLUMNS.index(name)] = column
        return cls(quantities, values, np.array(status, dtype=object))

    def beside(self, **extras: PyTree) -> "Outcome":
        """With further (B,) estimates, such as diagnostics."""
        more = Outcome.of(list(extras), self.status, estimate=np.stack(list(extras.values()), -1))
        values = np.concatenate([self.values, more.values], axis=1)
        return Outcome(self.quantities + more.quantities, values, self.status)


def flatten(values: ByName) -> Line:
    """Named values as one vector, in the order of their names."""
    return jnp.concatenate([jnp.ravel(values[name]) for name in sorted(values)])


def labels(values: ByName) -> list[str]:
    """A label for each element of `flatten`."""
    return [x for name in sorted(values) for x in element_names(name, np.shape(values[name]))]


@jax.jit
def _true_values(space: ParameterSpace, truth: Params) -> dict[str, Elements]:
    def one(params: Params) -> dict[str, Elements]:
        params, _ = space.in_standard_order(params)
        # An estimator may normalise parameters that the yields cannot tell apart.
        vector = space.unconstrain(params)
        stated = params.values | space.model.derived(params)
        normalised, _ = space.reported(vector)
        usable = jnp.isfinite(vector).all() & (not space.model.fixed)
        return {name: jnp.where(usable, normalised[name], stated[name]) for name in stated}

    return jax.vmap(one)(truth)


@functools.partial(jax.jit, static_argnames="complete")
def _observe(table: Table, like: Panel, complete: bool) -> Observations:
    yields, series = from_table(table, like)
    data = Observations.from_arrays(yields, like.maturities, like.dt, series)
    return data._replace(seen=data.seen[:, :1]) if complete else data


@dataclasses.dataclass(frozen=True)
class Batch:
    """The replications of one chunk. Arrays have the replication first, sharded over devices."""

    design: Source
    keys: Array
    yields: Array  # with any series, as `as_table` lays them out
    truth: Params | None
    pilot: Panel  # the design's first panel, the same for every chunk
    count: int  # of real replications; the rest repeat the last, so that all chunks have one shape

    def panel(self, member: int) -> Panel:
        """One replication's panel."""
        return panel_like(np.asarray(self.yields)[member], self.pilot)

    def key(self, member: int) -> Key:
        """One replication's key, on the default device."""
        return jax.random.wrap_key_data(np.asarray(jax.random.key_data(self.keys))[member])

    def space(self, model: Model, prior: ByName | None = None) -> ParameterSpace:
        """The parameters of `model` for these panels."""
        return free_parameters(model, self.pilot, prior)

    def map(self, function: Callable, *more: PyTree) -> PyTree:
        """`function(key, data, *more)` for all replications in lock-step.

        It may be a Python sequence of jitted pieces; each is compiled once, for the whole batch.
        """
        complete = not np.isnan(self.design.template.yields).any()

        def one(key: Key, yields: Table, *more: PyTree) -> PyTree:
            data = _observe(yields, self.pilot, complete)
            return function(key, data, *more)

        results = jax.vmap(one)(self.keys, self.yields, *more)
        return results if is_traced(results) else jax.device_get(results)

    def true_values(self, model: Model, wanted: list[str]) -> np.ndarray:
        """(B, wanted), NaN if `model` is of another kind than the truth, or lacks a quantity."""
        values, true_model = np.full((len(self.yields), len(wanted)), np.nan), self.design.model
        is_alike = type(model) is type(true_model) and model.factors == true_model.factors
        if self.truth is None or not is_alike:
            return values
        space = ParameterSpace(true_model, len(self.pilot.maturities), self.design.prior)
        for name, x in jax.device_get(_true_values(space, self.truth)).items():
            for label, column in zip(labels({name: x[0]}), x.reshape(len(x), -1).T, strict=True):
                if label in wanted:
                    values[:, wanted.index(label)] = column
        return values


class Estimator(eqx.Module):
    """What a study does with each panel."""

    # Whether parts of a chunk may run at once, in threads.
    _runs_in_lanes: ClassVar[bool] = False

    @abc.abstractmethod
    def run(self, batch: Batch) -> Outcome:
        """The outcome for every member of the batch, of which the first `batch.count` are kept."""

    @abc.abstractmethod
    def floats(self, design: Source) -> int:
        """Roughly how many floats one replication holds at its peak."""

    def check(self, design: Source) -> None:
        """Refuse a design that this estimator cannot serve, before any work is done."""

    def identity(self) -> PyTree:
        """What must stay the same for a stopped study to resume."""
        return self


def checked_space(model: Model, design: Source, prior: Any = None) -> ParameterSpace:
    """The parameters of `model` for this design, after the checks that every estimator makes."""
    check_estimation(model, design.template)
    return free_parameters(model, design.template, prior)


def filter_floats(model: Model, design: Source) -> int:
    """The floats that a gradient through a Gaussian filter holds."""
    dates, maturities = design.template.yields.shape
    return dates * (6 * maturities + 60 * model.factors**2)


def spread(tree: PyTree) -> PyTree:
    """Arrays with the replication first, divided among the local devices."""
    if jax.local_device_count() == 1:
        return tree
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), ("replication",))
    return jax.device_put(tree, jax.NamedSharding(mesh, jax.sharding.PartitionSpec("replication")))
