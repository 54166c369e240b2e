"""A chunk of replications as estimators see it, and what they return."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxterm._runtime.batching import Selection, for_each, one_at_a_time, take
from jaxterm._runtime.compiling import brief_jit, threaded_jit
from jaxterm._runtime.seeds import Seeds, key_of
from jaxterm._runtime.threads import side_by_side
from jaxterm.data.panel import Panel
from jaxterm.errors import InputError
from jaxterm.inference import statistics as own
from jaxterm.inference.draws import as_columns
from jaxterm.inference.statistics import Statistics
from jaxterm.mcmc.target import FitTarget, Target, padded
from jaxterm.models import Model, Observations, ParameterSpace, Params
from jaxterm.models.choice import chosen
from jaxterm.models.priors.mean_yields import MeanYields
from jaxterm.models.validation import check_estimation, free_parameters
from jaxterm.shapes import ByName, Flags, Key, Named, Table
from jaxterm.studies.designs import Design, Source, Truth, panel_like

COLUMNS = ("truth", "estimate", "se", "low", "high", "rank")
OK = "ok"

ByQuantity = Float[np.ndarray, "replications quantities"]


class Outcome(NamedTuple):
    """Results for a chunk."""

    quantities: list[str]
    values: np.ndarray  # (B, quantities, COLUMNS), NaN where a column does not apply
    status: np.ndarray  # (B,) texts: OK, or why the replication failed

    @classmethod
    def of(cls, quantities: list[str], status: Any, **columns: Any) -> Self:
        """From (B, quantities) columns by name."""
        values = np.full((len(status), len(quantities), len(COLUMNS)), np.nan)
        for name, column in columns.items():
            values[..., COLUMNS.index(name)] = column
        return cls(quantities, values, np.array(status, dtype=object))

    @classmethod
    def gathered(cls, status: Any, parts: Iterable[tuple[np.ndarray, "Outcome"]]) -> Self:
        """From the outcomes of some rows. The others keep this `status`, and have no values."""
        parts = list(parts)
        names = list(dict.fromkeys(name for _, part in parts for name in part.quantities))
        whole, column = cls.of(names, status), {name: i for i, name in enumerate(names)}
        for rows, part in parts:
            columns = np.array([column[name] for name in part.quantities], int)
            whole.values[rows[:, None], columns] = part.values
            whole.status[rows] = part.status
        return whole

    def followed_by(self, more: "Outcome") -> Self:
        """With further quantities of the same replications."""
        values = np.concatenate([self.values, more.values], axis=1)
        return type(self)(self.quantities + more.quantities, values, self.status)

    def beside(self, **extras: PyTree) -> Self:
        """With further (B,) estimates, such as diagnostics."""
        estimate = np.stack(list(extras.values()), -1)
        return self.followed_by(Outcome.of(list(extras), self.status, estimate=estimate))


def failure(error: Exception) -> str:
    """The status of a replication that raised."""
    return f"{type(error).__name__}: {error}"


def in_columns(values: ByName, axes: int = 1) -> tuple[list[str], np.ndarray]:
    """`as_columns` in the order of the names, which every study's tables have."""
    return as_columns({name: np.asarray(values[name]) for name in sorted(values)}, axes)


def _columns_for(wanted: list[str], values: Mapping[str, np.ndarray]) -> ByQuantity:
    labels, columns = in_columns(values)
    with_blank = np.c_[columns, np.full(len(columns), np.nan)]
    return with_blank[:, [labels.index(name) if name in labels else -1 for name in wanted]]


@functools.partial(for_each, jit=brief_jit, shared=(0,))
def _true_values(space: ParameterSpace, truth: Params) -> Named:
    params, _ = space.in_standard_order(truth)
    # An estimator may normalise parameters that the yields cannot tell apart.
    vector = space.unconstrain(params)
    stated = params.values | space.model.derived(params)
    normalised, _ = space.reported(vector)
    usable = jnp.isfinite(vector).all() & (not space.model.fixed)
    return {name: jnp.where(usable, normalised[name], stated[name]) for name in stated}


_true_statistics = for_each(own.evaluate, jit=threaded_jit, shared=(1,), static=(0,))


