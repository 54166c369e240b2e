"""Marginal likelihoods by importance sampling from Student t laws (Geweke, 1989), for a batch."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp, softmax

from jaxterm._runtime.batching import for_each, in_parts, is_lone_fit, put, take
from jaxterm._runtime.compiling import brief_jit, cached_jit, threaded_jit
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.seeds import KeyData, Seeds, key_of, nth_seeds
from jaxterm.filters.methods import Method, Quadrature
from jaxterm.inference.diagnostics import tail_index
from jaxterm.mcmc.annealing import LogMass
from jaxterm.mcmc.mixture import StudentMixture
from jaxterm.mcmc.target import Target
from jaxterm.models import ParameterSpace, Params
from jaxterm.shapes import (
    Array,
    ByFit,
    Count,
    Flags,
    Indices,
    Points,
    Scalar,
    Table,
    Vector,
    Vectors,
)

ByPoint = Float[Array, " points"]
ByFitAndPoint = Float[np.ndarray, "fits _"]

BATCH = 100
_FEWEST = 3 * BATCH
# Of one fit, unless it has a GPU to itself. A grid is also tried at this many draws.
LIKELIHOODS_ABREAST = 5
# The proposal is refitted to its own weighted draws while fewer than this share are effective.
_POOR_SHARE, _MOST_REFITS = 0.15, 4
_COLLAPSED_NATS = 10.0
_NODES = {1: (24, 48), 2: (36, 56)}
_GRID_ERROR = 0.015


class Marginal(NamedTuple):
    """The log of the integral of likelihood times prior, with the prior as `evaluate` has it."""

    value: float
    variance: float
    evaluations: int
    tail_index: float = math.nan
    parts: dict[str, float] = {}  # noqa: RUF012
    largest_weight: float = 1.0  # over the mean


class Integrals(NamedTuple):
    """What importance sampling finds for each fit of a batch."""

    value: ByFit
    variance: ByFit
    evaluations: Int[np.ndarray, " fits"]
    fell_short: Flags  # far short of the annealed mass, which then takes its place
    log_weights: ByFitAndPoint  # NaN for the draws that do not count

    def first(self) -> Marginal:
        """That of the first fit, with the checks on its weights."""
        value, variance = float(self.value[0]), float(self.variance[0])
        if self.fell_short[0]:
            return Marginal(value, variance, 0)
        log_weights = self.log_weights[0][~np.isnan(self.log_weights[0])]
        # A power of two of the batches, so that few shapes are compiled.
        index = float(
            tail_index(log_weights[: _FEWEST * 2 ** int(math.log2(len(log_weights) / _FEWEST))])
        )
        largest = softmax(log_weights).max() * len(log_weights)
        return Marginal(value, variance, int(self.evaluations[0]), index, {}, largest)


@np.errstate(invalid="ignore")
def by_annealing(weights: ByFitAndPoint, masses: LogMass, labellings: int) -> LogMass:
    """From each fit's table of modes. It is NaN unless all those with draws have been weighed."""
    values = np.where(weights > 0, masses.value, -np.inf)
    errors = np.where(weights > 0, masses.se, 0.0)
    se = np.linalg.norm(softmax(values, axis=1) * errors, axis=1)
    return LogMass(
        np.where(np.isfinite(se), logsumexp(values, axis=1), np.nan) + math.log(labellings), se
    )


@cached_jit
def vectors_of(space: ParameterSpace, params: Params) -> Vectors:
    """The vectors of parameters with leading axes (chain, draw)."""
    return jax.vmap(jax.vmap(space.unconstrain))(params).reshape(-1, space.size)


@functools.partial(for_each, jit=threaded_jit, shared=(0,))
def _few_logliks(
    method: Method, given: tuple[KeyData, Target], points: tuple[Indices, Vectors]
) -> tuple[ByPoint, ByPoint]:
    seed, target = given

    def one(number: Count, vector: Vector) -> tuple[Scalar, Scalar]:
        key = jax.random.fold_in(key_of(seed), number)
        return method.evaluate(target.model, target.space.constrain(vector), target.data, key)[:2]

    return jax.vmap(one)(*points)


