"""`Fit.scenarios`, and the set of paths that it gives."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import numpy as np
from jaxtyping import Bool, Float

from jaxterm.checks import FileName, as_floats, require_choice, require_count
from jaxterm.data.curves import curves_among
from jaxterm.data.dates import maturity_label
from jaxterm.data.market_curve import MarketCurve
from jaxterm.data.reading.options import NUMBER_CHOICES
from jaxterm.deferred import DataFrame, pd
from jaxterm.errors import InputError
from jaxterm.keys import as_key
from jaxterm.models.priors.space import element_names
from jaxterm.models.processes.process import Measure
from jaxterm.results import inputs
from jaxterm.results.by_draw import AffineCurve, observed_by_draw
from jaxterm.results.display import printed_whole
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.forecasts import economy
from jaxterm.results.forecasts.conditions import Conditions
from jaxterm.results.forecasts.forecast import check_request, futures
from jaxterm.results.inputs import Picks, Span, Spans, Times
from jaxterm.results.posterior import caveat, verdict_columns
from jaxterm.results.scenarios.chunks import ByMaturity, ByTime, Chunk, Chunks
from jaxterm.results.scenarios.deflator import why_no_deflator
from jaxterm.results.scenarios.factor_paths import FactorPaths, GivenPaths, factor_paths
from jaxterm.results.scenarios.martingale import martingale, usual_rows
from jaxterm.results.shift import Shift
from jaxterm.shapes import Seed
from jaxterm.storage.pieces import Piece, write_pieces
from jaxterm.storage.record import ReadOnly, read_only

_PERCENTS, _YEARS = (1, 5, 25, 50, 75, 95, 99), (1, 5, 10, 20, 30, 50, 100)
# Percentiles are taken over no more paths than this, so that their memory is bounded.
_RANKED_PATHS = 100_000


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Scenarios(ReadOnly):
    """Simulated futures. Time 0 is the panel's last date.

    The paths are made when they are first needed. Reading one of their arrays keeps them all in
    memory, whereas the tables and the files take them a chunk at a time.

    Attributes:
        times, maturities: in years.
        curve: the one that every path starts on, if one was given.
        problems: those of the fit; empty if it has converged.
        uncertainty: as in `Posterior`.
    """

    measure: str
    times: Times
    maturities: Float[np.ndarray, " maturities"]
    curve: MarketCurve | None
    problems: tuple[str, ...]
    uncertainty: str
    _chunks: Chunks

    def __len__(self) -> int:
        return self._chunks.factors.count

    @property
    def _fit(self) -> FitDraws:
        return self._chunks.factors.fit

    @property
    def misfits(self) -> tuple[str, ...]:
        """As in `Posterior`."""
        return self._fit.misfits

    @property
    def states(self) -> Float[np.ndarray, "paths times factors"]:
        """The factors."""
        return self._arrays["states"]

    @property
    def short_rate(self) -> ByTime | None:
        """(path, time). It and `discount` are None for a fit of several observed factors."""
        return self._arrays.get("short_rate")

    @property
    def discount(self) -> ByTime | None:
        """exp(-integral of the short rate), (path, time).

        Under the pricing measure, its mean product with a payoff is that payoff's price.
        """
        return self._arrays.get("discount")

    @property
    def yields(self) -> ByMaturity:
        """(path, time, maturity): zero or par yields, or those of the model's own `observable`."""
        return self._arrays["yields"]

    @functools.cached_property
    def deflator(self) -> ByTime | None:
        """(path, time). Under the physical measure, its mean product with a payoff is the price.

        It is None under the pricing measure, and if the volatility differs between the two.
        """
        return (
            self._gathered({"deflator": self._chunks.deflator})["deflator"]
            if self.has_deflator
            else None
        )

    @property
    def has_deflator(self) -> bool:
        """Whether there is a `deflator`. If not, `martingale()` of physical paths says why."""
        return self.measure == "physical" and not why_no_deflator(self._chunks.factors)

    @functools.cached_property
    def further_curves(self) -> dict[str, ByMaturity]:
        """The zero yields of each further curve, at the panel's maturities of that curve."""
        names = self._fit.model.curves
        return self._gathered({x: functools.partial(self._chunks.yields, curve=x) for x in names})

    @property
    def draws(self) -> Picks:
        """The draw behind each path, counted through the fit's chains."""
        return self._chunks.factors.draws(np.arange(len(self)))

    @property
    def antithetic(self) -> bool:
        """Whether paths 0 and 1 are an antithetic pair, and so on. Pairs are independent."""
        return self._chunks.factors.members == 2

    @property
    def extrapolated(self) -> Bool[np.ndarray, "times maturities"]:
        """Which yields rest on times beyond the given `curve`."""
        return self._chunks.shift.extrapolates(self.times[:, None] + self.maturities)

    @property
    def _rates(self) -> dict[str, Callable[[Chunk], np.ndarray]]:
        rates = {"short_rate": self._chunks.short_rate, "discount": self._chunks.discount}
        return dict(rates) if inputs.has_short_rate(self._fit.model) else {}

    @functools.cached_property
    def _arrays(self) -> dict[str, np.ndarray]:
        check_request(self._fit, len(self), len(self.times), self.maturities, False)
        states = {"states": lambda chunk: np.asarray(chunk.economy.level)}
        return self._gathered(states | self._rates | {"yields": self._chunks.yields})

    def _gathered(self, parts: dict[str, Callable[[Chunk], np.ndarray]]) -> dict[str, np.ndarray]:
        """Arrays of all the paths, from those of a chunk."""
        check_request(self._fit, len(self), len(self.times), self.maturities[:0], False)
        whole: dict[str, np.ndarray] = {}

        def fill(chunk: Chunk) -> None:
            for name, part in parts.items():
                values, first = part(chunk)[: chunk.used], chunk.paths[0]
                if not first:
                    # The paths are last in memory, as they are in a chunk.
                    whole[name] = np.moveaxis(np.empty((*values.shape[1:], len(self))), -1, 0)
                whole[name][first : first + chunk.used] = values

        for _ in self._chunks.map("Making scenarios", fill) if parts else ():
            pass
        return read_only(whole)

    def martingale(self) -> DataFrame:
        """Today's prices beside the mean discounted payoffs, a row for each instrument and time.

        At each of some times there is a `"bond"` that matures then; a `"bond sold"` then, with ten
        years left; and a `"call"` on that bond, struck at its forward price. `se` is the standard
        error of `simulated` less `price`, and `z` that gap over it. A row has `passed` within four.
        Physical paths are discounted by their `deflator`.
        """
        return printed_whole(martingale(self._chunks))

    def percentiles(
        self, horizons: Spans | None = None, percents: Sequence[float] = _PERCENTS
    ) -> DataFrame:
        """Those of the `yields` of the first 100,000 paths, a row for each horizon and maturity.

        Args:
            horizons: some of the `times`. By default they are 1, 5, 10, 20, 30 years and so on.
        """
        rows = usual_rows(self.times, _YEARS) if horizons is None else self._rows(horizons)
        levels = np.atleast_1d(as_floats(percents, "percents"))
        if levels.ndim > 1 or not np.all((levels >= 0) & (levels <= 100)):
            raise InputError(f"percents is {percents!r}; list numbers from 0 to 100.")
        values = np.empty((len(rows), len(self.maturities), min(len(self), _RANKED_PATHS)))

        def fill(chunk: Chunk) -> None:
            place = values[..., chunk.paths[0] : chunk.paths[-1] + 1]
            place[:] = np.moveaxis(self._chunks.yields(chunk)[: place.shape[-1], rows], 0, -1)

        for _ in self._chunks.map("Ranking scenarios", fill, _RANKED_PATHS):
            pass
        found = np.percentile(values, levels, axis=-1, overwrite_input=True).reshape(
            len(levels), -1
        )
        labels = [self.times[rows], self.maturities]
        index = pd.MultiIndex.from_product(labels, names=["horizon", "maturity"])
        table = pd.DataFrame(found.T, index, [f"{level:g}%" for level in levels])
        if self.curve is not None:
            table["extrapolated"] = self.extrapolated[rows].ravel()
        return printed_whole(table)

    def _rows(self, horizons: Spans) -> Picks:
        years = inputs.as_years(horizons, "horizons")
        rows = np.abs(self.times - years[:, None]).argmin(1)
        if len(wrong := years[np.abs(self.times[rows] - years) > 1e-6]):
            raise InputError(f"The paths have no time {wrong[0]:g}; choose among their `times`.")
        return rows

    def loadings(self) -> DataFrame:
        """For the compact form: each zero yield's intercept and slopes, by draw and maturity.

        At the time t, the yield of the maturity m is intercept + slopes x `states`. With a `curve`,
        add (`shift` at t + m, less that at t) / m.
        """
        curve, draws = observed_by_draw(self._fit, self.maturities), self._used_draws
        if not isinstance(curve, AffineCurve) or self._chunks.coupons or self._chunks.noise:
            raise InputError(
                "The compact form is for yields that are affine in the factors, and so not for par "
                "yields, noise or a lower bound. Write the yields themselves."
            )
        intercept, slope = curve.some(draws)
        index = pd.MultiIndex.from_product([draws, self.maturities], names=["draw", "maturity"])
        names = ["intercept", *element_names("slope", slope.shape[2:])]
        return pd.DataFrame(np.dstack([intercept, slope]).reshape(len(index), -1), index, names)

    def shift(self) -> DataFrame:
        """For the compact form: the integral of the shift, by draw and time."""
        ends = np.unique(np.round(self.times[:, None] + np.append(0.0, self.maturities), 9))
        integrals = self._chunks.shift.integral(ends)[self._used_draws]
        index = pd.MultiIndex.from_product([self._used_draws, ends], names=["draw", "time"])
        return pd.DataFrame({"shift": integrals.ravel()}, index)

    @property
    def _used_draws(self) -> Picks:
        factors = self._chunks.factors
        most = (
            len(self)
            if isinstance(factors, GivenPaths)
            else 2 * math.prod(self._fit.states.shape[:2])
        )
        return np.unique(factors.draws(np.arange(min(len(self), most))))

    def _pieces(self, stage: str, compact: bool) -> Iterator[Piece]:
        chunks, fit = self._chunks, self._fit
        rates = self._rates | ({"deflator": chunks.deflator} if self.has_deflator else {})
        verdicts = verdict_columns(self.problems, self.uncertainty, self.misfits)
        names: dict[str | None, list[str]] = {None: list(map(maturity_label, self.maturities))}
        names |= {name: list(curves_among(fit.panel.series)[name]) for name in fit.model.curves}
        if compact:
            self.loadings()

        def piece(chunk: Chunk) -> Piece:
            columns = {"path": chunk.paths[:, None], "time": self.times[None]}
            columns |= {"draw": chunk.picks[:, None]} if compact else {}
            columns |= {name: rate(chunk) for name, rate in rates.items()}
            for curve, labels in ({} if compact else names).items():
                columns |= zip(labels, np.moveaxis(chunks.yields(chunk, curve), -1, 0), strict=True)
            factors = np.moveaxis(np.asarray(chunk.economy.level), -1, 0)
            columns |= zip(element_names("factor", factors.shape[:1]), factors, strict=True)
            shape = len(chunk.paths), len(self.times)
            flat = {n: np.broadcast_to(x, shape)[: chunk.used].ravel() for n, x in columns.items()}
            return {**flat, "measure": self.measure, **cast(Piece, verdicts)}

        return chunks.map(stage, piece)

    def to_frame(self, *, compact: bool = False) -> DataFrame:
        """A row for each path and time, with the measure and the fit's verdict.

        Args:
            compact: whether to give each path's draw in place of its yields. See `loadings`.
        """
        check_request(self._fit, len(self), len(self.times), self.maturities, False)
        frames = map(pd.DataFrame, self._pieces("Making scenarios", compact))
        return pd.concat(frames).set_index(["path", "time"])

    def to_csv(self, path: FileName, *, compact: bool = False) -> None:
        """Write `to_frame()` a chunk at a time. If that fails, any earlier file stays as it was."""
        write_pieces(self._pieces("Writing scenarios", compact), path, is_parquet=False)

    def to_parquet(self, path: FileName, *, compact: bool = False) -> None:
        """Write it as Parquet, which is several times as quick as `to_csv` and half the size."""
        write_pieces(self._pieces("Writing scenarios", compact), path, is_parquet=True)

    def __repr__(self) -> str:
        start = "" if self.curve is None else f", from {self.curve}"
        return (
            f"<{len(self)} scenarios over {self.times[-1]:g} years under the {self.measure} "
            f"measure{start}{caveat(self.problems, self.uncertainty, self.misfits)}>"
        )


