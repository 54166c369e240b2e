"""Proposals tailored to the conditional posterior, given the factors.

All come from Lemma 1 of Fruehwirth-Schnatter and Geyer: linearise the means of the yields and of
the factors' steps in the parameters, hold their variances, and complete the square.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import PyTree

from jaxterm.mcmc.papers.chart import Chart
from jaxterm.mcmc.papers.composer import GibbsTarget
from jaxterm.models import Params, dynamics_by_date
from jaxterm.models.distributions import InverseGamma, Normal, OnSquare
from jaxterm.shapes import Array, Elements, Indices, Key, Path, Scalar, Table, Vector, Vectors
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged
from jaxterm.special.draws import draw_log_gamma
from jaxterm.special.elementary import log_gamma


class Quadratic(NamedTuple):
    """A log density near a point, along m directions."""

    gradient: Array  # (m,)
    precision: Array  # (m, m)


class Linearised(NamedTuple):
    """What the yields and the factors' steps say about the parameters near a point."""

    yields: Quadratic
    steps: Quadratic
    step_squares: Array  # (K,), each factor's sum of squared standardised steps


def _without_gaps(target: GibbsTarget, params: Params, latent: Elements) -> Path:
    level = target.level(params, latent)
    if not target.is_revealed:
        return level
    return jnp.where(jnp.isnan(level), jnp.nanmean(level, -1, keepdims=True), level)


def linearise(
    target: GibbsTarget, point: Vector, latent: Elements, directions: Vectors
) -> Linearised:
    """Linearise along the rows of `directions`."""
    chart, data, model = target.chart, target.data, target.chart.space.model
    params = chart.params(point)
    level = _without_gaps(target, params, latent)

    def means(point: Vector) -> tuple[Table, Path]:
        params = chart.params(point)
        intercept, slope = model.loadings(params, data.maturities)
        return jnp.c_[intercept, slope], dynamics_by_date(model, params, data).mean(lagged(level))

    (loadings, mean), (by_loadings, by_mean) = jax.vmap(
        lambda direction: jax.jvp(means, (point,), (direction,)), out_axes=(None, 0)
    )(directions)
    regressors = jnp.concatenate([jnp.ones((1, data.dates)), level])
    errors = data.seen * (data.yields - loadings @ regressors)
    noise = model.measurement.scales(model, params, data.maturities)
    weighted = by_loadings * jnp.where(noise > 0, noise**-2, 0.0)
    seen = jnp.broadcast_to(data.seen, errors.shape[:1] + data.seen.shape[1:])
    outer = regressors[:, None] * regressors
    moments = jnp.einsum(
        "it,abt->iab", seen, outer if seen.shape[1] > 1 else outer.sum(-1)[..., None]
    )
    yields = Quadratic(
        jnp.einsum("mia,ia->m", weighted, errors @ regressors.T),
        jnp.einsum("mia,iab,lib->ml", weighted, moments, by_loadings),
    )

    covariance = dynamics_by_date(model, params, data).covariance(lagged(level))
    counted = np.arange(data.dates) >= model.first_date_given
    steps, precision = counted * (level - mean), sm.invert(covariance)[0]
    weighted_means = counted * jax.vmap(lambda change: sm.matvec(precision, change))(by_mean)
    return Linearised(
        yields,
        Quadratic(
            jnp.einsum("mkt,kt->m", weighted_means, steps),
            jnp.einsum("mkt,lkt->ml", weighted_means, by_mean),
        ),
        jnp.sum(steps**2 / sm.diagonal(covariance), axis=-1),
    )


