"""`jt.Measurement`: the law of the errors, and the one recursion that they follow."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

from jaxterm.checks import is_traced
from jaxterm.data.panel import Panel, Template
from jaxterm.errors import InputError
from jaxterm.models.distributions import LogNormal
from jaxterm.models.errors.noise import NoiseStructure, as_noise_structure, noise_shape
from jaxterm.models.observations import Observations, last_seen, scan_dates
from jaxterm.models.parameters import Parameter, Params
from jaxterm.models.part import Part, calling_hook
from jaxterm.models.processes.process import Process
from jaxterm.shapes import Array, ByDate, ByMaturity, Elements, Key, Numbers, Table
from jaxterm.special.banded import lagged
from jaxterm.special.elementary import fast_log

Errors = Float[Array, "maturities dates"]
ErrorTable = Float[Array, "dates maturities"]  # as a panel's yields are laid out

_SCALE = (
    "It takes (process, params, maturities) to a size for each maturity. For a size that changes "
    "by date, override multiplier(params, panel)."
)
_PANEL = "The panel has only the series named in `covariates`, and `days` only if `reads_dates`."
_MULTIPLIER = f"It takes (params, panel) to (dates,) or (dates, maturities). {_PANEL}"
_OWN_LAW = (
    "log_density takes (process, params, errors, panel) to a term for each date, and draw takes "
    f"(key, process, params, known, panel) to errors. {_PANEL} To change what the yields measure, "
    "as by a spread, give the model a jt.Observable instead."
)


class Recursion(NamedTuple):
    """error = carried * (the error before) + size * shock, with a row for each maturity."""

    carried: Array
    size: Array
    # These are taken before a recursion is spread over the dates, where they would cost far more.
    inverse_size: Array
    log_size: Array

    @classmethod
    def of(cls, scale: Table, correlation: Table) -> Self:
        """The one under which errors with this correlation keep this scale."""
        size = scale * jnp.sqrt(1 - correlation**2)
        return cls(correlation, size, 1 / size, fast_log(size))

    def afresh_unless(self, follows: Shaped[Array, "..."], scale: Table) -> Self:
        """With the stationary law for each error that follows no other."""
        fresh = self.of(scale, np.zeros((1, 1)))
        return jax.tree.map(lambda own, first: jnp.where(follows, own, first), self, fresh)

    def error(self, shock: Elements, before: Elements) -> Elements:
        """The error that a shock leads to."""
        return self.carried * before + self.size * shock

    def shock(self, error: Elements, before: Elements) -> Elements:
        """The shock behind an error."""
        return (error - self.carried * before) * self.inverse_size


class Measurement(Part):
    """The law of the errors, by default independent and normal. Subclass it.

    From one date on which a maturity is seen to the next, its error over its `multiplier` follows

        error = c (last error) + scale sqrt(1 - c^2) shock.

    Override `autocorrelation` for c, `scale` and `multiplier` for the size, or `shock_logpdf` and
    `draw_shocks` for the shocks' law, and list any new parameters in `parameters`. Proposals are
    guided by the same errors with normal shocks. Only the exact density enters a posterior.

    Args:
        noise: `"common"`, `"per_maturity"`, or a group label for each maturity, shortest first.
            The label None declares a maturity free of error.

    Attributes:
        covariates: the names of the panel's series that a subclass reads.
        reads_dates: whether it reads the panel's `days`.
    """

    noise: NoiseStructure = eqx.field(static=True)

    covariates: ClassVar[tuple[str, ...]] = ()
    reads_dates: ClassVar[bool] = False
    # The arguments of a model that choose it.
    errors: ClassVar[str] = "independent"
    tails: ClassVar[str] = "normal"

    # Whether an error goes on from the last one seen, even if that was not on the date before.
    bridges_gaps: ClassVar[bool] = True

    has_constant_scale: ClassVar[bool] = True
    is_uncorrelated: ClassVar[bool] = True
    has_normal_shocks: ClassVar[bool] = True
    draws_normal_shocks: ClassVar[bool] = True
    follows_recursion: ClassVar[bool] = True
    draws_by_recursion: ClassVar[bool] = True
    rests_on: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "has_constant_scale": ("multiplier",),
        "is_uncorrelated": ("autocorrelation",),
        "has_normal_shocks": ("shock_logpdf",),
        "draws_normal_shocks": ("draw_shocks",),
        "follows_recursion": ("log_density",),
        "draws_by_recursion": ("draw",),
    }

    def __init__(self, noise: str | Sequence[object] = "common") -> None:
        self.noise = as_noise_structure(noise)

    def __check_init__(self) -> None:
        name, mismatch = type(self).__name__, "so its density and its draws would disagree"
        if self.has_normal_shocks != self.draws_normal_shocks:
            raise InputError(
                f"{name} overrides only one of shock_logpdf and draw_shocks, {mismatch}; override "
                "both."
            )
        if self.follows_recursion != self.draws_by_recursion:
            raise InputError(
                f"{name} overrides only one of log_density and draw, {mismatch}; override both. "
                f"{_OWN_LAW}"
            )
        if isinstance(self.covariates, str):
            raise InputError(f"{name}.covariates must list names, as in ({self.covariates!r},).")

    def parameters(self, maturities: int) -> tuple[Parameter, ...]:
        """Its parameters, for a panel with this many maturities."""
        shape = noise_shape(self.noise, maturities)
        # A search that starts with ample noise feels the broad shape of the likelihood first.
        prior, start = LogNormal(math.log(2e-3), 1.5), LogNormal(math.log(4e-3), 0.2)
        return () if shape == (0,) else (Parameter("noise", shape, prior, low=0.0, start=start),)

    def scale(self, process: Process, params: Params, maturities: ByMaturity) -> ByMaturity:
        """The size of each maturity's errors: their standard deviation, if they are normal."""
        return self.by_maturity(params.values.get("noise", ()), len(maturities))

    def multiplier(self, params: Params, panel: Panel) -> Elements:
        """What multiplies each date's errors, (dates,) or (dates, maturities), and is positive.

        A date's may depend on its own `panel.days`, and on its own values in `panel.series`.
        """
        return np.ones(len(panel.yields))

    def autocorrelation(self, params: Params, years: Errors) -> Errors:
        """The correlation of two errors that are `years` apart, with a row for each maturity."""
        return jnp.zeros_like(years)

    def shock_logpdf(self, params: Params, shocks: Errors) -> Errors:
        """The log density of each shock."""
        return -(shocks**2 + math.log(math.tau)) / 2

    def draw_shocks(self, key: Key, params: Params, shape: tuple[int, ...]) -> Elements:
        """Independent shocks."""
        return jax.random.normal(key, shape)

    def shock_variance(self, params: Params) -> Elements:
        """The variance of a shock, by which moving volatility judges their sizes."""
        return 1.0

    def log_density(
        self, process: Process, params: Params, errors: ErrorTable, panel: Panel
    ) -> ByDate:
        """For each date, the log density of its errors, given at most those of the date before.

        An error is 0 where the panel's yield is NaN. A date with no yield is left out for you.
        """
        return self._recursion_terms(process, params, Observations.of(panel), errors.T)

    def draw(
        self, key: Key, process: Process, params: Params, known: ErrorTable, panel: Panel
    ) -> ErrorTable:
        """Errors on all of a panel's dates, which go on from any that are not NaN in `known`."""
        scale, multiplier = self.scales(process, params, panel.maturities), self._on(params, panel)
        shocks = self.draw_shocks(key, params, known.shape).T
        if self.is_uncorrelated:
            return (multiplier * scale * shocks).T

        def step(before: ByMaturity, inputs: tuple) -> tuple[ByMaturity, ByMaturity]:
            recursion, shock, given = inputs
            return (jnp.where(jnp.isnan(given), recursion.error(shock, before), given),) * 2

        inputs = self.successive(params, scale, panel.dt, len(known)), shocks, known.T / multiplier
        return (multiplier * scan_dates(step, jnp.zeros(len(scale)), inputs)).T

    @property
    def is_normal(self) -> bool:
        """Whether the errors are normal, so that Gaussian factors can integrate out."""
        return self.has_normal_shocks and self.follows_recursion

    @property
    def is_independent(self) -> bool:
        """Whether each date's errors are independent of the others'."""
        return self.is_uncorrelated and self.follows_recursion

    @property
    def error_free(self) -> tuple[int, ...]:
        """The positions of the maturities that have no error, and so reveal the factors."""
        groups = self.noise if isinstance(self.noise, tuple) else ()
        return tuple(position for position, group in enumerate(groups) if group is None)

    @property
    def has_errors(self) -> bool:
        """Whether any maturity has an error."""
        return noise_shape(self.noise, 1) != (0,)

    def check(self, panel: Panel) -> None:
        """Refuse a panel that lacks the dates or the covariates that the hooks read."""
        if self.reads_dates and panel.days is None:
            raise InputError(
                f"{type(self).__name__} reads dates; give the panel some, with dates=."
            )
        for name in self.covariates:
            panel._require_series(name)
            if is_traced(panel) or isinstance(panel, Template):
                continue
            is_lacking = np.isnan(panel.series[name]) & ~np.isnan(panel.yields).all(1)
            if is_lacking.any():
                raise InputError(
                    f"The covariate {name!r} is missing on {is_lacking.sum()} dates that have "
                    f"yields, first in row {is_lacking.argmax()}; fill it in, or drop those dates."
                )

    def cautions(self, process: Process, centre: Params, years: float) -> Iterator[Warning]:
        """What convergence cannot vouch for, at these values and with so many years of data."""
        yield from ()

    def scales(self, process: Process, params: Params, maturities: ByMaturity) -> Table:
        """`scale`, checked, as a column."""
        with calling_hook(self, "scale", _SCALE):
            sizes = jnp.broadcast_to(self.scale(process, params, maturities), len(maturities))
        return sizes[:, None]

    def multipliers(self, params: Params, data: Observations) -> Elements:
        """`multiplier` with dates last, and 1 where nothing is seen."""
        if self.has_constant_scale:
            return 1.0
        return jnp.where(data.seen > 0, self._on(params, self.as_panel(data)), 1.0)

    def recursion(self, params: Params, scale: Table, years: Elements) -> Recursion:
        """That of errors which are `years` apart. Those may differ by date and by maturity."""
        years = jnp.broadcast_to(years, jnp.broadcast_shapes(scale.shape, jnp.shape(years)))
        return Recursion.of(scale, self.autocorrelation(params, years))

    def successive(self, params: Params, scale: Table, dt: Elements, dates: int) -> Recursion:
        """The recursion into each date from the one before, which is afresh on the first."""
        years = jnp.append(1.0, dt) if jnp.ndim(dt) else dt
        return self.recursion(params, scale, years).afresh_unless(np.arange(dates) > 0, scale)

    def by_date(self, params: Params, scale: Table, data: Observations) -> Recursion:
        """`successive` on these data. Unless it `bridges_gaps`, it is afresh after each gap too."""
        steps = self.successive(params, scale, data.dt, data.dates)
        if self.bridges_gaps:
            return steps
        return steps.afresh_unless(
            lagged(jnp.broadcast_to(data.seen, data.yields.shape)) > 0, scale
        )

    def across_gaps(
        self, params: Params, scale: Table, data: Observations
    ) -> tuple[Recursion, Shaped[Array, "_ dates"]]:
        """The recursion into each date from the last on which its maturity was seen; and that."""
        last, years = last_seen(data.seen, data)
        if not self.bridges_gaps:
            return self.by_date(params, scale, data), last
        return self.recursion(params, scale, years).afresh_unless(last >= 0, scale), last

    def shocks(
        self, process: Process, params: Params, data: Observations, errors: Errors, size: Elements
    ) -> tuple[Errors, Table, Table]:
        """The shocks behind some errors, the logs of what multiplies them, and which ones count.

        Each date's shocks have been multiplied by `size`, as moving volatility does.
        """
        scale, seen = self.scales(process, params, data.maturities), data.seen
        if self.error_free:
            noisy = np.isin(np.arange(len(errors)), self.error_free, invert=True)[:, None]
            seen, scale = seen * noisy, jnp.where(noisy, scale, 1.0)
        multiplier = self.multipliers(params, data)
        errors, log_multiplier = errors / multiplier, jnp.log(multiplier * size)
        if self.is_uncorrelated:
            return errors / scale / size, jnp.log(scale) + log_multiplier, seen
        if data.complete or not self.bridges_gaps:
            steps, before = self.by_date(params, scale, data), lagged(errors)
        else:
            steps, last = self.across_gaps(params, scale, data)
            before = jnp.take_along_axis(errors, last, axis=1)
        return steps.shock(errors, before) / size, steps.log_size + log_multiplier, seen

    def date_terms(
        self,
        process: Process,
        params: Params,
        data: Observations,
        errors: Errors,
        size: Elements = 1.0,
    ) -> ByDate:
        """`log_density` for errors with dates last. It is 0 on a date with no yield."""
        if self.follows_recursion:
            return self._recursion_terms(process, params, data, errors, size)
        errors, panel = jnp.where(data.seen > 0, errors, 0.0).T, self.as_panel(data)
        with calling_hook(self, "log_density", _OWN_LAW):
            terms = jnp.reshape(self.log_density(process, params, errors, panel), data.dates)
        return jnp.where(data.seen.any(0), terms, 0.0)

    def draw_errors(
        self, key: Key, process: Process, params: Params, known: ErrorTable, panel: Panel
    ) -> ErrorTable:
        """`draw`, checked, on a panel that may hold more than the hooks have asked for."""
        with calling_hook(self, "draw", _OWN_LAW):
            drawn = self.draw(key, process, params, known, self._shown(panel))
            return jnp.broadcast_to(drawn, known.shape)

    def _recursion_terms(
        self,
        process: Process,
        params: Params,
        data: Observations,
        errors: Errors,
        size: Elements = 1.0,
    ) -> ByDate:
        shocks, log_size, seen = self.shocks(process, params, data, errors, size)
        return jnp.sum(seen * (self.shock_logpdf(params, shocks) - log_size), axis=0)

    def _on(self, params: Params, panel: Panel) -> Errors:
        with calling_hook(self, "multiplier", _MULTIPLIER):
            found = jnp.reshape(self.multiplier(params, panel), (len(panel.yields), -1))
            return jnp.broadcast_to(found, panel.yields.shape).T

    def _shown(self, panel: Panel) -> Panel:
        """As much of a panel as the hooks have asked for."""
        series = {name: panel.series[name] for name in self.covariates}
        return panel._with(series=series, _days=panel._days if self.reads_dates else None)

    def as_panel(self, data: Observations) -> Panel:
        """What a hook is shown. On a date with no yield, a covariate's mean stands in for it."""
        series = {n: jnp.where(data.seen.any(0), x, jnp.nanmean(x)) for n, x in data.series.items()}
        return self._shown(data._replace(series=series).as_panel())

    def by_maturity(self, by_group: Numbers, maturities: int) -> ByMaturity:
        """A value for each noise group as one for each maturity; 0 where there is no error."""
        noise = jnp.asarray(by_group, dtype=float)
        stated = len(self.noise) if isinstance(self.noise, tuple) else noise.size
        if self.noise != "common" and stated != maturities:
            raise InputError(
                f"noise is set for {stated} maturities but there are {maturities}; give one "
                "entry per maturity, shortest first."
            )
        if isinstance(self.noise, tuple):
            groups = [len(noise) if group is None else group for group in self.noise]
            return jnp.append(noise, 0.0)[np.array(groups)]
        return jnp.broadcast_to(noise, (maturities,))
