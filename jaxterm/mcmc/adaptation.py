"""First chains for the default kernel, and the fitting of their transport map to their draws."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxterm._runtime.batching import count_rows, for_each
from jaxterm._runtime.compiling import brief_jit
from jaxterm._runtime.seeds import KeyData, Seeds, key_of, seed_of
from jaxterm.mcmc.chains import Chains, Moments, start_adaptation, superchains
from jaxterm.mcmc.design import Blueprint
from jaxterm.mcmc.independence import blank_proposal
from jaxterm.mcmc.maps.bend import Bend
from jaxterm.mcmc.maps.factor_map import FactorMap, Given, IsMean, Reference, Regression
from jaxterm.mcmc.maps.frozen import FrozenMap
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.search import Candidate
from jaxterm.mcmc.target import Target
from jaxterm.mcmc.transport_kernel import Tuning
from jaxterm.models import is_bounded
from jaxterm.shapes import (
    Array,
    Flag,
    Line,
    Path,
    Scalar,
    Square,
    Squares,
    Table,
    Vector,
    VectorByFit,
)

# These were set on CIR(3) for panel A, and on Gaussian models with a lower bound for Liu and Wu's
# yields since 1990 and with macro series for Bauer and Rudebusch's.
_RIDGE, _REGRESSION_RIDGE = 1e-3, 1e-2
# Noise that made up for a poor map would fling the factors far under a better one, so it is cut.
_LARGEST_NOISE = 2.5
# Trajectories suit a direction with this variance, and grow with its root up to the next number.
_ORDINARY_VARIANCE, _LONGEST_TRAJECTORY = 2.0, 4.0
_FIRST_STEP = 0.2


def _for_all(fits: int, one: PyTree) -> PyTree:
    return jax.tree.map(lambda x: np.broadcast_to(x, (fits, *x.shape)), one)


@functools.partial(for_each, jit=brief_jit, static=(0,))
def _build(
    kind: type[FactorMap],
    target: Target,
    centre: Vector,
    reference: Reference,
    is_mean: IsMean,
    coefficients: Regression,
) -> FactorMap:
    data = target.data._replace(around=reference.level)
    given = Given.of(target.model, target.space.constrain(centre), data)
    return kind.build(given, reference, is_mean).following(target.model, centre, coefficients)


def map_around(
    design: Blueprint,
    targets: Target,
    centre: VectorByFit,
    whitener: Squares,
    reference: Reference | None,
    is_mean: Bool[Array, "fits factors dates"],
    coefficients: Float[Array, "fits parameters factors dates"] | None = None,
) -> TransportMap:
    """Each fit's map round a reference, which is the factors' mean at `centre` where `is_mean`."""
    (fits, parameters), factors = centre.shape, None
    size = targets.size - parameters
    if design.factor_map is not None:
        coefficients = (
            np.zeros((fits, parameters, *is_mean.shape[1:]))
            if coefficients is None
            else coefficients
        )
        factors = _build(design.factor_map, targets, centre, reference, is_mean, coefficients)
    if isinstance(factors, FrozenMap):
        factors = dataclasses.replace(factors, doublings=design.doublings)
    regression = np.zeros((fits, parameters, size)) if size and design.independence else None
    offset, scale = np.zeros((fits, size)), np.ones((fits, size))
    bend = _for_all(fits, Bend.identity(parameters)) if design.bend else None
    return TransportMap(centre, whitener, offset, scale, factors, regression, bend)


@functools.partial(for_each, jit=brief_jit, static=(3,))
def _scatter(seed: KeyData, target: Target, level: Path, count: int) -> PyTree:
    """First positions and a further seed; a reference from a rough path, and where that rests."""
    resting = is_bounded(target.model) & (level <= 0)
    slope, level = jnp.where(resting, 0.15, jnp.ones_like(level)), jnp.where(resting, 0.0, level)
    reference = Reference(level, -resting.astype(float), level, slope, slope**1.5, level**2)
    # Nested R-hat needs the chains of a superchain to start together.
    starts = np.arange(count) % (superchains(count) or count)
    key, next_key = jax.random.split(key_of(seed))
    position = 0.5 * jax.random.normal(key, (count, target.size))[starts]
    return position, seed_of(next_key), reference, resting


def start_chains(
    seeds: Seeds, targets: Target, candidate: Candidate, count: int, design: Blueprint
) -> Chains:
    """For each fit, `count` chains scattered round a point that the search found."""
    position, seeds, *reference = _scatter(seeds, targets, candidate.level, count)
    fits = len(seeds)
    tuning = Tuning(
        map_around(design, targets, candidate.vector, candidate.whitener, *reference),
        step=np.full(fits, _FIRST_STEP),
        trajectory_length=np.ones(fits),
        retry=np.zeros(fits, bool),
        single_site=np.ones(fits) if design.single_site else None,
        independence=np.zeros(fits, int) if design.independence else None,
        proposal=_for_all(fits, blank_proposal(targets.space.size))
        if design.independence
        else None,
    )
    return Chains(tuning, position, start_adaptation(tuning.step), seeds)


def designs_for(targets: Target, candidates: Candidate, count: int) -> dict[Blueprint, np.ndarray]:
    """The fits that each design suits, given a table of candidates, and above all the first."""
    seeds, usual = np.zeros((count_rows(targets), 2), np.uint32), Blueprint.usual(targets)
    chains = start_chains(seeds, targets, candidates.ranked(0), count, usual)
    levels = candidates.level[:, :, : targets.model.square_root_factors]
    at_zero = (levels <= 0) & np.isfinite(candidates.value)[..., None, None]
    return usual.suited(targets, chains.tuning.transport, at_zero)


def _power(matrix: Square, exponent: float) -> Square:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def whitening(spread: Square, precision: Square) -> Square:
    """The root of the geometric mean of a covariance and the inverse of the gradient's."""
    # The ridge leaves the scale as it is where the chains have not moved.
    spread, precision = (x + _RIDGE * jnp.eye(len(x)) for x in (spread, precision))
    root, inverse_root = _power(precision, 0.5), _power(precision, -0.5)
    return _power(inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root, 0.5)