def logliks(
    seeds: Seeds, method: Method, targets: Target, vectors: Points
) -> tuple[ByFitAndPoint, ByFitAndPoint]:
    """The log likelihood at each of each fit's vectors, and its error."""
    numbers = np.broadcast_to(np.arange(vectors.shape[1]), vectors.shape[:2])
    size = BATCH if takes_gpu_branches() and is_lone_fit() else LIKELIHOODS_ABREAST
    return in_parts(
        functools.partial(_few_logliks, method), (seeds, targets), (numbers, vectors), size
    )


def by_coarsest_grid(
    targets: Target, vectors: Points, otherwise: Method
) -> Iterator[tuple[Int[np.ndarray, " _"], Method]]:
    """The fits for which each quadrature is the cheapest that is accurate at a few draws."""
    vectors = vectors[:, np.linspace(0, vectors.shape[1] - 1, LIKELIHOODS_ABREAST).astype(int)]
    fits = np.arange(len(vectors))
    for method in map(Quadrature, _NODES[targets.model.factors]):
        _, errors = logliks(
            np.zeros((len(fits), 2), np.uint32), method, take(targets, fits), vectors[fits]
        )
        if (serves := errors.mean(1) < _GRID_ERROR).any():
            yield fits[serves], method
        if not len(fits := fits[~serves]):
            return
    yield fits, otherwise


@functools.partial(for_each, jit=threaded_jit, shared=(3, 4))
def _propose(
    seed: KeyData, space: ParameterSpace, mixture: StudentMixture, centre: Vector, widening: Scalar
) -> tuple[Vectors, ByPoint, Float[Array, "points modes"]]:
    """Vectors, the log of prior over proposal, and each mode's share of each vector."""

    def log_prior(vector: Vector) -> Scalar:
        # Every labelling has the same mass, so only the standard one is integrated.
        _, order = space.in_standard_order(space.constrain(vector))
        value = space.evaluate(centre + (vector - centre) / widening)[1]
        value -= space.size * jnp.log(widening)
        return jnp.where((order == jnp.arange(len(order))).all(), value, -jnp.inf)

    vectors = mixture.draw(key_of(seed), BATCH)
    ratios = jax.vmap(log_prior)(vectors) - mixture.log_density(vectors)
    return vectors, ratios, jax.nn.softmax(mixture.log_terms(vectors), axis=0).T


@functools.partial(for_each, jit=brief_jit)
def _fit_mixtures(vectors: Vectors, shares: Table) -> StudentMixture:
    return StudentMixture.fitted(vectors, shares)


def first_proposals(
    vectors: Points, modes: ByFitAndPoint
) -> Iterator[tuple[Int[np.ndarray, " _"], StudentMixture]]:
    """Mixtures with a law for each mode that has enough draws, for the fits with so many modes."""
    is_inside = np.isfinite(vectors.sum(2))
    members = (modes[:, None] == np.unique(modes)[:, None]) & is_inside[:, None]
    has_enough = members.sum(2) > 2 * vectors.shape[2]
    for count in np.unique(has_enough.sum(1)):
        fits = np.flatnonzero(has_enough.sum(1) == count)
        shares = members[fits][has_enough[fits]].reshape(len(fits), count, vectors.shape[1])
        points = np.nan_to_num(vectors[fits], posinf=0, neginf=0)
        yield fits, _fit_mixtures(points, shares.astype(float))


