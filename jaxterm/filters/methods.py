"""The ways to compute a likelihood, behind one interface. They hold no arrays, only settings."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxterm.filters.kalman import kalman_loglik
from jaxterm.filters.observations import Observations
from jaxterm.filters.particle import Run, independent_noise, particle_filter
from jaxterm.filters.proposals import PROPOSALS
from jaxterm.filters.quadrature import quadrature_loglik
from jaxterm.filters.score import reweighted_change
from jaxterm.models.base import Model, Params


class Evaluation(NamedTuple):
    """A log likelihood and what is known of its accuracy. Only `value` has derivatives."""

    value: Array
    error: Array
    ess: Array | None = None
    resamplings: Array | None = None


class Method(eqx.Module):
    """A way to compute the likelihood."""

    name: ClassVar[str]

    @abc.abstractmethod
    def evaluate(self, model: Model, params: Params, data: Observations, key: Any) -> Evaluation:
        """The log likelihood. Only a random method reads `key`."""


class Kalman(Method):
    """The Kalman filter: exact for Gaussian models, and otherwise a quasi-likelihood."""

    name: ClassVar[str] = "kalman"

    def evaluate(self, model: Model, params: Params, data: Observations, key: Any) -> Evaluation:
        return Evaluation(kalman_loglik(model, params, data), jnp.zeros(()))


class Quadrature(Method):
    """Numerical integration with this many nodes per factor."""

    name: ClassVar[str] = "quadrature"
    nodes: int = eqx.field(static=True)

    def evaluate(self, model: Model, params: Params, data: Observations, key: Any) -> Evaluation:
        return Evaluation(*quadrature_loglik(model, params, data, self.nodes))


class Particle(Method):
    """A particle filter."""

    name: ClassVar[str] = "particle"
    particles: int = eqx.field(static=True)
    proposal: str = eqx.field(static=True, default="lookahead")
    threshold: float = eqx.field(static=True, default=0.5)

    def run(self, model: Model, params: Params, data: Observations, noise: Any) -> Run:
        """One pass, without derivatives. `noise` is a key, or gives each date's random numbers."""
        params, data = jax.lax.stop_gradient((params, data))
        if not callable(noise):
            noise = independent_noise(noise, model.factors, self.particles)
        proposal = PROPOSALS[self.proposal](model, params, data)
        return particle_filter(model, params, data, proposal, noise, self.particles, self.threshold)

    def evaluate(self, model: Model, params: Params, data: Observations, key: Any) -> Evaluation:
        value, error, ess, resamplings = _estimate(self, model, params, data, key)
        return Evaluation(value, error, ess, resamplings.astype(int))


def _summary(run: Run) -> tuple[Array, ...]:
    return run.value, run.error, run.ess, run.resampled.sum(dtype=float)


# With a rule of its own, the paths are stored and scored only if a derivative is asked for.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _estimate(
    method: Particle, model: Model, params: Params, data: Observations, key: Array
) -> tuple[Array, ...]:
    return _summary(method.run(model, params, data, key))


@_estimate.defjvp
def _estimate_jvp(method: Particle, model: Model, primals: Any, tangents: Any) -> tuple[Any, Any]:
    run = method.run(model, *primals)
    value, *diagnostics = _summary(run)

    def change(*inputs: Any) -> Array:
        # A failed run has zero derivatives. Masking both ends keeps NaN out in either direction.
        alive = value > -jnp.inf
        params, data = jax.tree.map(lambda x: jnp.where(alive, x, jax.lax.stop_gradient(x)), inputs)
        return jnp.where(alive, reweighted_change(model, params, data, run), 0.0)

    zero, slope = jax.jvp(change, primals[:2], tangents[:2])
    return (value + zero, *diagnostics), (slope, *map(jnp.zeros_like, diagnostics))
