"""Where a study's panels come from. Each is a function of its replication's key and index alone."""

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxterm._runtime.batching import for_each
from jaxterm._runtime.compiling import ascent_jit
from jaxterm._runtime.seeds import KeyData, Seeds, key_of
from jaxterm.checks import array_module, require_count
from jaxterm.data.panel import Panel, Template
from jaxterm.errors import InputError
from jaxterm.models import Model, ParameterSpace, Params
from jaxterm.models.simulate import draw_panel
from jaxterm.models.validation import check_estimation, check_model, check_params
from jaxterm.shapes import ByName, Count, Key, Line, Named, Numbers, Table, Vector

_PRIOR_TRIES = 10_000


def as_table(yields: Table, series: Named) -> Table:
    """The yields, and then a column for each series in the order of their names."""
    return array_module((yields, series)).column_stack([yields, *map(series.get, sorted(series))])


def from_table(table: Table, like: Panel) -> tuple[Table, dict[str, Line]]:
    """The inverse of `as_table`, for a panel with the maturities and the series of `like`."""
    count = len(like.maturities)
    return table[:, :count], {
        name: table[:, count + i] for i, name in enumerate(sorted(like.series))
    }


def panel_like(table: Table, like: Panel) -> Panel:
    """The panel in a table, with the steps of `like` too."""
    yields, series = from_table(table, like)
    return Panel._trusted(yields, like.maturities, like.dt, series=series)


class Truth(NamedTuple):
    """What lies behind a simulated panel.

    Attributes:
        params: the true parameters.
        states: the true (dates, factors).
    """

    params: Params
    states: Any


class Source(eqx.Module):
    """A family of panels of one shape, and the model to fit to them by default."""

    model: Model
    prior: ByName | None
    has_truth: ClassVar[bool] = False

    @abc.abstractmethod
    def batch(self, seeds: Seeds, indices: np.ndarray) -> tuple[Any, Truth | None]:
        """(B, dates, columns) tables as `as_table` makes them, and any truth behind them."""

    @property
    @abc.abstractmethod
    def template(self) -> Panel:
        """A panel with the maturities and steps of them all, and NaN only if they can have any."""

    def labels(self, replications: int | None) -> list[str] | int:
        """A name for each replication, or just their number."""
        if replications is None:
            raise InputError("A simulated design needs replications=, the number of panels.")
        return require_count(replications, "replications")


@functools.partial(for_each, jit=ascent_jit, shared=(1, 2, 3))
def _simulate(seed: KeyData, model: Model, truth: PyTree, blank: Panel) -> tuple[Table, Truth]:
    def from_prior(key: Key) -> Params:
        def again(carry: tuple[Count, Vector]) -> tuple[Count, Vector]:
            return carry[0] + 1, truth.draw_prior(jax.random.fold_in(key, carry[0]))

        _, vector = jax.lax.while_loop(
            lambda carry: (carry[0] < _PRIOR_TRIES) & ~jnp.isfinite(carry[1]).all(),
            again,
            (jnp.zeros((), int), jnp.full(truth.size, jnp.nan)),
        )
        return truth.constrain(vector)

    prior_key, panel_key = jax.random.split(key_of(seed))
    params = truth if isinstance(truth, Params) else from_prior(prior_key)
    path, yields, series = draw_panel(panel_key, model, params, blank, None)
    return as_table(yields, series), Truth(params, path.level)


class Design(Source):
    """Panels simulated from a model.

    Args:
        model: each `"auto"` in it means the law that `params`, or else `prior`, states.
        params: the truth; or None, to draw it from `prior` in each replication.
        maturities, steps, dt: as in `jt.simulate`.
        prior: as in `jt.sample`. Samplers that fit this model use it too, unless given their own.
    """

    params: Params | None
    maturities: Any
    steps: int
    dt: Any
    has_truth: ClassVar[bool] = True

    def __init__(
        self,
        model: Model,
        params: Params | None,
        maturities: Numbers,
        steps: int,
        dt: Numbers,
        prior: ByName | None = None,
    ) -> None:
        check_model(model)
        if model.measurement.covariates or model.measurement.reads_dates:
            raise InputError(
                "A design has no dates or covariates, on which this model's errors depend. Make "
                "its panels with jt.simulate(..., dates=, series=), under jax.vmap if you like."
            )
        self.steps = require_count(steps, "steps", 2)
        blank = Panel._trusted(np.zeros((self.steps, np.size(maturities))), maturities, dt)
        model = model.settled(prior if params is None else params)
        self.model, self.params, self.prior = model, params, prior
        self.maturities, self.dt = blank.maturities, blank.dt
        proper = ParameterSpace(model, len(self.maturities), prior).proper
        if params is not None:
            check_params(model, params, len(self.maturities))
        elif not proper:
            raise InputError("A truth cannot be drawn from an improper prior; choose a proper one.")

    def batch(self, seeds: Seeds, indices: np.ndarray) -> tuple[Any, Truth | None]:
        truth = self.params or ParameterSpace(self.model, len(self.maturities), self.prior)
        return _simulate(seeds, self.model, truth, self.template)

    @property
    def template(self) -> Panel:
        level = max(self.model.lowest_yield(), 0.0) + 0.03
        yields = np.full((self.steps, len(self.maturities)), level)
        names = self.model.series_in(Template(yields, self.maturities, self.dt))
        series = {name: np.full(self.steps, level) for name in names}
        return Template(yields, self.maturities, self.dt, series)