@functools.partial(for_each, jit=brief_jit, shared=(0, 1), static=(3, 4, 5))
def _target(
    like: Target, template: Panel, table: Table, is_complete: bool, pads: bool, keeps_priors: bool
) -> Target:
    """What `Target` makes of a concrete panel, for a traced one. `like` has the bare space."""
    panel = panel_like(table, template)
    space, data = like.space.for_curve(MeanYields.of(panel), keeps_priors), Observations.of(panel)
    data = data._replace(seen=data.seen[:, :1]) if is_complete else data
    target = eqx.tree_at(lambda x: (x.space, x.data), like, (space, data))
    return padded(target) if pads else target


@dataclasses.dataclass(frozen=True)
class Batch:
    """Some replications of one design. Each array has a row for each."""

    design: Source
    seeds: Seeds
    tables: Float[np.ndarray, "fits dates columns"]  # yields and any series, as in `as_table`
    truth: Truth | None

    def __len__(self) -> int:
        return len(self.seeds)

    def of_rows(self, rows: Selection) -> Self:
        """The smaller batch of these."""
        return type(self)(self.design, *take((self.seeds, self.tables, self.truth), rows))

    @functools.cached_property
    def template(self) -> Panel:
        """The design's."""
        return self.design.template

    @property
    def _yields(self) -> Float[np.ndarray, "fits dates maturities"]:
        return self.tables[..., : len(self.template.maturities)]

    @property
    def is_complete(self) -> Flags:
        """Whether each panel has all its yields. Estimators get batches that are alike in this."""
        return ~np.isnan(self._yields).any((1, 2))

    def panel(self, member: int) -> Panel:
        """One replication's panel."""
        return panel_like(self.tables[member], self.template)

    def key(self, member: int) -> Key:
        """One replication's key."""
        return key_of(self.seeds[member])

    def targets(self, model: Model, prior: ByName | None = None, pads: bool = False) -> Target:
        """Each replication's. With `pads`, they have the blank dates that `jt.sample` adds."""
        template, design = self.template, self.design
        bare = ParameterSpace(model, len(template.maturities), prior)
        like = eqx.tree_at(lambda x: x.space, FitTarget(model, template, prior), bare)
        # A truth that is drawn from the prior is fitted with that prior, however high its rates.
        is_drawn = isinstance(design, Design) and design.params is None and model == design.model
        return _target(like, template, self.tables, bool(self.is_complete.all()), pads, is_drawn)

    def refusals(self, model: Model) -> np.ndarray:
        """For each replication OK, or the error with which an estimator would refuse its panel.

        A simulated panel that is finite and above the model's floors is not checked one by one.
        """
        is_plain = np.isfinite(self.tables).all((1, 2)) & (self.truth is not None)
        is_plain &= self._yields.min((1, 2)) > model.lowest_yield()
        is_plain &= model.is_linear or model == self.design.model
        status = np.full(len(self), OK, object)
        for member in np.flatnonzero(~is_plain).tolist():
            try:
                check_estimation(model, self.panel(member))
            except InputError as error:
                status[member] = failure(error)
        return status

    @property
    def _true_space(self) -> ParameterSpace:
        return ParameterSpace(self.design.model, len(self.template.maturities), self.design.prior)

    def true_values(self, model: Model, wanted: list[str]) -> ByQuantity:
        """NaN if `model` is of another kind than the truth, or lacks a quantity."""
        true_model = self.design.model
        is_alike = type(model) is type(true_model) and model.factors == true_model.factors
        if self.truth is None or not is_alike:
            return np.full((len(self), len(wanted)), np.nan)
        return _columns_for(wanted, _true_values(self._true_space, self.truth.params))

    def true_statistics(self, statistics: Statistics, wanted: list[str]) -> ByQuantity:
        """Those of the design's own model, whichever model is fitted."""
        if self.truth is None:
            return np.full((len(self), len(wanted)), np.nan)
        return _columns_for(wanted, _true_statistics(statistics, self._true_space, *self.truth))


def _vector_of(space: ParameterSpace, params: Params) -> PyTree:
    return space.unconstrain(params)


# Each replication's true parameters as a vector of its own space.
true_vectors = for_each(_vector_of, jit=brief_jit)