def _coupons(fit: FitDraws, quote: str, coupons: int) -> int:
    if require_choice(quote, "quote", ("zero", "par")) == "zero":
        return 0
    inputs.require_bond_prices(fit, "par yields")
    if coupons not in NUMBER_CHOICES["coupons"]:
        raise InputError(f"coupons is {coupons!r}; choose one of {NUMBER_CHOICES['coupons']}.")
    return int(coupons)


def scenarios(
    fit: FitDraws,
    horizon: Span,
    maturities: Spans | None = None,
    *,
    dt: Span | None = None,
    paths: int = 1000,
    measure: str = "physical",
    curve: object = None,
    quote: str = "zero",
    coupons: int = 2,
    antithetic: bool = True,
    key: Seed = 0,
    noise: bool = False,
    given: Conditions | None = None,
    progress: bool | None = None,
) -> Scenarios:
    """Paths of the factors, the short rate, the discount factor and the curve.

    Each path has a draw of the parameters and the last factors, spread evenly over the fit.

    Args:
        horizon: years after the last date, or a label such as "18M".
        maturities: by default the panel's.
        dt: years between recorded times, by default the panel's. The last gap may be shorter.
        measure: `"physical"` for forecasts and risk, or `"pricing"` for valuation.
        curve: a `jt.MarketCurve` or its source, such as `"observed"`. Each draw's short rate is
            then shifted, by a function of time alone, so that every path starts on that curve.
        quote: `"zero"`, or `"par"` for the yields of bonds with this many `coupons` a year.
        antithetic: whether paths come in pairs with opposite shocks, where the model allows it.
        noise, given: as in `forecast`.
        progress: as in `jt.sample`.
    """
    if require_choice(measure, "measure", ("physical", "pricing")) == "pricing":
        inputs.require_bond_prices(fit, "scenarios under the pricing measure")
    horizon, years = inputs.as_span(horizon, "horizon"), inputs.chosen_maturities(fit, maturities)
    dt = economy.usual_step(fit) if dt is None else inputs.as_span(dt, "dt")
    if not (horizon > 0 and dt > 1e-9):
        raise InputError(f"horizon is {horizon:g} and dt is {dt:g}; both must be positive.")
    steps, paths = max(1, math.ceil(horizon / dt - 1e-6)), require_count(paths, "paths")
    check_request(fit, economy.BATCH if given is None else paths, steps + 1, years, noise)
    shift, coupons = Shift.of(fit, curve), _coupons(fit, quote, coupons)
    if (curve is not None or coupons) and (noise or not fit.model.observable.is_zero_yield):
        raise InputError(
            'curve= and quote="par" are for the curve itself, not for yields with noise or those '
            "of an observable of your own; drop one of the two."
        )
    if curve is not None and given is not None:
        raise InputError("Conditions bear on the model's own rates; drop given= or curve=.")
    times = np.append(dt * np.arange(steps), horizon)
    settings = fit, times, cast(Measure, measure), as_key(key), paths
    fit.warn_if_unconverged()

    factors: FactorPaths
    doubts: tuple[str, ...] = ()
    if given is None:
        factors = factor_paths(*settings, bool(antithetic), bool(noise))
    else:
        picks, drawn, doubts = futures(as_key(key), fit, given, paths, times, measure, True)
        factors = GivenPaths(*settings, picks=picks, paths=drawn)
    chunks = Chunks(factors, shift, years, coupons, bool(noise), progress)
    # What is wrong with a request shows now, and not when its paths are first read.
    chunks.yields(chunks.first)
    return Scenarios(
        measure, times, years, shift.curve, fit.problems + doubts, fit.uncertainty, chunks
    )
