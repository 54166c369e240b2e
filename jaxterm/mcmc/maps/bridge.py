"""The map for square-root factors that Gaussian ones hide from view.

The yields then hardly fix such a factor's level, which sets the size of its own steps, so no normal
law of the path fits. Cyclic reduction draws a path from coarse to fine, each date given two
neighbours that are already drawn. Those tell the level. So at each date the normal law is split
into the factor's own bridge between its neighbours and what the yields add, and the bridge is
replaced by one with the variance and skew that this level implies. The Jacobian stays triangular.

Let the normal law give the factor a precision p and an information h, and its assumed bridge p0 and
h0. If the bridge has the mean m, and the variance c m, the factor is drawn with

    precision = p - p0 + 1 / (c m),       information = h - h0 + 1 / c.
"""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm.filters.normal_smoother import NormalSteps, assumed_moments
from jaxterm.mcmc.maps.factor_map import FactorMap, Given, Image, IsMean, Reference
from jaxterm.mcmc.maps.positive import from_positive, to_positive
from jaxterm.shapes import Array, ByDate, Line, LogPath, Path, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import Round, System, eliminate, halves, interleaved, lagged, pad_dates
from jaxterm.special.elementary import fast_log, hidden_one, softly_positive, stored

# Rounds on this few dates are padded to one length, so that a loop compiles them once.
_LOOPED = 64
# A normal law is kept positive by fitting it again after weighting by x to this power. It and the
# length of trajectories were set on the near-unit-root paper's simulated A1(3).
_WALL = 0.25


class _Dates(NamedTuple):
    """The dates that are left. Factors are in reverse order, since the last is drawn first."""

    joint: System
    # Each square-root factor without the yields: (2 l, ...) with the variances that `joint`
    # assumes, then with those at its stationary mean.
    alone: System
    noise: Array
    real: Array  # 1, or 0 for padding

    def padded(self, dates: int) -> "_Dates":
        alone = jax.vmap(lambda system: system.padded(dates))(self.alone)
        rest = (pad_dates(x, dates) for x in (self.noise, self.real))
        return _Dates(self.joint.padded(dates), alone, *rest)


class _Removed(NamedTuple):
    """The same for the dates that one round removes."""

    joint: Round
    alone: Round
    noise: Array
    real: Array


class _Factors(NamedTuple):
    """What is the same on all dates. The arrays are (l,)."""

    mean: Array
    shape: Array
    one: Array


def _remove(dates: _Dates, one: Scalar) -> tuple[_Removed, _Dates]:
    joint, kept_joint = eliminate(dates.joint, one)
    alone, kept_alone = jax.vmap(eliminate, (0, None))(dates.alone, one)
    (noise, kept_noise), (real, kept_real) = halves(dates.noise, one), halves(dates.real, one)
    kept = _Dates(kept_joint, kept_alone, kept_noise, kept_real)
    return _Removed(joint, alone, noise, real), kept


class _Skewed(NamedTuple):
    """The law of width to_positive((centre + step noise) / width)."""

    centre: ByDate
    step: ByDate
    width: ByDate


def _conditional(
    removed: _Removed,
    kept: Float[Array, "factors dates"],
    factors: _Factors,
    j: int,
    centre: Path,
    carried: ByDate,
) -> _Skewed:
    """Square-root factor j on a round's dates, given those between and the factors drawn before it.

    Where its own bridge has all the precision, it bends with the noise as a squared normal does.
    """
    i, pair = len(centre) - 1 - j, np.array([j, len(factors.mean) + j])
    alone = jax.tree.map(lambda x: jnp.stack([x[row] for row in pair]), removed.alone)
    sds = alone.own[:, 0, 0]
    means = sds * jax.vmap(Round.centre, (0, None))(alone, kept[i][None])[:, 0] / factors.one
    # Under the normal law, take out the bridge that was assumed.
    slope = removed.joint.own[i, i]
    precision, assumed = 1 / slope**2, 1 / sds[0] ** 2
    score = precision * (carried + slope * centre[i]) - assumed * means[0]
    # Put in the bridge whose variance goes with its own mean.
    per_level = sds[1] ** 2 / factors.mean[j]
    bridge = 1 / (per_level * softly_positive(means[1], per_level**2))
    variance = 1 / (jnp.maximum(precision - assumed, 0.0) + bridge)
    mean, share = variance * (score + bridge * means[1]) / factors.one, variance * bridge
    median, odds = softly_positive(mean, _WALL * variance), share / (4 - share)
    sd = jnp.sqrt(variance * median**2 / (median**2 + _WALL * variance))
    return _Skewed((1 - odds) * median, (1 + odds) * sd, jnp.sqrt(odds) * median)


def _fill_in(
    removed: _Removed, kept: Float[Array, "rows half"], factors: _Factors
) -> tuple[Float[Array, "rows 2*half"], Scalar]:
    """The path on a round's dates too, and that round's log Jacobian.

    A path has the log levels of the square-root factors below its levels.
    """
    size, bounded, one = len(removed.noise), len(factors.mean), factors.one
    own, centre = removed.joint.own, removed.joint.centre(kept[:size]) / one
    whitened, slopes = list(centre + removed.noise), list(sm.diagonal(own))
    levels: list[ByDate] = []
    log_levels = []
    for j, i in enumerate(range(size - 1, size - 1 - bounded, -1)):
        carried = sum((own[k, i] * whitened[k] for k in range(i + 1, size)), 0 * centre[i])
        law = _conditional(removed, kept[:size], factors, j, centre, carried)
        t = (law.centre + law.step * removed.noise[i]) / law.width
        x, log_x, log_slope = to_positive(t, factors.shape[j])
        levels.insert(0, law.width * x / one)
        log_levels.append(log_x + fast_log(law.width))
        whitened[i], slopes[i] = (levels[0] - carried) / slopes[i], log_slope * law.step / law.width
    gaussian = sm.fast_matvec(sm.transpose(own), jnp.stack(whitened) / one)[: size - bounded]
    path = interleaved(jnp.stack([*gaussian, *levels, *log_levels]) / one, kept)
    return path / one, jnp.sum(removed.real * fast_log(jnp.stack(slopes)))


