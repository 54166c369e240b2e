"""Chunks of a scenario set: blocks of its factors' paths, with the rates that follow from them."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import large_jit, nth_key
from jaxterm._runtime.threads import free_threads, side_by_side
from jaxterm.checks import array_module
from jaxterm.data.quotes import payment_times
from jaxterm.inference.progress import Progress
from jaxterm.models import Model
from jaxterm.results.by_draw import (
    AffineCurve,
    Curve,
    bounds_by_draw,
    curve_by_draw,
    observed_by_draw,
)
from jaxterm.results.forecasts.economy import Economy, future_yields, require_finite
from jaxterm.results.inputs import Picks, Times
from jaxterm.results.scenarios.deflator import deflators
from jaxterm.results.scenarios.factor_paths import FactorPaths
from jaxterm.results.shift import Shift
from jaxterm.shapes import Array, Elements, Table
from jaxterm.special import small_matrix as sm

ByTime = Float[np.ndarray, "paths _times"]
ByMaturity = Float[np.ndarray, "paths _times _maturities"]
Years = Float[np.ndarray, " _years"]
Result = TypeVar("Result")
_NOISE_STREAM = 2**32 - 1  # beyond the numbers that the paths fold into the key
_TIME_DECIMALS = 12


class Chunk(NamedTuple):
    """A block of paths before any shift. The last one runs on beyond the set's end."""

    paths: Picks  # their numbers
    picks: Picks  # their draws
    economy: Economy
    used: int  # how many of them belong to the set


class _Moves(NamedTuple):
    """A shift along some paths, which are on the last axis."""

    integrals: Array  # Phi at each time, and then at each maturity's end from there
    rates: Array  # phi at each time
    years: Array

    def of_yields(self) -> Elements:
        """What it adds to them, (time, maturity, path)."""
        xp, years = array_module(self), self.years[:, None]
        changes = self.integrals[:, 1:] - self.integrals[:, :1]
        return xp.where(years > 0, changes / xp.where(years > 0, years, 1.0), self.rates[:, None])


@large_jit
def _affine_yields(curve: AffineCurve, level: Elements, moves: _Moves | None) -> Elements:
    """(time, maturity, path) yields, from (time, factor, path) factors."""
    terms = (slope * level[:, k, None] for k, slope in enumerate(curve.slope.T))
    values = curve.intercept.T + sm.total(terms)
    return values if moves is None else values + moves.of_yields()


class YieldsAlong:
    """A curve's yields at some maturities and some of the set's times, under its shift."""

    def __init__(self, shift: Shift, times: Times, years: Years, own: Curve) -> None:
        self._own, self._years, self._is_shifted = own, years, shift.curve is not None
        self._bounds = bounds_by_draw(shift.fit)[:, -1:]
        if self._is_shifted:
            ends = np.round(times[:, None] + np.append(0.0, years), _TIME_DECIMALS)
            grid, places = np.unique(ends, return_inverse=True)
            self._places, self._integrals = (
                places.reshape(ends.shape),
                shift.integral(grid).T.copy(),
            )
            # Only the maturity 0 needs phi itself.
            self._rates = (shift if 0 in years else shift._replace(curve=None)).rate(times).T

    def __call__(self, picks: Picks, level: ByMaturity) -> ByMaturity:
        """Those of paths with these draws and factors."""
        own, moves = self._own.some(picks), None
        if self._is_shifted:
            integrals = self._integrals.take(picks, 1)[self._places]
            moves = _Moves(integrals, self._rates.take(picks, 1), self._years)
        if isinstance(own, AffineCurve):
            found = _affine_yields(own, np.moveaxis(level, 0, -1), moves)
            return np.moveaxis(np.asarray(found), -1, 0)
        values = own(level, self._bounds[picks])
        return (
            values if moves is None else values + np.moveaxis(np.asarray(moves.of_yields()), -1, 0)
        )