def trajectory_length(spread: Square) -> Scalar:
    """The one, over the usual, that suits whitened parameters with this covariance."""
    widest = jnp.linalg.eigvalsh(spread)[-1]
    return jnp.sqrt(jnp.clip(widest / _ORDINARY_VARIANCE, 1.0, _LONGEST_TRAJECTORY**2))


def _regression(moments: Moments, spread: Square, precision: Line) -> tuple[Table, Line]:
    """The slopes of u on xi, and the variance that they explain. `precision` is u's gradient's.

    That gradient has no covariance with xi, and as a control variate it removes all the noise where
    u is normal. Slopes that are no larger than the usual are taken for noise, and dropped.
    """
    size = len(spread)
    assert moments.mixed is not None
    mixed = moments.mixed - moments.first[0, :size, None] * moments.first[:, None, size:]
    covariance = mixed[0] + mixed[1] / jnp.maximum(precision, 1.0)
    slopes = jnp.linalg.solve(spread + _REGRESSION_RIDGE * jnp.eye(size), covariance)
    explained = jnp.sum(slopes * covariance, axis=0)
    kept = jnp.fmax(1 - 2 * jnp.median(explained) / explained, 0.0)
    return kept * slopes, kept * (2 - kept) * explained


def _calibrate(chains: Chains, moments: Moments, rebuilding: Flag) -> Chains:
    """Shift and scale the position so that it looks standard normal. No chain moves.

    The map must not be bent yet.

    Scales are the geometric mean of the draws' and the inverse of the gradients', and means are
    corrected by the mean gradient. Both are exact for a normal target from a handful of draws,
    so the noise of a short warm-up enters only where the target is not normal.

    With `rebuilding`, the plain means are used and u is only centred and cut, for a new map.
    """
    transport, size = chains.tuning.transport, len(moments.outer[0])
    mean, mean_gradient = moments.first
    head = moments.first[:, :size]
    spread, precision = moments.outer - head[:, :, None] * head[:, None]
    whitener = whitening(spread, precision)
    length = trajectory_length(jnp.linalg.solve(whitener, jnp.linalg.solve(whitener, spread).T))
    variances = (moments.second - moments.first**2)[:, size:] + _RIDGE
    slopes = jnp.zeros((size, 1))
    if transport.regression is not None:
        slopes, explained = _regression(moments, spread, variances[1])
        slopes *= 1 - rebuilding
        variances = variances.at[0].add(-jnp.minimum(explained, 0.9 * variances[0]))
    scale = jnp.where(rebuilding, 1 / transport.scale, (variances[0] / variances[1]) ** 0.25)
    newton = jnp.concatenate(
        [whitener @ whitener @ mean_gradient[:size], scale**2 * mean_gradient[size:]]
    )
    mean += jnp.where(rebuilding, 0.0, newton.at[size:].add(newton[:size] @ slopes))

    head, tail = jnp.split(chains.position - mean, [size], axis=1)
    tail, most = tail - head @ slopes, jnp.where(rebuilding, _LARGEST_NOISE, jnp.inf)
    position = [jnp.linalg.solve(whitener, head.T).T, jnp.clip(tail / scale, -most, most)]
    transport = transport._replace(
        centre=transport.centre + transport.whitener @ mean[:size],
        whitener=transport.whitener @ whitener,
        offset=transport.mean_noise(mean[:size]) + transport.scale * mean[size:],
        scale=transport.scale * scale,
        regression=jax.tree.map(
            lambda old: whitener @ (old + transport.scale * slopes), transport.regression
        ),
    )
    tuning = chains.tuning._replace(
        transport=transport, trajectory_length=jnp.where(rebuilding, 1.0, length)
    )
    adaptation = start_adaptation(tuning.step)
    return Chains(tuning, jnp.concatenate(position, axis=1), adaptation, chains.seed)


def _factors_on_vector(transport: TransportMap, moments: Moments) -> Regression | None:
    """The regression coefficients of the factors, from the moments of draws under this map."""
    if moments.reference is None or moments.cross is None:
        return None
    size = len(transport.centre)
    mean = moments.first[0, :size]
    spread = moments.outer[0] - jnp.outer(mean, mean) + _REGRESSION_RIDGE * np.eye(size)
    covariance = moments.cross - mean[:, None, None] * moments.reference.level
    return jnp.tensordot(jnp.linalg.inv(spread @ transport.whitener.T), covariance, 1)


@functools.partial(for_each, jit=brief_jit, shared=(2,))
def calibrated(
    chains: Chains, moments: Moments, rebuilding: Flag
) -> tuple[Chains, Regression | None, Flag]:
    """The chains of `_calibrate`, the factors' regression, and whether the centre has moved far."""
    before, after = chains.tuning.transport, _calibrate(chains, moments, rebuilding)
    transport = after.tuning.transport
    shift = jnp.linalg.solve(transport.whitener, transport.centre - before.centre)
    return after, _factors_on_vector(before, moments), shift @ shift > len(shift)
