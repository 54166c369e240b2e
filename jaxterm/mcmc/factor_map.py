"""What every map from standard normal noise to the factors has in common.

A map is triangular, and its Jacobian is exact. So the target is exact however rough the
approximation behind the map is; a rough one only costs speed (Parno and Marzouk, 2018).
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxterm.models import Measured, Model, Observations, Params
from jaxterm.models.measurement import shock_weights
from jaxterm.models.paths import step_logpdfs
from jaxterm.shapes import Array, ByDate, Elements, LogPath, Path, Scalar, Table, Vector

Settled = Bool[Array, "factors dates"]
# The slopes of a regression of the factors on the parameter vector.
Lean = Float[Array, "parameters factors dates"]


class Image(NamedTuple):
    """The factors to which a map takes some noise."""

    level: Path  # x
    log_level: LogPath
    coordinate: Path  # the t of `to_positive`
    scaled_coordinate: Path  # t in the units of x, which it equals far from zero
    slope: Path  # dx/d(scaled coordinate): 1 far from zero, 0 when resting there


class Reference(NamedTuple):
    """The posterior means round which a map is built: those of `Image`, and two more."""

    level: Path
    coordinate: Path
    scaled_coordinate: Path
    slope: Path
    slope_squared: Path
    level_squared: Path

    @classmethod
    def of(cls, images: Image, mean: Callable[[Elements], Elements]) -> Self:
        """From a batch of images, and what takes the mean over it."""
        return cls(*map(mean, (images.level, *images[2:], images.slope**2, images.level**2)))


class Given(NamedTuple):
    """What a map conditions on."""

    model: Model
    params: Params
    data: Observations
    measured: Measured

    @classmethod
    def of(cls, model: Model, params: Params, data: Observations) -> Self:
        """With what the yields say at these parameters."""
        return cls(model, params, data, model.measure(params, data))

    def date_terms(self, level: Path, log_level: LogPath) -> ByDate:
        """The log density of each date's yields and of the step into it, less a constant."""
        return self.measured.date_terms(level) + step_logpdfs(*self[:3], level, log_level)

    def weights_at(self, level: Path) -> Table | None:
        """The `Observations.weights` that suit these factors."""
        return shock_weights(*self[:3], level)


class FactorMap(eqx.Module):
    """A bijection from noise to factors, for each value of the parameters."""

    # The length of trajectories, as a share of the usual, once leaps move the parameters freely.
    reach_with_leaps: ClassVar[float] = 1.0

    @classmethod
    @abc.abstractmethod
    def build(cls, given: Given, reference: Reference, settled: Settled) -> Self:
        """The map round a reference, which is the posterior mean where `settled`, else a guess."""

    @abc.abstractmethod
    def forward(self, given: Given, noise: Path) -> tuple[Image, Scalar]:
        """The factors, and the log Jacobian of their logs or levels, less its constant part."""

    @abc.abstractmethod
    def inverse(self, given: Given, level: Path, log_level: LogPath) -> Path:
        """The noise that `forward` takes to these factors."""

    def leaning(self, model: Model, centre: Vector, lean: Lean) -> Self:
        """With a reference that moves as the vector leaves `centre`, if that would help."""
        return self

    def at(self, vector: Vector) -> Self:
        """With the reference for this vector."""
        return self

    def given(self, model: Model, params: Params, data: Observations) -> Given:
        """The argument of `forward` and `inverse`."""
        return Given.of(model, params, data)

    def leaping_step(self, usual: float) -> float:
        """Chains whose steps are shorter than this gain by leaps."""
        return usual

    def constant_log_jacobian(self) -> Scalar:
        """The part of the log Jacobian that no position changes."""
        return jnp.zeros(())
