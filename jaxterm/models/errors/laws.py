"""The error laws that `errors=` and `tails=` choose, and those of further series."""

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.checks import require_choice
from jaxterm.errors import IdentificationWarning, InputError
from jaxterm.models.distributions import LogNormal, Normal, Uniform
from jaxterm.models.errors.measurement import Errors, Measurement
from jaxterm.models.errors.noise import noise_shape
from jaxterm.models.parameters import Parameter, Params
from jaxterm.models.part import require_part
from jaxterm.models.processes.process import Process
from jaxterm.shapes import ByMaturity, Elements, Key
from jaxterm.special.elementary import fast_log1p, log_gamma_half_step

# The default prior's limit. Errors that never revert set the factors' levels free. On real yields,
# square-root factors then rise by tens of points to fit the volatility, and the errors cancel them.
MOST_PERSISTENCE = 0.98
# A persistence above the first presses on that limit, and degrees of freedom below the second on 2.
_LASTING, _WILD_DEGREES = MOST_PERSISTENCE - 0.005, 2.2
# Errors that revert fewer times than this in a sample cannot be told from factors.
_FEWEST_REVERSIONS = 5.0
# A macro series counts as seen to a tenth of a basis point, which keeps its precision finite.
_MACRO_NOISE = 1e-5


def lasting_share(monthly: Elements, years: Elements) -> Elements:
    """The correlation over some years of errors that have this one over a month."""
    return jnp.exp(12 * years * jnp.log(jnp.maximum(monthly, np.finfo(float).tiny)))


class Persistent(Measurement):
    """Ornstein-Uhlenbeck errors, whose correlation over s years is `persistence ** (12 s)`."""

    errors: ClassVar[str] = "persistent"

    def parameters(self, maturities: int) -> tuple[Parameter, ...]:
        shape = () if self.errors == "persistent" else noise_shape(self.noise, maturities)
        prior, start = Uniform(0.0, MOST_PERSISTENCE), Uniform(0.4, 0.8)
        own = Parameter("persistence", shape, prior, 0.0, 1.0, start=start, reaches_low=True)
        return (*super().parameters(maturities), own)

    def autocorrelation(self, params: Params, years: Errors) -> Errors:
        monthly = params.persistence
        if np.ndim(monthly):
            monthly = self.by_maturity(monthly, len(years))[:, None]
        return lasting_share(monthly, years)

    def cautions(self, process: Process, centre: Params, years: float) -> Iterator[Warning]:
        monthly = min(float(np.max(centre.persistence)), np.nextafter(1, 0))
        if monthly > _LASTING or monthly ** (12 * years) > np.exp(-_FEWEST_REVERSIONS):
            yield IdentificationWarning(
                f"The errors hardly revert (half-life {np.log(0.5) / np.log(monthly) / 12:.2g} "
                f"years, in {years:.3g} years of data), so they act as further factors, and the "
                "model's curve and premia may lie far from the yields. Try jt.Gaussian, whose "
                "factors need not stay positive, or more data. The default prior stops at "
                f"{MOST_PERSISTENCE:g}."
            )


class PersistentByGroup(Persistent):
    """Ornstein-Uhlenbeck errors with a persistence for each noise group."""

    errors: ClassVar[str] = "persistent_by_group"