class _Draws:
    """Each fit's weighted draws so far, in batches."""

    def __init__(self, mixtures: StudentMixture) -> None:
        fits, modes, size = mixtures.centres.shape
        # These are NaN where a fit made no draw, or has since refitted its mixture.
        self.log_weights, self.errors = np.zeros((fits, 0)), np.zeros((fits, 0))
        # The vectors of the last few batches, and each mode's share of them.
        self.vectors, self.owners = (
            np.zeros((fits, _FEWEST, size)),
            np.zeros((fits, _FEWEST, modes)),
        )

    def add(
        self,
        fits: Int[np.ndarray, " _"],
        vectors: Points,
        owners: Float[np.ndarray, "fits _ modes"],
        log_weights: ByFitAndPoint,
        errors: ByFitAndPoint,
    ) -> None:
        """Enter one more batch of these fits."""
        blank = np.full((len(self.vectors), BATCH), np.nan)
        log_weights = np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf)
        self.log_weights = np.c_[self.log_weights, put(blank, fits, log_weights)]
        self.errors = np.c_[self.errors, put(blank, fits, errors)]
        self.vectors[fits] = np.concatenate([self.vectors[fits, BATCH:], vectors], axis=1)
        self.owners[fits] = np.concatenate([self.owners[fits, BATCH:], owners], axis=1)

    def weighed(
        self, fits: Int[np.ndarray, " _"]
    ) -> tuple[ByFit, ByFitAndPoint, Int[np.ndarray, " fits"]]:
        """The log of each fit's mean weight, its normalised weights, and how many draws count."""
        count = np.sum(~np.isnan(self.log_weights[fits]), axis=1)
        log_weights = np.nan_to_num(self.log_weights[fits], nan=-np.inf, neginf=-np.inf)
        return logsumexp(log_weights, axis=1) - np.log(count), softmax(log_weights, axis=1), count

    def refitted(
        self, mixtures: StudentMixture, fits: Int[np.ndarray, " _"]
    ) -> tuple[StudentMixture, Int[np.ndarray, " _"]]:
        """The mixtures with those of these fits fitted to their draws, and for which that worked.

        Those fits start their draws afresh.
        """
        # Roots of the weights go part of the way, which keeps the scales from collapsing.
        roots = np.sqrt(self.weighed(fits)[1][:, None, -_FEWEST:])
        new = _fit_mixtures(self.vectors[fits], self.owners[fits].mT * roots)
        is_sound = np.isfinite(new.roots).all((1, 2, 3))
        self.log_weights[fits[is_sound]] = np.nan
        return put(mixtures, *take((fits, new), is_sound)), fits[is_sound]


@np.errstate(invalid="ignore")
def by_importance(
    seeds: Seeds,
    targets: Target,
    mixtures: StudentMixture,
    method: Method,
    wanted_se: float,
    most: int,
    widening: tuple[Vector, float],
    annealed: LogMass,
) -> Integrals:
    """Draw from each fit's mixture until its standard error is `wanted_se`.

    `widening` is a centre and a factor by which to widen the prior about it. Weights that have
    collapsed give too low a value; so if it is far below an `annealed` one, that takes its place.
    """
    fits, draws = np.arange(len(seeds)), _Draws(mixtures)
    value, variance = np.zeros((2, len(fits)))
    spent, refits = np.zeros((2, len(fits)), int)
    lowest = annealed.value - _COLLAPSED_NATS - 4 * annealed.se
    for number in itertools.count():
        some, own = take((targets, mixtures), fits)
        vectors, ratios, owners = _propose(
            nth_seeds(seeds[fits], 2 * number), some.space, own, *widening
        )
        values, errors = logliks(nth_seeds(seeds[fits], 2 * number + 1), method, some, vectors)
        draws.add(fits, vectors, owners, ratios + values, errors)
        log_mean, weights, count = draws.weighed(fits)
        spent[fits] += BATCH
        value[fits] = log_mean + math.log(targets.space.labellings)
        variance[fits] = np.sum(weights**2, axis=1) - 1 / count
        is_done = (count >= _FEWEST) & ((variance[fits] <= wanted_se**2) | (spent[fits] >= most))
        is_done |= value[fits] < lowest[fits]
        if isinstance(method, Quadrature):
            # A quadrature's own error does not average out.
            variance[fits] += (
                np.sum(weights * np.nan_to_num(draws.errors[fits], posinf=0.0), axis=1) ** 2
            )
        is_poor = (count == _FEWEST) & (1 / np.sum(weights**2, axis=1) < _POOR_SHARE * count)
        if len(poor := fits[is_poor & ~is_done & (refits[fits] < _MOST_REFITS)]):
            mixtures, refitted = draws.refitted(mixtures, poor)
            refits[refitted] += 1
        if not len(fits := fits[~is_done]):
            break
    fell_short = value < lowest
    value, variance = np.where(fell_short, [annealed.value, annealed.se**2], [value, variance])
    return Integrals(value, variance, spent, fell_short, draws.log_weights)
