"""Derivatives of the particle likelihood.

Resampling makes the estimate jump as the parameters move, so differentiating the filter with its
random numbers held would miss the jumps, and be wrong however many particles there were. Instead,
with the filter's weighted paths x_i, drawn at parameters a, the likelihood at b is estimated by

    L(a) sum_i w_i p_b(T_b x_i, yields) |T_b'| / p_a(x_i, yields),

and that is differentiated at b = a. If T_b is the identity, this gives the identities of Fisher and
Louis, as in Poyiadjis, Doucet and Singh (2011). Any smooth T_b gives the same expectation. Here it
moves the paths as the guide's mean moves: the yields pin the factors so tightly that with the
factors held, noise would swamp the score.

The estimate is a ratio of two unbiased ones, so it is consistent, with a bias of order T / N.
"""

import jax
import jax.numpy as jnp

from jaxterm.filters.guide import build_guide, guide_dynamics, linear_smoother, measured
from jaxterm.filters.particle import Pass, ancestral_paths
from jaxterm.filters.proposals import Cloud, step_logpdf
from jaxterm.filters.routes import for_particles
from jaxterm.models import Model, Observations, Params, is_bounded
from jaxterm.models.errors.date_density import date_density
from jaxterm.models.observations import on_date
from jaxterm.shapes import Columns, Count, Elements, Line, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import fast_log


def _change(x: Elements) -> Elements:
    """Zero, with the derivatives of `x`."""
    return x - jax.lax.stop_gradient(x)


def _shifted(model: Model, cloud: Cloud, shift: Columns, sd: Columns) -> tuple[Cloud, Line]:
    """Particles moved by `shift`, fading to nothing within `sd` of zero; and the log Jacobian."""
    bounded = model.square_root_factors
    soft = jnp.sqrt(cloud.level**2 + sd**2)
    level = cloud.level + shift * jnp.where(is_bounded(model), cloud.level / soft, 1.0)
    log_growth = fast_log(1 + shift / soft)[:bounded]
    log_slope = fast_log(1 + shift * sd**2 / soft**3)[:bounded]
    return Cloud(level, cloud.log_level + log_growth), (log_slope - log_growth).sum(0)


def reweighted_change(model: Model, params: Params, data: Observations, run: Pass) -> Scalar:
    """Zero, with the derivatives of the log likelihood as `run`, which has none, estimates them."""
    data = for_particles(model, params, data)
    guide = build_guide(*jax.lax.stop_gradient((model, params, data)), spikes=True)
    evidence, dynamics = measured(model, params, data, True), guide_dynamics(model, params, data)
    smoothed, _ = linear_smoother(model, dynamics, guide.level, evidence.times(guide.bounds))
    motion = (_change(smoothed.mean), jnp.sqrt(sm.diagonal(guide.smoothed.covariance)))

    density = date_density(model.residuals(params, data))

    @jax.checkpoint
    def step(carry: tuple[Cloud, Table, Line], inputs: tuple[Count, Cloud]) -> tuple[tuple, None]:
        (previous, memory, total), (date, cloud) = carry, inputs
        cloud, log_jacobian = _shifted(model, cloud, *on_date(date, motion))
        fit, memory = density.score(date, memory, cloud.level)
        total += step_logpdf(model, params, data, date, previous, cloud) + log_jacobian + fit
        return (cloud, memory, total), None

    log_weights = run.history.log_weights[-1]
    # A path of no weight may have no density either, and its derivative would spoil the sum.
    live = jnp.where(log_weights > -jnp.inf, jnp.arange(len(log_weights)), log_weights.argmax())
    paths = ancestral_paths(run.history, live)
    blank = jnp.zeros((density.memory, len(live)))
    start = (jax.tree.map(lambda x: x[0], paths), blank, jnp.zeros_like(log_weights))
    (*_, log_density), _ = jax.lax.scan(step, start, (jnp.arange(data.dates), paths))
    total = jax.nn.logsumexp(log_weights + _change(log_density))
    return _change(total + density.constant)