class Windows(Source):
    """Rolling or expanding windows over a panel with even time steps.

    Args:
        length: dates in each rolling window, or in the first expanding one.
        step: dates from the end of one window to the end of the next.
        expanding: whether every window starts on the first date.
    """

    panel: Panel
    length: int
    step: int
    expanding: bool

    def __init__(
        self,
        model: Model,
        panel: Panel,
        length: int,
        step: int = 1,
        expanding: bool = False,
        prior: ByName | None = None,
    ) -> None:
        check_estimation(model, panel)
        self.model, self.panel, self.prior, self.expanding = model, panel, prior, bool(expanding)
        self.length, self.step = require_count(length, "length", 2), require_count(step, "step")
        if self.length > len(panel.yields):
            raise InputError(
                f"length is {length}, but the panel has only {len(panel.yields)} dates."
            )
        if np.ndim(panel.dt):
            raise InputError("Windows need even time steps; resample the panel with frequency=.")

    @property
    def _ends(self) -> np.ndarray:
        return np.arange(self.length, len(self.panel.yields) + 1, self.step)

    def labels(self, replications: int | None) -> list[str]:
        dates = self.panel.dates
        return [str(end - 1 if dates is None else dates[end - 1]) for end in self._ends]

    def batch(self, seeds: Seeds, indices: np.ndarray) -> tuple[Any, Truth | None]:
        yields, ends = as_table(self.panel.yields, self.panel.series), self._ends[indices, None]
        if not self.expanding:
            return yields[ends - self.length + np.arange(self.length)], None
        # Later dates are blanked rather than cut, so that every window has one shape.
        return np.where((np.arange(len(yields)) < ends)[..., None], yields, np.nan), None

    @property
    def template(self) -> Panel:
        yields = np.array(self.panel.yields if self.expanding else self.panel.yields[: self.length])
        yields[:] = np.nanmean(np.abs(self.panel.yields))
        if self.expanding or np.isnan(self.panel.yields).any():
            yields = np.r_[yields[:-1], np.full_like(yields[:1], np.nan)]
        series = {name: np.full(len(yields), np.nan) for name in self.panel.series}
        return Template(yields, self.panel.maturities, self.panel.dt, series)


def grid(design: Design, **axes: Sequence[object]) -> dict[str, Design]:
    """A design for every combination of the values listed, named after them.

    An axis is a parameter, or `steps`, `dt` or `maturities`: `grid(base, steps=[250, 500])`.
    """
    fields = {field.name: getattr(design, field.name) for field in dataclasses.fields(design)}
    for name, values in axes.items():
        is_list = isinstance(values, Sequence | np.ndarray) and not isinstance(values, str)
        if not is_list or not len(values):
            raise InputError(f"The grid's {name} must list one or more values, not be {values!r}.")
    require_count(math.prod(map(len, axes.values())), "designs")
    designs = {}
    for values in itertools.product(*axes.values()):
        chosen = dict(zip(axes, values, strict=True))
        name = ", ".join(f"{axis}={np.asarray(value).tolist()}" for axis, value in chosen.items())
        shape: dict[str, Any] = {
            axis: chosen.pop(axis) for axis in ("steps", "dt", "maturities") if axis in chosen
        }
        if chosen and design.params is None:
            raise InputError(f"This design draws its parameters, so it has no {', '.join(chosen)}.")
        params = design.params and design.model.params(**(design.params.values | chosen))
        arguments: dict[str, Any] = {**fields, **shape, "params": params}
        designs[name] = Design(**arguments)
    return designs
