"""The ways to compute a likelihood, behind one interface. They hold no arrays, only settings."""

import abc
import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxterm.filters import factors, quadrature
from jaxterm.filters.factors import Bands
from jaxterm.filters.inversion import inversion_loglik, reveal
from jaxterm.filters.particle import Pass, ancestral_paths, independent_noise, particle_filter
from jaxterm.filters.proposals import PROPOSALS
from jaxterm.filters.routes import for_particles, quasi_loglik, route
from jaxterm.filters.score import reweighted_change
from jaxterm.models import Model, Observations, Params
from jaxterm.models.paths import path_error
from jaxterm.shapes import Array, ByDate, Elements, Key, Scalar

# Backward simulation draws at least this many paths, since the bands come from them.
_FEWEST_PATHS = 200


class Evaluation(NamedTuple):
    """A log likelihood and what is known of its accuracy. Only `value` has derivatives."""

    value: Array
    error: Array
    ess: Array | None = None
    resamplings: Array | None = None


class Request(eqx.Module):
    """What is wanted of the factors."""

    coverage: Array
    smoothed: bool = eqx.field(static=True)  # given all yields, or only those so far
    paths: int = eqx.field(static=True, default=0)
    ancestral: bool = eqx.field(static=True, default=False)  # which particle smoother


# With the paths, (paths, T, K), if any were asked for.
Located = tuple[Evaluation, Bands, Array | None]


class Method(eqx.Module):
    """A way to compute the likelihood. `key` is read only where something is random."""

    name: ClassVar[str]

    @abc.abstractmethod
    def evaluate(self, model: Model, params: Params, data: Observations, key: PyTree) -> Evaluation:
        """The log likelihood."""

    @abc.abstractmethod
    def locate(
        self, model: Model, params: Params, data: Observations, key: PyTree, request: Request
    ) -> Located:
        """The log likelihood and the factors."""


class Kalman(Method):
    """The Kalman filter: exact for Gaussian models, and otherwise a quasi-likelihood."""

    name: ClassVar[str] = "kalman"

    def evaluate(self, model: Model, params: Params, data: Observations, key: PyTree) -> Evaluation:
        return Evaluation(quasi_loglik(model, params, data), jnp.zeros(()))

    def locate(
        self, model: Model, params: Params, data: Observations, key: PyTree, request: Request
    ) -> Located:
        result = route(model).filter(model, params, data)
        law, paths = result.filtered, None
        if request.smoothed:
            law, paths = factors.smooth_kalman(key, model, params, data, result, request.paths)
        evaluation = Evaluation(result.loglik.sum(), jnp.zeros(()))
        return evaluation, factors.normal_bands(model, law, request.coverage), paths


class Inversion(Method):
    """For a model whose error-free yields reveal the factors. Where they do not, those are NaN."""

    name: ClassVar[str] = "inversion"

    def evaluate(self, model: Model, params: Params, data: Observations, key: PyTree) -> Evaluation:
        value, error = inversion_loglik(model, params, data), jnp.zeros(())
        if model.has_numerical_steps:
            rough = inversion_loglik(model.with_rough_steps(), params, data)
            error = jax.lax.stop_gradient(jnp.abs(value - rough))
        return Evaluation(value, error)

    def locate(
        self, model: Model, params: Params, data: Observations, key: PyTree, request: Request
    ) -> Located:
        revealed = reveal(model, params, data)
        level = jnp.where(revealed.known, revealed.level, jnp.nan).T
        paths = jnp.tile(level, (request.paths, 1, 1)) if request.paths else None
        return self.evaluate(model, params, data, key), Bands(level, 0 * level, level, level), paths


class Quadrature(Method):
    """Numerical integration with this many nodes per factor."""

    name: ClassVar[str] = "quadrature"
    nodes: int = eqx.field(static=True)

    def evaluate(self, model: Model, params: Params, data: Observations, key: PyTree) -> Evaluation:
        return Evaluation(*quadrature.integrate(model, params, data, self.nodes)[0])

    def locate(
        self, model: Model, params: Params, data: Observations, key: PyTree, request: Request
    ) -> Located:
        integral, grid, lattice = quadrature.integrate(
            model, params, data, self.nodes, filtering=not request.smoothed
        )
        if request.smoothed:
            _, mass = quadrature.smoothed_mass(lattice)
        else:
            mass = quadrature.filtered_mass(lattice)
        paths = None
        if request.paths:
            paths = factors.draw_lattice_paths(key, lattice, grid.level, request.paths)
        bands = factors.weighted_bands(grid.level, mass, request.coverage)
        return Evaluation(*integral), bands, paths