def _par_yields(zeros: ByMaturity, grid: Times, years: Years, coupons: int) -> ByMaturity:
    """From the zero yields at `grid`, which holds every payment's time."""
    accruals = np.zeros((len(grid), len(years)))
    for column, maturity in enumerate(years):
        due = payment_times(maturity, coupons)
        accruals[grid.searchsorted(due), column] = np.diff(due, prepend=0.0)
    prices, last = (
        np.exp(-grid * zeros),
        [grid.searchsorted(payment_times(x, 1)[-1]) for x in years],
    )
    found = zeros[..., last]
    return np.divide(1 - prices[..., last], prices @ accruals, out=found, where=years > 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Chunks:
    """All that makes a set's paths.

    Attributes:
        coupons: those a year of par yields; 0 for zero yields.
        progress: as in `jt.sample`.
    """

    factors: FactorPaths
    shift: Shift
    maturities: Times
    coupons: int
    noise: bool
    progress: bool | None

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def first(self) -> Chunk:
        """It is kept, since a small set has no other."""
        return self._new(0)

    def _new(self, start: int) -> Chunk:
        factors, paths = self.factors, start + np.arange(self.factors.size)
        block = factors.block(paths)
        require_finite(block, factors.times, factors.measure)
        return Chunk(paths, factors.draws(paths), block, min(len(paths), factors.count - start))

    def map(
        self, stage: str, work: Callable[[Chunk], Result], most: int | None = None
    ) -> Iterator[Result]:
        """`work` on each chunk in turn, or on those of the first `most` paths, with progress."""
        starts = range(0, min(self.factors.count, most or self.factors.count), self.factors.size)

        def made(start: int) -> Result:
            return work(self._new(start) if start else self.first)

        with Progress(self.progress).stage(stage, len(starts)) as tick:
            # The first goes alone, so that what all share is made once.
            rest, width = starts[1:], free_threads(in_private=True)
            for some in (starts[:1], *(rest[i : i + width] for i in range(0, len(rest), width))):
                yield from side_by_side([functools.partial(made, x) for x in some], in_private=True)
                tick(len(some))

    @functools.cached_property
    def _discount_shift(self) -> Table:
        return np.exp(-self.shift.integral(self.factors.times).T, order="C")

    @functools.cached_property
    def _rate_shift(self) -> Table:
        return self.shift.rate(self.factors.times).T.copy()

    def _shifted(self, chunk: Chunk, discount: ByTime) -> ByTime:
        return (
            discount
            if self.shift.curve is None
            else discount * self._discount_shift[:, chunk.picks].T
        )

    def short_rate(self, chunk: Chunk) -> ByTime:
        """A chunk's short rates."""
        rate = np.asarray(chunk.economy.short_rate)
        return rate if self.shift.curve is None else rate + self._rate_shift[:, chunk.picks].T

    def discount(self, chunk: Chunk) -> ByTime:
        """Its discount factors."""
        return self._shifted(chunk, np.asarray(chunk.economy.discount))

    @functools.cached_property
    def _deflators(self) -> Callable[[Picks, Economy], ByTime]:
        return deflators(self.factors)

    def deflator(self, chunk: Chunk) -> ByTime:
        """Its deflators."""
        return self._shifted(chunk, self._deflators(chunk.picks, chunk.economy))

    def zero_yields(self, times: Times, years: Years) -> YieldsAlong:
        """Those at any maturities and times, whatever the set's own `yields` are."""
        own = curve_by_draw(self.factors.fit, years, Model.zero_yields)
        return YieldsAlong(self.shift, times, years, own)

    @functools.cached_property
    def _payments(self) -> Years:
        return np.unique(np.concatenate([payment_times(x, self.coupons) for x in self.maturities]))

    @functools.cached_property
    def _curves(self) -> dict[str | None, YieldsAlong]:
        fit, times = self.factors.fit, self.factors.times
        maturities = {
            name: np.asarray(fit.panel.curve(name).maturities) for name in fit.model.curves
        }
        found: dict[str | None, YieldsAlong] = {
            name: YieldsAlong(self.shift, times, years, observed_by_draw(fit, years, curve=name))
            for name, years in maturities.items()
        }
        years = self._payments if self.coupons else self.maturities
        return found | {None: YieldsAlong(self.shift, times, years, observed_by_draw(fit, years))}

    def yields(self, chunk: Chunk, curve: str | None = None) -> ByMaturity:
        """Its yields, or the zero yields of a further curve."""
        factors, (level, *_, past) = self.factors, chunk.economy
        if self.noise and curve is None:
            key = nth_key(nth_key(factors.key, _NOISE_STREAM), chunk.paths[0])
            where = factors.times, self.maturities, np.asarray(level), past
            return future_yields(key, factors.fit, chunk.picks, *where)
        zeros = self._curves[curve](chunk.picks, np.asarray(level))
        if self.coupons and curve is None:
            return _par_yields(zeros, self._payments, self.maturities, self.coupons)
        return zeros
