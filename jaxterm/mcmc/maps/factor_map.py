"""What every map from standard normal noise to the factors has in common.

A map is triangular, and its Jacobian is exact. So the target is exact however rough the
approximation behind the map is; a rough one only costs speed (Parno and Marzouk, 2018).
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxterm.models import (
    Dynamics,
    InformationForm,
    Model,
    Observations,
    Params,
    dynamics_by_date,
    is_bounded,
)
from jaxterm.models.paths import step_logpdfs
from jaxterm.shapes import Array, ByDate, Elements, LogPath, Path, Scalar, Table, Vector
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged

IsMean = Bool[Array, "factors dates"]
# The slopes of a regression of the factors on the parameter vector.
Regression = Float[Array, "parameters factors dates"]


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
        level, _, coordinate, scaled, slope = images
        return cls(*map(mean, (level, coordinate, scaled, slope, slope**2, level**2)))


class Given(NamedTuple):
    """What a map conditions on."""

    model: Model
    params: Params
    data: Observations
    measured: InformationForm

    @classmethod
    def of(cls, model: Model, params: Params, data: Observations) -> Self:
        """With what the yields say at these parameters."""
        return cls(model, params, data, model.measure(params, data))

    def date_terms(self, level: Path, log_level: LogPath) -> ByDate:
        """The log density of each date's yields and of the step into it, less a constant."""
        steps = step_logpdfs(self.model, self.params, self.data, level, log_level)
        return self.measured.date_terms(level) + steps

    def weights_at(self, level: Path) -> Table | None:
        """The `Observations.weights` that suit these factors."""
        return self.model.residuals(self.params, self.data)[0].weights(level)


class FactorMap(eqx.Module):
    """A bijection from noise to factors, for each value of the parameters."""

    level: Path  # the reference path, at which observables that are not linear take their tangent
    weights: Array | None = eqx.field(default=None, kw_only=True)  # as in `Observations`
    # The length of trajectories over the usual, once independence steps move the parameters freely.
    length_with_proposal: ClassVar[float] = 1.0

    @classmethod
    @abc.abstractmethod
    def build(cls, given: Given, reference: Reference, is_mean: IsMean) -> Self:
        """The map round a reference, which is the posterior mean where `is_mean`, or a guess."""

    @abc.abstractmethod
    def forward(self, given: Given, noise: Path) -> tuple[Image, Scalar]:
        """The factors, and the log Jacobian of their logs or levels, less its constant part."""

    @abc.abstractmethod
    def inverse(self, given: Given, level: Path, log_level: LogPath) -> Path:
        """The noise that `forward` takes to these factors."""

    def following(self, model: Model, centre: Vector, coefficients: Regression) -> Self:
        """With a reference that moves as the vector leaves `centre`, if that would help."""
        return self

    def at(self, vector: Vector) -> Self:
        """With the reference for this vector."""
        return self

    def given(self, model: Model, params: Params, data: Observations) -> Given:
        """The argument of `forward` and `inverse`."""
        return Given.of(model, params, data._replace(around=self.level, weights=self.weights))

    def slow_step(self, usual: float) -> float:
        """Chains whose steps are shorter than this gain by independence steps."""
        return usual

    def constant_log_jacobian(self) -> Scalar:
        """The part of the log Jacobian that no position changes."""
        return jnp.zeros(())


class NormalPath(NamedTuple):
    """The normal approximation of the factors at a reference path."""

    block: Array  # (K, K, T), the precision within each date
    link: sm.Matrix  # minus the precision between each date and the one before
    gradient: Array  # (K, T), of the log density


def approximate_path(given: Given, level: Path, widened: bool = True) -> NormalPath:
    """The approximation at `level`. Unless `widened`, steps have their own variances."""
    model, params, data, measured = given
    dynamics = dynamics_by_date(model.without_euler(), params, data)
    covariance = dynamics.covariance(lagged(level))
    if widened and model.square_root_factors:
        # From zero a step has an exponential tail, far wider than its variance suggests.
        tail = jnp.where(is_bounded(model), 2 * dynamics.step_from_zero() ** 2, 0.0)
        covariance = sm.add(covariance, sm.Diagonal(tail))
    return path_with_covariance(dynamics, covariance, measured, level)


def path_with_covariance(
    dynamics: Dynamics, covariance: sm.Matrix, measured: InformationForm, level: Path
) -> NormalPath:
    """The approximation at `level`, for steps with this covariance."""
    precision, _ = sm.invert(covariance)
    backward = sm.transpose(dynamics.matrix)
    link = sm.matmul(precision, dynamics.matrix)
    surprise = sm.matvec(precision, level - dynamics.mean(lagged(level)))
    from_next = jax.tree.map(lambda x: lagged(x, -1), sm.matmul(backward, link))
    fit = measured.score - sm.matvec(measured.precision, level)
    if measured.link is not None:
        fit += sm.matvec(measured.link, lagged(level))
        fit += lagged(sm.matvec(sm.transpose(measured.link), level), -1)
        link = sm.add(link, measured.link)
    return NormalPath(
        sm.add(measured.precision, sm.add(precision, from_next)),
        link,
        fit - surprise + lagged(sm.matvec(backward, surprise), -1),
    )