class Estimator(eqx.Module):
    """What a study does with each panel."""

    @abc.abstractmethod
    def run(self, batch: Batch) -> Outcome:
        """The outcome for every member of the batch."""

    @abc.abstractmethod
    def floats(self, design: Source) -> int:
        """Roughly how many floats one replication holds at its peak."""

    def cpu_width(self, design: Source) -> int:
        """How many replications a core of a CPU should take at a time."""
        return 1

    def check(self, design: Source) -> None:
        """Refuse a design that this estimator cannot serve, before any work is done."""

    def fitted(self, design: Source) -> tuple[Model, ByName | None]:
        """The model and the prior to use on this design."""
        return getattr(self, "model", None) or design.model, None

    def decided(self, design: Source, decide: Callable[[Model, ByName | None], Model]) -> Self:
        """With `decide(model, prior)` in the place of each model; itself if that changes none."""
        model, prior = self.fitted(design)
        if not hasattr(self, "model") or (decided := decide(model, prior)) is model:
            return self
        return dataclasses.replace(self, model=decided)  # type: ignore[call-arg]

    def identity(self) -> PyTree:
        """What must stay the same for a stopped study to resume."""
        return self


def by_chosen_laws(estimator: Estimator, batch: Batch) -> list[tuple[np.ndarray, Estimator]]:
    """The replications that choose the same laws, and the estimator with those."""
    if estimator.decided(batch.design, Model.settled) is estimator:
        return [(np.arange(len(batch)), estimator)]
    batch = dataclasses.replace(batch, tables=np.asarray(batch.tables))
    kinds: dict[str, tuple[list[int], Estimator]] = {}
    for member in range(len(batch)):
        models, decided = _choices(estimator, batch.design, batch.panel(member))
        kinds.setdefault(str([model.laws for model in models]), ([], decided))[0].append(member)
    return [(np.array(rows), decided) for rows, decided in kinds.values()]


def _choices(estimator: Estimator, design: Source, panel: Panel) -> tuple[tuple, Estimator]:
    """Each model that an estimator fits, with this panel's laws; and the estimator with those."""
    models = []

    def choose(model: Model, prior: ByName | None) -> Model:
        models.append(chosen(model, panel, prior))
        return models[-1]

    decided = estimator.decided(design, choose)
    return tuple(models), decided


def checked_space(model: Model, design: Source, prior: Any = None) -> ParameterSpace:
    """The parameters of `model` for this design, after the checks that every estimator makes."""
    check_estimation(model, design.template)
    return free_parameters(model, design.template, prior)


def check_statistics(statistics: object, space: ParameterSpace, design: Source) -> None:
    """Refuse statistics that cannot be computed for the fitted model, or for the true one."""
    if statistics is None:
        return
    dates, maturities = design.template.yields.shape
    spaces = [space, ParameterSpace(design.model, maturities, design.prior)]
    for some in spaces if design.has_truth else spaces[:1]:

        def values(vector: Any, states: Any, some: ParameterSpace = some) -> tuple[Named, Named]:
            found = own.evaluate(statistics, some, some.constrain(vector), states)  # type: ignore[arg-type]
            return found, some.reported(vector)[0]

        try:
            named, known = jax.eval_shape(
                values, np.zeros(some.size), np.zeros((dates, some.model.factors))
            )
        except Exception as error:
            raise InputError(
                "statistics must be a pure JAX function of (model, params, states) that returns "
                f"arrays by name, for the fitted model and the true one. For "
                f"{type(some.model).__name__} it gave {failure(error)}"
            ) from error
        taken = named.keys() & {*known, "r_hat", "ess", "loglik"}
        if taken or not named or not all(isinstance(name, str) for name in named):
            raise InputError(
                f"statistics returns {list(named)}; give one or more values, under names of your "
                "own that no parameter or diagnostic has."
            )


def filter_floats(model: Model, design: Source) -> int:
    """The floats that a gradient through a Gaussian filter holds."""
    dates, maturities = design.template.yields.shape
    return dates * (6 * maturities + 60 * model.factors**2)


def fit_each(batch: Batch, fit: Callable[[int], Outcome], in_threads: bool) -> Outcome:
    """`fit(member)` for every replication. An exception fails that one alone, as its status."""

    def one(member: int) -> Outcome:
        try:
            with one_at_a_time():
                return fit(member)
        except Exception as error:
            return Outcome.of([], [failure(error)])

    runs = [functools.partial(one, member) for member in range(len(batch))]
    outcomes = side_by_side(runs) if in_threads else [run() for run in runs]
    rows = np.arange(len(batch))[:, None]
    return Outcome.gathered([""] * len(batch), zip(rows, outcomes, strict=True))
