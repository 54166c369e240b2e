"""Priors that involve several parameters, listed under `"joint"` beside the single ones.

Those built in come from the paper on affine models close to a unit root (equations 18 and 19). In
it nu is exp(-kappa dt), the autoregressive matrix of the factors over one step.
"""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxterm.data.panel import as_maturities
from jaxterm.errors import InputError
from jaxterm.models.diffusion_model import DiffusionModel
from jaxterm.models.distributions import finite
from jaxterm.models.parameters import Params
from jaxterm.models.processes.step_laws import normal_logpdf
from jaxterm.shapes import Array, Elements, Key, Line, Named, Numbers, Scalar, Table
from jaxterm.special import small_matrix as sm


class JointPrior(eqx.Module):
    """A weight between 0 and 1 that multiplies the other priors. Subclass it to add your own."""

    # Whether relabelling the factors leaves it as it is.
    exchangeable: ClassVar[bool] = False

    @abc.abstractmethod
    def log_density(self, model: DiffusionModel, params: Params) -> Scalar:
        """The log of the weight, a scalar of at most 0."""

    def floor(
        self, model: DiffusionModel, name: str, role: str | None, earlier: Named
    ) -> Elements | None:
        """A parameter's value below which the weight is zero, so that no sampler goes there."""
        return None


def _number(value: Numbers, name: str, low: float = 0.0, high: float = math.inf) -> Any:
    value = finite(value, name)
    if value.ndim or not low < value < high:
        raise InputError(
            f"The prior's {name} is {value}; it must be one number inside ({low:g}, {high:g})."
        )
    return value


def _log_indicator(holds: Bool[Array, "..."]) -> Scalar:
    return jnp.where(jnp.all(holds), 0.0, -jnp.inf)


class Shrinkage(JointPrior):
    """No mass where an eigenvalue of nu exceeds `highest`: speeds above -log(highest) / dt."""

    exchangeable: ClassVar[bool] = True
    highest: Array
    dt: Array

    def __init__(self, highest: Numbers, dt: Numbers) -> None:
        self.highest, self.dt = _number(highest, "highest", high=1.0), _number(dt, "dt")

    @property
    def _slowest(self) -> Scalar:
        return -jnp.log(self.highest) / self.dt

    def log_density(self, model: DiffusionModel, params: Params) -> Scalar:
        return _log_indicator(model.diffusion(params, "physical").speeds() >= self._slowest)

    def floor(
        self, model: DiffusionModel, name: str, role: str | None, earlier: Named
    ) -> Elements | None:
        return self._slowest if role == "speed" else None


class EigenvaluePenalty(JointPrior):
    """Each eigenvalue e of nu = exp(-kappa dt) has weight 1 between `lowest` and `highest`.

    Above, the weight is ((1 - e) / (1 - highest))^power. Below, it is (e / lowest)^p, with p such
    that lowest^p = (1 - highest)^power.
    """

    exchangeable: ClassVar[bool] = True
    highest: Array
    dt: Array
    power: Array
    lowest: Array

    def __init__(
        self, highest: Numbers, dt: Numbers, power: Numbers = 2.0, lowest: Numbers = 0.0
    ) -> None:
        self.highest, self.dt = _number(highest, "highest", high=1.0), _number(dt, "dt")
        self.power = _number(power, "power")
        zero = np.array_equal(lowest, 0)
        self.lowest = (
            finite(0.0, "lowest") if zero else _number(lowest, "lowest", high=float(self.highest))
        )

    def log_density(self, model: DiffusionModel, params: Params) -> Scalar:
        log_eigenvalues = -model.diffusion(params, "physical").speeds() * self.dt
        log_gap = jnp.log1p(-self.highest)
        above = jnp.log(-jnp.expm1(log_eigenvalues)) - log_gap
        below = log_gap * (log_eigenvalues / jnp.log(self.lowest) - 1)
        return self.power * jnp.sum(jnp.minimum(above, 0.0) + jnp.minimum(below, 0.0))


class Feller(JointPrior):
    """No mass where a square-root factor can reach zero, under either measure."""

    exchangeable: ClassVar[bool] = True

    def log_density(self, model: DiffusionModel, params: Params) -> Scalar:
        shapes = [
            model.diffusion(params, measure).square_root(model.square_root_factors).shape
            for measure in ("physical", "pricing")
        ]
        return _log_indicator(jnp.stack(shapes) >= 1)

    def floor(
        self, model: DiffusionModel, name: str, role: str | None, earlier: Named
    ) -> Elements | None:
        return model.feller_floor(name, earlier)


class Rank(JointPrior):
    """The weight min(1, det(B'B) / threshold)^power, where B holds the yields' slopes.

    It falls to zero where two factors move the curve alike, so that one of them is redundant.
    """

    exchangeable: ClassVar[bool] = True
    maturities: Array
    threshold: Array
    power: Array

    def __init__(
        self, maturities: Numbers, threshold: Numbers = 1e-10, power: Numbers = 1.0
    ) -> None:
        self.maturities = as_maturities(maturities)
        self.threshold, self.power = _number(threshold, "threshold"), _number(power, "power")

    def log_density(self, model: DiffusionModel, params: Params) -> Scalar:
        slope = model.loadings(params, self.maturities).slope
        log_det = sm.invert(slope.T @ slope)[1]
        log_ratio = jnp.where(jnp.isnan(log_det), -jnp.inf, log_det - jnp.log(self.threshold))
        return self.power * jnp.minimum(log_ratio, 0.0)


class SchotmanVanDijk(JointPrior):
    """theta ~ N(mean, scale (I - nu)^-1 C (I - nu)^-T), given the other parameters.

    It is a density, and takes the place of theta's own prior; a square-root factor's theta stays
    positive. C is the factors' covariance per year, with each square-root factor at `level`. The
    default of 1% gives the paper's prior, which is stated in percent.
    """

    exchangeable: ClassVar[bool] = True
    dt: Array
    scale: Array
    mean: Array
    level: Array

    def __init__(
        self, dt: Numbers, scale: Numbers = 1000.0, mean: Numbers = 0.0, level: Numbers = 0.01
    ) -> None:
        self.dt, self.scale = _number(dt, "dt"), _number(scale, "scale")
        self.mean, self.level = _number(mean, "mean", -math.inf), _number(level, "level")

    def log_density(self, model: DiffusionModel, params: Params) -> Scalar:
        levels = model.levels(params)
        return normal_logpdf(levels - self.mean, self._covariance(model, params, len(levels)))

    def draw(self, key: Key, model: DiffusionModel, params: Params) -> Line:
        """The level parameters, in one vector, given the others."""
        count = len(model.levels(params))
        root = sm.cholesky(self._covariance(model, params, count))
        return self.mean + sm.matvec(root, jax.random.normal(key, (count,)))

    def _covariance(self, model: DiffusionModel, params: Params, count: int) -> Table:
        """That of the first `count` factors' means; the model holds any others at zero."""
        process = model.diffusion(params, "physical").coefficients(model.square_root_factors)
        gap = np.eye(model.factors) - sm.dense(process.moments(self.dt).matrix)
        rate = process.covariance_rate(jnp.full(model.factors, self.level))
        return self.scale * sm.dense(sm.sandwich(jnp.linalg.inv(gap), rate))[:count, :count]