def _noise_of(dates: _Dates, path: Float[Array, "rows dates"], factors: _Factors) -> Path:
    """The inverse of `_draw`."""
    (size, count), bounded = dates.noise.shape, len(factors.mean)
    if not count:
        return path[:size]
    removed, kept_dates = _remove(dates.padded(count + count % 2), factors.one)
    (here, kept), own = halves(pad_dates(path, count + count % 2), factors.one), removed.joint.own
    centre, noise, whitened = removed.joint.centre(kept[:size]), {}, dict[int, ByDate]()
    for j, i in enumerate(reversed(range(size))):
        carried = sum((own[k, i] * x for k, x in whitened.items()), 0 * centre[i])
        whitened[i] = (here[i] - carried) / own[i, i]
        noise[i] = whitened[i] - centre[i]
        if j < bounded:
            law = _conditional(removed, kept[:size], factors, j, centre, carried)
            t = from_positive(here[size + j] - jnp.log(law.width), factors.shape[j])
            noise[i] = (t * law.width - law.centre) / law.step
    rest, between = jax.tree.map(lambda x: x[..., : count // 2], (kept_dates, kept))
    coarse = pad_dates(_noise_of(rest, between, factors), kept.shape[1])
    return interleaved(jnp.stack([noise[i] for i in range(size)]), coarse)[:, :count]


def _draw_in_loops(dates: _Dates, factors: _Factors) -> tuple[Table, Scalar]:
    size, width = dates.noise.shape

    def down(dates: _Dates, _: None) -> tuple[_Dates, _Removed]:
        removed, kept = _remove(dates, factors.one)
        return kept.padded(width), removed

    def up(path: Table, removed: _Removed) -> tuple[Table, Scalar]:
        return _fill_in(removed, path[:, : width // 2], factors)

    _, rounds = jax.lax.scan(down, dates, length=width.bit_length())
    nothing = jnp.zeros((size + len(factors.mean), width))
    path, log_jacobians = jax.lax.scan(up, nothing, rounds, reverse=True)
    return path, log_jacobians.sum()


def _draw(dates: _Dates, factors: _Factors) -> tuple[Table, Scalar]:
    count = len(dates.real)
    even = dates.padded(count + 1) if count % 2 else dates
    if count <= _LOOPED:
        path, log_jacobian = _draw_in_loops(even, factors)
        return path[:, :count], log_jacobian
    removed, kept = _remove(even, factors.one)
    path, coarse = _draw(kept, factors)
    path, fine = _fill_in(removed, path, factors)
    return path[:, :count], coarse + fine


def blur(given: Given) -> Line:
    """For each square-root factor, its variance given a typical date's data over that of a step."""
    model, params, data, _ = given
    step = jnp.median(sm.diagonal(assumed_moments(*given, hidden_one())[1]), axis=1)
    precision = model.measure(params, data, banded=False).precision.mean(-1)
    return (sm.diagonal(sm.invert_one(precision)[0]) / step)[: model.square_root_factors]


class BridgeMap(FactorMap):
    """It has no constants of its own."""

    # The noise is so near normal that half a trajectory renews it.
    length_with_proposal: ClassVar[float] = 0.55

    @classmethod
    def build(cls, given: Given, reference: Reference, is_mean: IsMean) -> Self:
        return cls(reference.level)

    def slow_step(self, usual: float) -> float:
        # A hidden factor's mean has a narrow tail towards a unit root, which long steps hide.
        return np.inf

    def _all_dates(self, given: Given, noise: Path) -> tuple[_Dates, _Factors]:
        (model, params, data, measured), one = given, hidden_one()
        bounded = model.square_root_factors
        dynamics, assumed = assumed_moments(model, params, data, measured, one)
        steps = NormalSteps.of(dynamics.offset, sm.dense(dynamics.matrix), assumed, one)
        block, link, information = steps.posterior(measured, one)

        mean = jnp.broadcast_to(dynamics.offset[:, :1], noise.shape)
        decay = sm.diagonal(dynamics.matrix)[:bounded, None]
        variances = [sm.diagonal(x)[:bounded] for x in (assumed, dynamics.covariance(lagged(mean)))]
        alone = jax.vmap(
            lambda offset, decay, variance: NormalSteps.of(offset, decay, variance, one).prior()
        )(
            jnp.tile(mean[:bounded, None] * (1 - decay), (2, 1, 1)),
            jnp.tile(decay, (2, 1, 1))[:, None],
            jnp.concatenate(variances)[:, None, None],
        )
        alone = System(*(x / one for x in alone))
        joint = System(block[::-1, ::-1], link[::-1, ::-1], information[::-1])
        factors = _Factors(mean[:bounded, 0], model.boundary_shape(params), one)
        return _Dates(joint, alone, noise, jnp.ones(data.dates)), factors

    def forward(self, given: Given, noise: Path) -> tuple[Image, Scalar]:
        path, log_jacobian = _draw(*self._all_dates(given, noise))
        level = stored(path[: len(noise)][::-1])
        return Image(level, path[len(noise) :], level, level, jnp.ones_like(level)), log_jacobian

    def inverse(self, given: Given, level: Path, log_level: LogPath) -> Path:
        dates, factors = self._all_dates(given, level)
        return _noise_of(dates, jnp.concatenate([level[::-1], log_level]), factors)
