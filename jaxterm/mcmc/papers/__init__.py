"""The papers' samplers as kernels on a `Target`, in the form of `transport`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from jaxterm.checks import is_traced, require_count
from jaxterm.deferred import SamplingAlgorithm
from jaxterm.errors import InputError
from jaxterm.filters.proposals import Cloud
from jaxterm.mcmc import particle_marginal
from jaxterm.mcmc.papers import (
    blocked_sampler,
    euler_bridge,
    single_move_sampler,
    unit_root_sampler,
)
from jaxterm.mcmc.papers.chart import Chart
from jaxterm.mcmc.papers.composer import GibbsTarget
from jaxterm.mcmc.papers.runner import Builder
from jaxterm.mcmc.target import Target, algorithm, join_position, require_target, split_position
from jaxterm.mcmc.transport_kernel import Tuning, check_tuning
from jaxterm.models import Model, Observations, ParameterSpace
from jaxterm.models.families.cir import CIR
from jaxterm.models.families.gaussian import Gaussian
from jaxterm.models.families.observed import Observed
from jaxterm.models.families.vasicek import Vasicek
from jaxterm.shapes import Elements, Key, Position, Scalar


class Paper(NamedTuple):
    """A Gibbs sampler, and what it serves."""

    build: Builder
    chart: tuple[str, ...]  # the coordinates that it wants in place of the usual ones
    serves: str
    suits: Callable[[Model], bool]
    start: str
    warmup: int  # sweeps
    kind: type[GibbsTarget] = GibbsTarget

    def augment(self, space: ParameterSpace, data: Observations) -> GibbsTarget:
        """The posterior in its coordinates."""
        return self.kind(Chart(space, self.chart), data)


PAPERS = {
    "single-move": Paper(
        single_move_sampler.build,
        ("theta", "lambda"),
        "CIR models with noise at every maturity",
        lambda model: isinstance(model, CIR) and not model.error_free,
        "qml",
        2000,
    ),
    "blocked": Paper(
        blocked_sampler.build,
        ("drift",),
        "one-factor CIR and Vasicek, with sigma and kappa_q free",
        lambda model: (
            isinstance(model, CIR | Vasicek)
            and model.factors == 1
            and not {"sigma", "kappa_q"} & dict(model.fixed).keys()
        ),
        "qml",
        1000,
    ),
    "near-unit-root": Paper(
        unit_root_sampler.build,
        ("theta",),
        "every model but jt.Gaussian",
        lambda model: not isinstance(model, Gaussian),
        "mode",
        2000,
    ),
    "euler-augmentation": Paper(
        euler_bridge.build,
        ("drift",),
        "jt.Observed(jt.CIR()) with no parameter fixed",
        lambda model: (
            isinstance(model, Observed)
            and isinstance(model.model, CIR)
            and model.factors == 1
            and not model.fixed
        ),
        "mode",
        500,
        euler_bridge.BridgeTarget,
    ),
}
INNER_POINTS = 20


def why_not(method: str, model: Model) -> str | None:
    """What a paper's sampler serves, if this model is not among it."""
    if not model.has_plain_yields:
        return (
            "zero yields alone, with independent normal errors of a constant size, and no survey, "
            "macro series or lower bound"
        )
    if not model.follows_diffusion:
        return "no transition law of your own"
    return None if PAPERS[method].suits(model) else PAPERS[method].serves


def check_served(method: str, space: ParameterSpace) -> None:
    """Refuse a model that a paper's sampler does not serve."""
    if serves := why_not(method, space.model):
        raise InputError(
            f'method="{method}" serves {serves}. The default method serves every model.'
        )


class PaperState(NamedTuple):
    """One chain."""

    position: Position  # the target's
    chain: PyTree  # the same point as the sampler holds it


def paper_kernel(
    method: str, target: Target, tuning: PyTree, inner_points: int = INNER_POINTS
) -> SamplingAlgorithm:
    """The Gibbs sampler of this name. Its info maps each update to its acceptance probabilities."""
    require_target(target)
    check_served(method, target.space)
    paper, data, space = PAPERS[method], target.data, target.space
    if paper.kind is euler_bridge.BridgeTarget and not is_traced(data):
        _, data = data.on_dates_with(1)
    augmented = paper.augment(space, data)
    sweeps, chart = paper.build(augmented), augmented.chart

    def init(position: Position, key: Key) -> PaperState:
        latent = augmented.first_latent(target.draw_factors(key, position).T, inner_points)
        chain = sweeps.init((chart.point(target.constrain(position)[0]), latent))
        tuned = chain._replace(scales=tuning) if isinstance(tuning, dict) else chain
        return PaperState(position, tuned)

    def step(key: Key, state: PaperState) -> tuple[PaperState, dict[str, Elements]]:
        chain, info = sweeps.step(key, state.chain)
        vector = space.unconstrain(chart.params(chain.point))
        position = join_position(target, vector, chain.latent)
        return PaperState(position, chain), info

    return algorithm(target, jax.jit(init), jax.jit(step), random=True)


def single_move(target: Target, tuning: PyTree = None) -> SamplingAlgorithm:
    """The single-move sampler of Fruehwirth-Schnatter and Geyer, section 3.2, for CIR.

    For this and the other Gibbs samplers, `tuning` is that of `warmup` with their `method`. With
    any other, random walks keep their first step sizes.
    """
    return paper_kernel("single-move", target, tuning)


def blocked(target: Target, tuning: PyTree = None) -> SamplingAlgorithm:
    """The blocked sampler of the paper on Bayes factors, for one-factor CIR and Vasicek."""
    return paper_kernel("blocked", target, tuning)


def near_unit_root(target: Target, tuning: PyTree = None) -> SamplingAlgorithm:
    """The sampler of the paper on models close to a unit root, appendix F."""
    return paper_kernel("near-unit-root", target, tuning)


def euler_augmentation(
    target: Target, tuning: PyTree = None, *, inner_points: int = INNER_POINTS
) -> SamplingAlgorithm:
    """Feng and Xie's sampler for an observed CIR rate, on Euler steps between the observations.

    Its law tends to the target as `inner_points` grows. A traced panel may have no missing rate.
    """
    inner_points = require_count(inner_points, "inner_points", 0)
    return paper_kernel("euler-augmentation", target, tuning, inner_points)


def pmmh(
    target: Target,
    tuning: Tuning,
    *,
    particles: int | None = None,
    proposal: str = "lookahead",
    correlation: float = 0.99,
) -> SamplingAlgorithm:
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

    `tuning` is the default one of `warmup`, and the options are those of `jt.sample`. The info is
    the probability of acceptance.
    """
    check_tuning(target, tuning)
    method = particle_marginal.checked_filter(target.model, particles, proposal, correlation)
    law = particle_marginal.Walk(*tuning.transport[:2], float(correlation))

    def init(position: Position, key: Key) -> PaperState:
        vector, *path = split_position(target, position)
        chain = particle_marginal.start_chain(key, method, target, vector)
        kept = chain._replace(path=Cloud(*(x.T for x in path))) if target.has_factors else chain
        return PaperState(position, kept)

    def step(key: Key, state: PaperState) -> tuple[PaperState, Scalar]:
        chain, acceptance, _ = particle_marginal.transition(key, method, target, law, state.chain)
        position = join_position(target, chain.vector, *(x.T for x in chain.path))
        return PaperState(position, chain), acceptance

    return algorithm(target, jax.jit(init), jax.jit(step), random=True)
