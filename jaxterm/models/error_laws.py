"""The measurements that `errors=` and `tails=` choose."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.checks import require_choice
from jaxterm.errors import InputError
from jaxterm.models.distributions import Normal, Uniform
from jaxterm.models.measurement import Errors, Measurement
from jaxterm.models.noise import noise_shape
from jaxterm.models.parameters import Parameter, Params
from jaxterm.shapes import Elements, Key
from jaxterm.special.elementary import fast_log1p, log_gamma_half_step

# The default prior's limit. Errors that never revert set the factors' levels free. On real yields,
# square-root factors then rise by tens of points to fit the volatility, and the errors cancel them.
MOST_PERSISTENCE = 0.98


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
            monthly = self._by_maturity(monthly, len(years))[:, None]
        return jnp.exp(12 * years * jnp.log(jnp.maximum(monthly, np.finfo(float).tiny)))


class PersistentByGroup(Persistent):
    """With a persistence for each noise group."""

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


class PersistentStudent(Student, Persistent):
    """Both."""


class PersistentByGroupStudent(Student, PersistentByGroup):
    """Both, with a persistence for each noise group."""


# For each kind of errors, the measurements with normal and with Student's tails.
ERRORS = {
    "independent": (Measurement, Student),
    "persistent": (Persistent, PersistentStudent),
    "persistent_by_group": (PersistentByGroup, PersistentByGroupStudent),
}
TAILS = ("normal", "student")


def as_measurement(
    measurement: object, noise: str | Sequence[object], errors: object, tails: object
) -> Measurement:
    """The measurement that a model's arguments ask for."""
    kinds: tuple[type[Measurement], ...] = ERRORS[require_choice(errors, "errors", ERRORS)]
    chosen = kinds[TAILS.index(require_choice(tails, "tails", TAILS))](noise)
    if type(chosen) is not Measurement:
        if measurement is not None:
            raise InputError("errors= and tails= choose the measurement; drop them, or your own.")
        if noise_shape(chosen.noise, 1) == (0,):
            raise InputError("No maturity has an error; drop errors= and tails=.")
    if measurement is None:
        return chosen
    if not isinstance(measurement, Measurement) or jax.tree.leaves(measurement):
        raise InputError(
            f"measurement must be a jt.Measurement whose fields are static, not {measurement!r}."
        )
    if chosen.noise not in {"common", measurement.noise}:
        raise InputError(
            "A measurement has its own noise groups; give noise= to it, not the model."
        )
    return measurement
