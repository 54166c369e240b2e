"""Exact steps of the factors together with their discount factor, for many paths at once.

They serve independent square-root factors and Gaussian ones. Arrays follow `small_matrix`, with
paths on the last axis. Paths may come in antithetic pairs, which share all their random numbers but
for the signs of some.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxterm.models.parameters import Params
from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.process import Measure, Process
from jaxterm.shapes import Array, Elements, Rows, Scalar
from jaxterm.special import small_matrix as sm
from jaxterm.special.bessel import poisson_gamma_logpdf
from jaxterm.special.elementary import fast_log, stored
from jaxterm.special.streams import Streams

_TINY = np.finfo(float).tiny


class NormalStep(NamedTuple):
    """The factors and, last, the integral I of their part of the short rate: jointly normal.

    They are offset + matrix x + root z, for standard normal z and a lower triangular root.
    """

    offset: Array  # (G + 1,)
    matrix: Array  # (G + 1, G)
    root: Array  # (G + 1, G + 1)

    @classmethod
    def of(cls, process: Diffusion, bounded: int, dt: Scalar) -> Self:
        """That of the factors which follow `bounded` square-root ones."""
        step = process.gaussian(bounded).with_integral(process.rate_weights[bounded:]).moments(dt)
        root = sm.dense(sm.cholesky(step.base_covariance))
        return cls(step.offset, sm.dense(step.matrix)[:, :-1], root)

    def noise(self, streams: Streams) -> Rows:
        """The random numbers of one step."""
        size = len(self.offset)
        halves = [stored(x) for x in streams.rows(-(-size // 2)).normals()]
        return stored(jnp.concatenate(halves)[:size])

    def take(self, level: Rows, noise: Rows, sign: Elements) -> tuple[Rows, Elements]:
        """The next factors, and the log of the discount factor."""
        both = self.offset + sm.matvec(self.matrix, level) + sign * sm.matvec(self.root, noise)
        return both[:-1], -both[-1]

    def log_density(self, level: Rows, later: Rows, discounted: bool) -> Elements:
        """That of the next factors; if `discounted`, times E[exp(-I) | both ends]."""
        mean = self.offset + sm.matvec(self.matrix, level)
        normals, own = (
            sm.solve_lower(self.root[:-1, :-1], later - mean[:-1]),
            sm.diagonal(self.root),
        )
        value = -sm.total(normals**2 / 2 + jnp.log(own[:-1]) + math.log(math.tau) / 2)
        integral = mean[-1] + sm.dot(self.root[-1, :-1], normals)
        return value - discounted * (integral - own[-1] ** 2 / 2)


class RootStep(NamedTuple):
    """Square-root factors, each as scale (G + A / 2), in the way of `draw_log_poisson_gamma`.

    Their integral has no simple law. So the discount factor is its expectation given the step's
    random numbers: the bond's price, times those numbers' density under the forward measure over
    their own. Its product with any function of the factors has the true mean.
    """

    shape: Array
    decay: Array
    scale: Array
    forward_decay: Array
    forward_scale: Array
    intercept: Array  # of minus the bond's log price
    slope: Array
    # The forward measure divides the scale by the first, and multiplies the rate by the second.
    shrinking: Array
    quickening: Array
    log_shrinking: Array
    log_quickening: Array

    @classmethod
    def of(cls, process: Diffusion, bounded: int, dt: Scalar) -> Self:
        """That of the first `bounded` factors."""
        roots = process.square_root(bounded)
        intercept, slope = roots.yield_loadings(dt)
        own, forward = roots.step(dt), roots.forward_step(dt)
        ratios = own[1] / forward[1], own[1] / forward[1] * forward[0] / own[0]
        logs = jnp.log(ratios[0]), jnp.log(ratios[1])
        return cls(roots.shape, *own, *forward, dt * intercept, dt * slope, *ratios, *logs)

    def noise(self, streams: Streams) -> PyTree:
        """The random numbers of one step: G, the first arrival, and the two normals behind A."""
        own = streams.rows(len(self.shape))
        arrival = -fast_log(own.part(0, 3).uniform())
        drawn = own.part(1, 3).gamma(self.shape), arrival, *own.part(2, 3).normals()
        return [stored(x) for x in drawn]

    def take(self, level: Rows, noise: PyTree, sign: Elements) -> tuple[Rows, Elements]:
        """The next factors, and the log of the discount factor."""
        gamma, arrival, along, across = noise
        along, rate = sign * along, self.decay / self.scale * level
        has_arrived, centre = arrival < rate, jnp.sqrt(2 * jnp.maximum(rate - arrival, 0.0))
        length = jnp.where(has_arrived, (along + centre) ** 2 + across**2, 0.0)
        shrinking, quickening = self.shrinking, self.quickening
        seen = jnp.sqrt(shrinking) * (along + centre) - jnp.sqrt(quickening) * centre
        of_length = (along**2 - seen**2 - (shrinking - 1) * across**2) / 2
        weight = jnp.where(has_arrived, self.log_shrinking + self.log_quickening + of_length, 0.0)
        weight += self.shape * self.log_shrinking - (shrinking - 1) * gamma
        weight -= (quickening - 1) * jnp.minimum(arrival, rate)
        later = self.scale * (gamma + length / 2)
        return later, sm.total(stored(weight - self.intercept - self.slope * level))

    def log_density(self, level: Rows, later: Rows, discounted: bool) -> Elements:
        """That of the next factors' logs; if `discounted`, times E[exp(-I) | both ends]."""
        decay, scale = (self.forward_decay, self.forward_scale) if discounted else self[1:3]
        value = jnp.maximum(later, _TINY)
        logs = fast_log(value) - fast_log(scale)
        terms = poisson_gamma_logpdf(True, self.shape, decay * level / scale, value / scale, logs)
        return sm.total(terms - discounted * (self.intercept + self.slope * level))


