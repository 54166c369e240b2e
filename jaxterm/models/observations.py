"""Yields laid out for the likelihoods, and shifts along their dates."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree, Shaped

from jaxterm.checks import array_module, is_traced
from jaxterm.data.panel import Panel
from jaxterm.shapes import Array, ByDate, ByMaturity, Count, Elements, Named, Table
from jaxterm.special.banded import lagged

# On a blank date each factor is normal with this mean and spread, whatever the parameters and the
# other dates. That law has all its mass above zero, so it leaves every integral as it is.
BLANK_LEVEL, BLANK_SD = 1e-3, 1e-4


class Padding(eqx.Module):
    """Blank dates at the end of a panel, by which panels of many lengths share compiled code."""

    is_real: Bool[Array, " dates"]
    complete: bool = eqx.field(static=True)  # whether the dates before them lack no yield


class Observations(NamedTuple):
    """A panel with dates last, as in `small_matrix`, and zeros for missing yields."""

    yields: Array  # (n, T)
    seen: Array  # (n, T), 1 or 0; just (n, 1) if no yield is known to be missing
    # (3, n): the count, sum and sum of squares at each maturity. Further series have none, since
    # their errors may be too small for a density that is written in such sums.
    power_sums: Any
    maturities: Array  # (n,)
    dt: Array  # () or (T - 1,)
    series: dict[str, Array]  # each (T,), NaN where missing
    days: Array  # (T,), since 1970; NaN if the panel has no dates
    # (K, T) factors, at which a model that is not linear takes its tangent. NaN where unknown.
    around: Array | None = None
    padding: Padding | None = None
    # (n, T) multipliers of the shocks' precisions in the normal approximation, for heavy tails.
    weights: Array | None = None
    # `Model.sizes` at the parameters in hand, for loops over dates and for parts of a panel.
    sizes: PyTree = None

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """The observations of a panel. Outside `jit`, a complete panel gets cheaper shapes."""
        return cls.from_arrays(panel.yields, panel.maturities, panel.dt, panel.series, panel._days)

    @classmethod
    def from_arrays(
        cls,
        yields: Table,
        maturities: ByMaturity,
        dt: Elements,
        series: Named | None = None,
        days: Int[Array, " _"] | None = None,
    ) -> Self:
        """The observations of a panel with these fields."""
        traced = is_traced(yields)
        xp = array_module(yields)
        yields = (yields if traced else np.asarray(yields)).T
        seen = ~xp.isnan(yields)
        yields = xp.where(seen, yields, 0.0)
        sums = xp.stack([seen.sum(1).astype(float), yields.sum(1), (yields**2).sum(1)])
        seen = seen if traced or not seen.all() else seen[:, :1]
        # One call for all would fail under `vmap`, which batches them along different axes.
        days = np.full(yields.shape[1], np.nan) if days is None else days.astype(float)
        arrays = (yields, seen.astype(float), sums, maturities, dt, dict(series or {}), days)
        return cls(*jax.tree.map(jax.device_put, arrays))

    def as_panel(self) -> Panel:
        """The panel again, unchecked. Its days are NaN if it had no dates."""
        yields = jnp.where(self.seen > 0, self.yields, jnp.nan).T
        return Panel._of_fields(
            yields=yields,
            maturities=self.maturities,
            dt=self.dt,
            _days=self.days,
            series=self.series,
        )

    def with_rows(self, values: Table, maturities: ByMaturity) -> Self:
        """With these (n, T) values, which are NaN where missing, in the place of the yields."""
        return type(self)(
            yields=jnp.nan_to_num(values),
            seen=1.0 - jnp.isnan(values),
            power_sums=None,
            maturities=maturities,
            dt=self.dt,
            series=self.series,
            days=self.days,
            around=self.around,
        )

    def on_dates_with(self, least: int) -> tuple[np.ndarray, Self]:
        """The dates that have at least this many yields, and the data on those alone."""
        counts = np.broadcast_to(np.asarray(self.seen).sum(0), (self.dates,))
        dates = np.flatnonzero(counts >= min(least, counts.max()))
        if len(dates) == self.dates:
            return dates, self
        times = np.cumsum(np.r_[0.0, np.broadcast_to(self.dt, (self.dates - 1,))])
        yields = np.where(self.seen, self.yields, np.nan)[:, dates]
        series = {name: np.asarray(values)[dates] for name, values in self.series.items()}
        return dates, self.from_arrays(yields.T, self.maturities, np.diff(times[dates]), series)

    @property
    def dates(self) -> int:
        """T."""
        return self.yields.shape[-1]

    @property
    def complete(self) -> bool:
        """Whether it is known, from the shapes alone, that no yield is missing."""
        return self.padding.complete if self.padding else self.seen.shape[-1] < self.dates

    @property
    def real_dates(self) -> Count:
        """T, without any padding."""
        if self.padding is None:
            return self.dates
        return array_module(self.padding).asarray(self.padding.is_real).sum()

    def where_real(self, x: Elements, blank: Elements = 0.0) -> Elements:
        """`x`, whose last axis is dates, with `blank` on those of any padding."""
        return x if self.padding is None else jnp.where(self.padding.is_real, x, blank)

    def padded(self, dates: int) -> Self:
        """With blank dates at the end, up to this many."""
        xp, more = array_module(self), dates - self.dates

        def longer(x: Elements, *mode: Any, **value: Any) -> Elements:
            return xp.pad(x, [(0, 0)] * (np.ndim(x) - 1) + [(0, more)], *mode, **value)

        found = self._replace(
            yields=longer(self.yields),
            seen=longer(xp.broadcast_to(self.seen, self.yields.shape)),
            dt=longer(self.dt, "edge") if self.dt.ndim else self.dt,
            series={n: longer(x, constant_values=np.nan) for n, x in self.series.items()},
            days=longer(self.days, "edge"),
            padding=Padding(np.arange(dates) < self.dates, self.complete),
        )
        return jax.tree.map(jax.device_put, found)

    def pair(self, date: Count) -> Self:
        """One date and the date before it, which is blank before the first."""

        def two(x: Elements, blank: float = 0.0) -> Elements:
            longer = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(1, 0)], constant_values=blank)
            return jax.lax.dynamic_slice_in_dim(longer, date, 2, -1)

        return self._replace(
            yields=two(self.yields),
            seen=two(jnp.broadcast_to(self.seen, self.yields.shape)),
            dt=steps_by_date(self)[date],
            series={name: two(values, np.nan) for name, values in self.series.items()},
            days=two(self.days, np.nan),
            around=None if self.around is None else two(self.around, np.nan),
            padding=None,
            sizes=jax.tree.map(
                lambda x: x[..., jnp.maximum(date + np.arange(-1, 1), 0)], self.sizes
            ),
        )


def room_for(dates: int, coarse: bool = False) -> int:
    """The length to pad to: eight to each doubling, or four if `coarse`, and at least 16 apart."""
    block = max(16, 2 ** (dates.bit_length() - 4 + coarse))
    return -(-dates // block) * block


def steps_by_date(data: Observations) -> ByDate:
    """The time step into each date. The first date's is a placeholder."""
    return jnp.concatenate([jnp.ones(1), jnp.broadcast_to(data.dt, (data.dates - 1,))])


def on_date(date: Count, tree: PyTree) -> PyTree:
    """One date of arrays whose last axis is dates, shaped to broadcast against particles."""
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, date, 1, -1), tree)


def scan_dates(step: Callable, start: PyTree, inputs: PyTree, reverse: bool = False) -> PyTree:
    """The outputs of `lax.scan` along the last axis."""
    inputs = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), inputs)
    _, outputs = jax.lax.scan(step, start, inputs, reverse=reverse)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), outputs)


def last_seen(
    seen: Shaped[Array, "*rows #dates"], data: Observations
) -> tuple[Int[Array, "*rows dates"], Float[Array, "*rows dates"]]:
    """For each date, the last one before it that was seen (-1 if none), and the years since."""
    dates = np.arange(data.dates)
    last = lagged(jax.lax.cummax(jnp.where(seen, dates + 1, 0), seen.ndim - 1)) - 1
    times = jnp.cumsum(steps_by_date(data).at[0].set(0.0))
    return last, jnp.where(last >= 0, times - times[last], 1.0)