def conjugate_terms(chart: Chart, point: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """What conjugate priors add to each element's proposal. Other priors enter at acceptance.

    Returns a normal prior's gradient and precision, and the shape and scale of an inverse gamma
    prior on the element's square.
    """
    rows = []
    for name, block in zip(chart.names, chart.space.blocks, strict=True):
        prior = chart.space.priors[block.name]
        terms: PyTree = (0.0, 0.0, 0.0, 0.0)
        if name == block.name and isinstance(prior, Normal):
            terms = (prior.mean, prior.sd**-2, 0.0, 0.0)
        elif isinstance(prior, OnSquare) and isinstance(prior.square, InverseGamma):
            terms = (0.0, 0.0, prior.square.shape, prior.square.scale)
        rows.append(jnp.stack([block.select(jnp.broadcast_to(x, block.shape)) for x in terms]))
    mean, precision, shape, scale = jnp.concatenate(rows, axis=1)
    return precision * (mean - point), precision, shape, scale


class NormalLaw(NamedTuple):
    """A normal proposal for some elements of `point`."""

    point: Array
    indices: Array
    mean: Array
    root: Array  # the Cholesky factor of the precision

    def draw(self, key: Key) -> Vector:
        inverse = sm.dense(sm.invert(self.root @ self.root.T)[0])
        move = inverse @ self.root @ jax.random.normal(key, self.mean.shape)
        return self.point.at[self.indices].set(self.mean + move)

    def log_density(self, point: Vector) -> Scalar:
        scores = self.root.T @ (point[self.indices] - self.mean)
        return jnp.sum(stats.norm.logpdf(scores) + jnp.log(jnp.diagonal(self.root)))


def normal_law(chart: Chart, point: Vector, indices: Indices, local: Linearised) -> NormalLaw:
    """The normal proposal for the elements along which `local` was linearised."""
    prior_gradient, prior_precision, _, _ = conjugate_terms(chart, point)
    gradient = local.yields.gradient + local.steps.gradient + prior_gradient[indices]
    precision = local.yields.precision + local.steps.precision + jnp.diag(prior_precision[indices])
    mean = point[indices] + sm.dense(sm.invert(precision)[0]) @ gradient
    return NormalLaw(point, indices, mean, sm.dense(sm.cholesky(precision)))


class InverseGammaLaw(NamedTuple):
    """A proposal for some standard deviations in `point`, whose squares are inverse gamma."""

    point: Array
    indices: Array
    shape: Array
    scale: Array

    def draw(self, key: Key) -> Vector:
        sd = jnp.sqrt(self.scale) * jnp.exp(-draw_log_gamma(key, self.shape) / 2)
        return self.point.at[self.indices].set(sd)

    def log_density(self, point: Vector) -> Scalar:
        sd = point[self.indices]
        ratio = self.scale / sd**2
        return jnp.sum(
            self.shape * jnp.log(ratio) - ratio - log_gamma(self.shape) + jnp.log(2 / sd)
        )


def volatility_law(
    target: GibbsTarget, point: Vector, indices: Indices, local: Linearised
) -> InverseGammaLaw:
    """The conditional of some factors' sigma, were the steps normal and the yields silent."""
    _, _, shape, scale = conjugate_terms(target.chart, point)
    steps = target.data.dates - target.chart.space.model.first_date_given
    squares = local.step_squares[jnp.asarray(target.chart.positions)[indices]] * point[indices] ** 2
    return InverseGammaLaw(point, indices, shape[indices] + steps / 2, scale[indices] + squares / 2)


def noise_law(target: GibbsTarget, latent: Elements, point: Vector) -> InverseGammaLaw:
    """The conditional of all the noise parameters: equations 28 and 29."""
    chart, model = target.chart, target.chart.space.model
    indices, count = chart.indices("noise"), len(target.data.maturities)
    groups = {"common": (0,) * count, "per_maturity": range(count)}.get(model.noise, model.noise)  # type: ignore[arg-type]
    members = np.array(
        [[g == wanted for g in groups] for wanted in chart.positions[indices]], float
    )
    params, data = chart.params(point), target.data
    intercept, slope = model.loadings(params, data.maturities)
    fitted = intercept[:, None] + slope @ _without_gaps(target, params, latent)
    squares = jnp.sum(data.seen * (data.yields - fitted) ** 2, axis=-1)
    _, _, shape, scale = conjugate_terms(chart, point)
    return InverseGammaLaw(
        point,
        jnp.asarray(indices),
        shape[indices] + members @ target.data.power_sums[0] / 2,
        scale[indices] + members @ squares / 2,
    )