class JointStep(NamedTuple):
    """All the factors of a process whose bond prices have a closed form."""

    parts: tuple[RootStep | NormalStep, ...]
    shift: Array  # of the short rate
    weights: Array
    dt: Array

    @classmethod
    def of(cls, model: Process, params: Params, dt: Scalar, measure: Measure) -> Self:
        """That over `dt` years, for one path."""
        process, bounded = model.diffusion(params, measure), model.square_root_factors
        parts: list[RootStep | NormalStep] = []
        if bounded:
            parts.append(RootStep.of(process, bounded, dt))
        if bounded < model.factors:
            parts.append(NormalStep.of(process, bounded, dt))
        return cls(tuple(parts), jnp.asarray(process.shift, float), process.rate_weights, dt)

    def _split(self, level: Rows) -> list[Rows]:
        return jnp.split(level, [len(part[0]) for part in self.parts[:-1]])

    def noise(self, streams: Streams) -> PyTree:
        """The random numbers of one step, with a stream for each path or pair."""
        return [part.noise(streams.part(place, 2)) for place, part in enumerate(self.parts)]

    def take(self, level: Rows, noise: PyTree, sign: Elements) -> tuple[Rows, Elements]:
        """The next factors, and the log of the discount factor. A `sign` of -1 is antithetic."""
        given = zip(self.parts, self._split(level), noise, strict=True)
        levels, logs = zip(*(part.take(x, own, sign) for part, x, own in given), strict=True)
        return jnp.concatenate(levels), sm.total(logs) - self.shift * self.dt

    def log_density(self, level: Rows, later: Rows, discounted: bool = False) -> Elements:
        """That of a step. With `discounted` it is the log of the state-price density."""
        given = zip(self.parts, self._split(level), self._split(later), strict=True)
        value = sm.total(part.log_density(x, y, discounted) for part, x, y in given)
        return value - discounted * self.shift * self.dt

    def short_rate(self, level: Rows) -> Elements:
        """That at these factors, before any lower bound."""
        return self.shift + sm.dot(self.weights, level)
