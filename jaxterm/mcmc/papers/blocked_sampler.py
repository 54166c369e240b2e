"""The blocked sampler of the paper on Bayes factors, for one-factor Vasicek and CIR."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from jaxterm.deferred import SamplingAlgorithm
from jaxterm.mcmc.papers.composer import GibbsState, GibbsTarget, Law, Update, gibbs, metropolis
from jaxterm.mcmc.papers.sweeps import (
    first_walk_scales,
    simulation_smoother,
    single_site_sweep,
    tukey_walk,
)
from jaxterm.mcmc.papers.tailoring import (
    InverseGammaLaw,
    linearise,
    noise_law,
    normal_law,
    volatility_law,
)
from jaxterm.shapes import Array, Count, Elements, Key, Scalar, Vector

_DEGREES_OF_FREEDOM = 15.0
# Yields are nearly linear in kappa_q over its conditional range, so few steps reach the maximum.
_NEWTON_STEPS = 2


class ParameterBlock(NamedTuple):
    """Elements that are updated together, and their proposal as a function of (factors, point)."""

    indices: np.ndarray
    law: Callable[[Array, Array], Law]


class _Tailored(NamedTuple):
    """sigma from the factors' steps, then kappa_q from a Student t fitted to the yields."""

    target: GibbsTarget
    latent: Array
    volatility: InverseGammaLaw
    kappa_q: int  # its place in the point

    def _student(self, point: Vector) -> tuple[Scalar, Scalar]:
        def newton(value: Scalar, _: None) -> tuple[Scalar, Scalar]:
            moved = point.at[self.kappa_q].set(value)
            direction = jnp.eye(len(point))[self.kappa_q][None]
            gradient, precision = linearise(self.target, moved, self.latent, direction).yields
            return value + gradient[0] / precision[0, 0], precision[0, 0]

        start = self.volatility.point[self.kappa_q]
        centre, precisions = jax.lax.scan(newton, start, length=_NEWTON_STEPS)
        return centre, precisions[-1] ** -0.5

    def draw(self, key: Key) -> Vector:
        volatility_key, student_key = jax.random.split(key)
        point = self.volatility.draw(volatility_key)
        centre, scale = self._student(point)
        # Bailey's polar form of a Student t variable, which needs no gamma draw.
        radius, turn = jax.random.uniform(student_key, (2,))
        square = _DEGREES_OF_FREEDOM * ((1 - radius) ** (-2 / _DEGREES_OF_FREEDOM) - 1)
        move = scale * jnp.sqrt(square) * jnp.cos(2 * np.pi * turn)
        return point.at[self.kappa_q].set(centre + move)

    def log_density(self, point: Vector) -> Scalar:
        student = stats.t.logpdf(point[self.kappa_q], _DEGREES_OF_FREEDOM, *self._student(point))
        return self.volatility.log_density(point) + student


def parameter_blocks(target: GibbsTarget) -> dict[str, ParameterBlock]:
    """The blocks in the order of the paper's equation 27. They cover every free parameter."""
    chart, size = target.chart, target.chart.space.size
    sigma, kappa_q, noise = (chart.indices(name) for name in ("sigma", "kappa_q", "noise"))
    drifts = np.setdiff1d(np.arange(size), np.r_[sigma, kappa_q, noise])

    def tailored(latent: Elements, point: Vector) -> Law:
        local = linearise(target, point, latent, jnp.zeros((1, size)))
        steps = volatility_law(target, point, jnp.asarray(sigma), local)
        return _Tailored(target, latent, steps, int(kappa_q[0]))

    def normal(latent: Elements, point: Vector) -> Law:
        local = linearise(target, point, latent, jnp.eye(size)[drifts])
        return normal_law(chart, point, jnp.asarray(drifts), local)

    blocks = {
        "volatility": ParameterBlock(np.r_[sigma, kappa_q], tailored),
        "drifts": ParameterBlock(drifts, normal),
        "noise": ParameterBlock(noise, functools.partial(noise_law, target)),
    }
    return {name: block for name, block in blocks.items() if len(block.indices)}


def build(target: GibbsTarget, held: Count | int = 0) -> SamplingAlgorithm:
    """The factor, by simulation smoother or Tukey-lambda random walk, and then each block.

    The first `held` blocks propose, and report their acceptance probability, but do not move: that
    is a reduced run of Chib and Jeliazkov's estimator.
    """
    model = target.chart.space.model

    def update(number: int, block: ParameterBlock, key: Key, state: GibbsState) -> tuple:
        moved, rate = metropolis(key, target, state, functools.partial(block.law, state.latent))
        return jax.tree.map(lambda old, new: jnp.where(number < held, old, new), state, moved), rate

    updates: dict[str, Update] = {
        name: functools.partial(update, number, block)
        for number, (name, block) in enumerate(parameter_blocks(target).items())
    }
    if target.is_revealed:
        return gibbs(target, updates)
    if not model.square_root_factors:
        return gibbs(target, {"factors": simulation_smoother(target)} | updates)
    sweep = single_site_sweep(target, tukey_walk("factors"), tunes="factors")
    return gibbs(
        target,
        {"factors": sweep} | updates,
        lambda point, level: {"factors": first_walk_scales(target, point, level)},
    )