class Particle(Method):
    """A particle filter. The settings are those of `particle_filter`."""

    name: ClassVar[str] = "particle"
    particles: int = eqx.field(static=True)
    proposal: str = eqx.field(static=True, default="lookahead")
    threshold: float = eqx.field(static=True, default=0.5)
    ordered: bool = eqx.field(static=True, default=False)

    def run(self, model: Model, params: Params, data: Observations, noise: PyTree) -> Pass:
        """One pass, without derivatives. `noise` is a key, or gives each date's random numbers."""
        model, params, data = jax.lax.stop_gradient((model, params, data))
        data = for_particles(model, params, data)
        if not callable(noise):
            noise = independent_noise(noise, model.factors, self.particles)
        proposal = PROPOSALS[self.proposal](model, params, data)
        settings = (self.particles, self.threshold, self.ordered)
        return particle_filter(model, params, data, proposal, noise, *settings)

    def evaluate(self, model: Model, params: Params, data: Observations, key: PyTree) -> Evaluation:
        return _evaluation(*_estimate(self, model, params, data, key))

    def locate(
        self, model: Model, params: Params, data: Observations, key: PyTree, request: Request
    ) -> Located:
        filter_key, path_key = jax.random.split(key)
        run = self.run(model, params, data, filter_key)
        history, paths = run.history, None
        if not request.smoothed:
            points, weights = history.cloud.level, jnp.exp(history.log_weights)[:, None]
        elif request.ancestral or len(run.memory) or model.has_numerical_steps:
            # Backward simulation gives a particle another past, so it must remember none. It also
            # takes a density for each particle and path, which is too many numerical ones.
            points, weights, paths = factors.smooth_ancestral(path_key, history, request.paths or 1)
        else:
            count = max(request.paths, _FEWEST_PATHS)
            points, weights, paths = factors.smooth_backward(
                path_key, model, params, data, history, count
            )
        paths = paths[: request.paths] if request.paths and paths is not None else None
        bands = factors.weighted_bands(points, weights, request.coverage)
        return _evaluation(*_summary(model, params, data, run)), bands, paths


def _evaluation(value: Scalar, error: Scalar, ess: ByDate, resamplings: Scalar) -> Evaluation:
    return Evaluation(value, error, ess, resamplings.astype(int))


def _summary(model: Model, params: Params, data: Observations, run: Pass) -> tuple[Elements, ...]:
    error = run.error
    if model.has_numerical_steps:
        path = ancestral_paths(run.history, run.history.log_weights[-1].argmax(keepdims=True))
        inputs = jax.lax.stop_gradient((model, params, data))
        error += path_error(*inputs, *(x[..., 0].T for x in path))
    return run.value, error, run.ess, run.resampled.sum(dtype=float)


# With a rule of its own, the paths are stored and scored only if a derivative is asked for.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _estimate(
    method: Particle, model: Model, params: Params, data: Observations, key: Key
) -> tuple[Elements, ...]:
    return _summary(model, params, data, method.run(model, params, data, key))


@_estimate.defjvp
def _estimate_jvp(method: Particle, primals: PyTree, tangents: PyTree) -> PyTree:
    model, params, data, key = primals
    run = method.run(model, params, data, key)
    value, *diagnostics = _summary(model, params, data, run)

    def change(*inputs: PyTree) -> Scalar:
        # A failed run has zero derivatives. Masking both ends keeps NaN out in either direction.
        alive = value > -jnp.inf
        model, params, data = jax.tree.map(
            lambda x: jnp.where(alive, x, jax.lax.stop_gradient(x)), inputs
        )
        return jnp.where(alive, reweighted_change(model, params, data, run), 0.0)

    zero, slope = jax.jvp(change, primals[:3], tangents[:3])
    return (value + zero, *diagnostics), (slope, *map(jnp.zeros_like, diagnostics))