class Student(Measurement):
    """Shocks with Student's t law, of unit scale and `degrees` degrees of freedom."""

    tails: ClassVar[str] = "student"

    def parameters(self, maturities: int) -> tuple[Parameter, ...]:
        # Above 2 the errors have a variance. Beyond about 50 they cannot be told from normal.
        prior, start = Normal(5.0, 25.0, low=2.0), Uniform(6.0, 12.0)
        return (*super().parameters(maturities), Parameter("degrees", (), prior, 0.0, start=start))

    def shock_logpdf(self, params: Params, shocks: Errors) -> Errors:
        nu = params.degrees
        constant = log_gamma_half_step(nu / 2) - math.log(math.tau) / 2
        return constant - (nu + 1) / 2 * fast_log1p(shocks**2 * (1 / nu))

    def draw_shocks(self, key: Key, params: Params, shape: tuple[int, ...]) -> Elements:
        # Bailey's (1994) polar form, which needs no gamma draw.
        radius, turn = jax.random.uniform(key, (2, *shape))
        square = params.degrees * jnp.expm1(-2 / params.degrees * jnp.log1p(-radius))
        return jnp.sqrt(square) * jnp.cos(math.tau * turn)

    def shock_variance(self, params: Params) -> Elements:
        degrees = jnp.maximum(params.degrees, _WILD_DEGREES)
        return degrees / (degrees - 2)

    def cautions(self, process: Process, centre: Params, years: float) -> Iterator[Warning]:
        yield from super().cautions(process, centre, years)
        if process.factors > 1 and centre.degrees < _WILD_DEGREES:
            yield IdentificationWarning(
                f"The errors are very heavy-tailed ({float(centre.degrees):.2f} degrees of "
                "freedom). A date that the model misses widely may then be fitted at the short end "
                "or at the long end, and a fit can keep to one of the two. Check that another key "
                "agrees."
            )


class PersistentStudent(Student, Persistent):
    """Persistent errors with Student's shocks."""


class PersistentByGroupStudent(Student, PersistentByGroup):
    """Errors with Student's shocks, and a persistence for each noise group."""


class SeriesErrors(Measurement):
    """Independent normal errors of the series `names`, which are among a model's `series`.

    All of those take their shocks from one table, so that a study's key keeps its panel.
    """

    rows: tuple[int, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)
    are_factors: bool = eqx.field(static=True)  # and so have errors that are too small to matter
    draws_normal_shocks: ClassVar[bool] = True

    def __init__(self, names: Sequence[str], series: Sequence[str], are_factors: bool) -> None:
        self.noise, self.are_factors = "per_maturity", are_factors
        self.rows, self.count = tuple(map(series.index, names)), len(series)

    def parameters(self, maturities: int) -> tuple[Parameter, ...]:
        if self.are_factors:
            return ()
        prior, start = LogNormal(math.log(3e-3), 1.0), LogNormal(math.log(8e-3), 0.2)
        return (Parameter("survey_noise", (len(self.rows),), prior, 0.0, start=start),)

    def scale(self, process: Process, params: Params, maturities: ByMaturity) -> ByMaturity:
        return np.full(len(self.rows), _MACRO_NOISE) if self.are_factors else params.survey_noise

    def draw_shocks(self, key: Key, params: Params, shape: tuple[int, ...]) -> Elements:
        return jax.random.normal(key, (self.count, shape[0]))[np.array(self.rows)].T


# For each kind of errors, the measurements with normal and with Student's tails.
ERRORS = {
    "independent": (Measurement, Student),
    "persistent": (Persistent, PersistentStudent),
    "persistent_by_group": (PersistentByGroup, PersistentByGroupStudent),
}
TAILS = ("normal", "student")


def as_measurement(
    measurement: Measurement | None, noise: str | Sequence[object], errors: object, tails: object
) -> Measurement:
    """The measurement that a model's arguments ask for; for `"auto"`, the simplest."""
    errors = require_choice(errors, "errors", ("auto", *ERRORS))
    kinds: tuple[type[Measurement], ...] = ERRORS["independent" if errors == "auto" else errors]
    chosen = kinds[TAILS.index(require_choice(tails, "tails", TAILS))](noise)
    if type(chosen) is not Measurement:
        if measurement is not None:
            raise InputError("errors= and tails= choose the measurement; drop them, or your own.")
        if not chosen.has_errors:
            raise InputError("No maturity has an error; drop errors= and tails=.")
    if measurement is None:
        return chosen
    require_part(measurement, Measurement, "measurement")
    if chosen.noise not in {"common", measurement.noise}:
        raise InputError(
            "A measurement has its own noise groups; give noise= to it, not the model."
        )
    return measurement
