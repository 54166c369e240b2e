"""The exact likelihood when one maturity per factor is free of error.

Those yields are a + B x, so they reveal the factors, and their density is that of the factors
over |det B| (equation 22 of the near-unit-root paper). A date on which one of them is missing is
skipped whole, and the next step spans the gap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.filters.kalman import Belief, Filtered
from jaxterm.models import Dynamics, Model, Observations, Params, State, is_bounded
from jaxterm.models.observations import last_seen
from jaxterm.models.processes.shock_scale import ShockScale
from jaxterm.models.processes.step_laws import normal_logpdf
from jaxterm.shapes import Array, ByDate, Path, Scalar
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import fast_log

# A search treats a square-root factor below this as a misfit that grows with the distance.
_LOWEST_IN_SEARCH = 2e-5
_MISFIT_WEIGHT = 10.0


class Revealed(NamedTuple):
    """What the error-free yields say, dates last."""

    level: Array  # (K, T); on a skipped date, a harmless stand-in
    known: Array  # (T,), whether the date is used
    follows: Array  # (T,), whether a known date comes before it
    last: Array  # (K, T), the factors on the last such date
    elapsed: Array  # the time since then: (T,), or a scalar if that is the same for all
    log_det: Array  # log |det B|
    others: Array  # (T,), the log density of the noisy yields given the factors
    shocks: ShockScale  # of the step into each date

    def total(self, model: Model, first: ByDate, step: ByDate) -> ByDate:
        """Each date's term of the log likelihood, from the log densities of its factors."""
        counted = self.known & self.follows if model.first_date_given else self.known
        factors = jnp.where(self.follows, step, first)
        return jnp.where(counted, factors - self.log_det + self.others, 0.0)


def reveal(model: Model, params: Params, data: Observations) -> Revealed:
    """Solve the error-free yields for the factors."""
    exact, dates = np.array(model.error_free), np.arange(data.dates)
    intercept, slope = model.observable.rates(model, params, data.maturities).rough()
    errors = data.yields - intercept[:, None]
    known = jnp.broadcast_to(data.seen[exact].all(0), dates.shape)
    level = jnp.where(known, jnp.linalg.inv(slope[exact]) @ errors[exact], 0.01)

    used = data if data.complete else data._replace(seen=data.seen * known)
    others = model.measured_log_density(params, used, level)
    if data.complete and data.dt.ndim == 0:
        follows, last, elapsed = jnp.asarray(dates > 0), jnp.roll(level, 1, axis=1), data.dt
    else:
        before, elapsed = last_seen(known, data)
        follows, last = before >= 0, level[:, before]
    log_det = jnp.linalg.slogdet(slope[exact])[1]
    return Revealed(
        level, known, follows, last, elapsed, log_det, others, model.sizes(params, used).shocks
    )


def revealed_factors(model: Model, params: Params, data: Observations) -> Path:
    """The (K, T) factors, with NaN on skipped dates."""
    revealed = reveal(model, params, data)
    return jnp.where(revealed.known, revealed.level, jnp.nan)


def inversion_loglik(model: Model, params: Params, data: Observations) -> Scalar:
    """The log likelihood, which is -inf if the yields imply a square-root factor of 0 or less."""
    revealed = reveal(model, params, data)
    possible = jnp.all(revealed.level[: model.square_root_factors] > 0)
    return jnp.where(possible, _loglik_above(0.0, model, params, revealed), -jnp.inf)


def inversion_surrogate(model: Model, params: Params, data: Observations) -> tuple[Scalar, Path]:
    """A log likelihood that leads a search back from negative factors, and the (K, T) factors."""
    revealed = reveal(model, params, data)
    shortfall = jnp.maximum(1 - revealed.level[: model.square_root_factors] / _LOWEST_IN_SEARCH, 0)
    misfit = _MISFIT_WEIGHT * fast_log(1 + (2 * shortfall) ** 2).sum()
    return _loglik_above(_LOWEST_IN_SEARCH, model, params, revealed) - misfit, revealed.level


def inversion_filter(model: Model, params: Params, data: Observations) -> Filtered:
    """The Kalman filter's limit as these yields lose their error: normal steps between them."""
    revealed = reveal(model, params, data)
    elapsed = jnp.atleast_1d(revealed.elapsed)
    step: Dynamics = jax.vmap(lambda dt: model.dynamics(params, dt), out_axes=-1)(elapsed)
    step, last = revealed.shocks.moments(step), _raised(0.0, model, revealed.last)
    start, spread = model.initial_moments(params)
    mean = jnp.where(revealed.follows, step.mean(last), start[:, None])
    covariance = jnp.where(
        revealed.follows, sm.dense(step.covariance(last)), sm.dense(spread)[..., None]
    )
    log_density = normal_logpdf(revealed.level - mean, covariance)
    known = revealed.known
    filtered = Belief(jnp.where(known, revealed.level, mean), jnp.where(known, 0, covariance))
    return Filtered(
        Belief(mean, covariance), filtered, revealed.total(model, log_density, log_density)
    )


def _raised(lowest: float, model: Model, level: Path) -> Path:
    """`level`, with square-root factors raised to just above `lowest`."""
    return jnp.where(is_bounded(model) & (level <= lowest), max(lowest, 1e-12), level)


def _loglik_above(lowest: float, model: Model, params: Params, revealed: Revealed) -> Scalar:
    now, last = (
        State(level.T, fast_log(level[: model.square_root_factors]).T)
        for level in (_raised(lowest, model, x) for x in (revealed.level, revealed.last))
    )
    # The model's densities are those of the square-root factors' logs.
    jacobian = now.log_level.sum(-1)
    opening = jax.tree.map(lambda x: x[jnp.argmax(revealed.known)], now)
    first = model.initial_logpdf(params, opening) - jacobian
    step = revealed.shocks.step_logpdf(model, params, last, now, revealed.elapsed) - jacobian
    return revealed.total(model, first, step).sum()
