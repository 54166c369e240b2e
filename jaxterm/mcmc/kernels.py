"""The form that the default sampler's moves share, so that they compose."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Bool, PyTree

from jaxterm.shapes import Array, ByDate, Count, Elements, Flag, Key, Position, Scalar
from jaxterm.special.banded import lagged

# From a whitened position to its log density, and to anything else worth keeping from that.
Density = Callable[[Position], tuple[Scalar, PyTree]]


class Chain(NamedTuple):
    """One chain. A move that has no use for the gradient leaves all but the position stale."""

    position: Position
    log_density: Scalar
    gradient: Position
    extra: PyTree
    stale: Flag

    @classmethod
    def at(cls, position: Position, extra: PyTree = None) -> Self:
        """A stale chain, whose `extra` has the shapes of the density's."""
        return cls(position, jnp.zeros(()), jnp.zeros_like(position), extra, jnp.array(True))


class Info(NamedTuple):
    """What a transition did."""

    acceptance_rate: Scalar  # the trajectory's probability
    is_divergent: Flag  # whether the energy blew up
    evaluations: Count  # of the density or its gradient


Kernel = Callable[[Key, Chain], tuple[Chain, Info]]


def aside(chain: Chain, position: Position, evaluations: Count) -> tuple[Chain, Info]:
    """The result of a move that is not a trajectory."""
    moved = chain._replace(position=position, stale=chain.stale | (evaluations > 0))
    return moved, Info(jnp.ones(()), jnp.array(False), evaluations)


def compose(*kernels: Kernel) -> Kernel:
    """Each in turn. If each keeps a law as it is, so does this (Tierney, 1994)."""
    if len(kernels) == 1:
        return kernels[0]

    def step(key: Key, chain: Chain) -> tuple[Chain, Info]:
        evaluations = jnp.zeros((), int)
        for part, kernel in zip(jax.random.split(key, len(kernels)), kernels, strict=True):
            chain, info = kernel(part, chain)
            evaluations += info.evaluations
        return chain, info._replace(evaluations=evaluations)

    return step


def accept_by_date(
    uniform: ByDate,
    tried: Bool[Array, " dates"],
    terms: ByDate,
    new_terms: ByDate,
    log_ratio: Elements = 0.0,
) -> tuple[Bool[Array, " dates"], ByDate, ByDate]:
    """Which of the `tried` dates move, the terms that then hold, and the probabilities.

    A date's term of the log density depends on that date and the one before, so dates that are not
    neighbours decide alone. `log_ratio` is that of the reverse proposal to the forward one.
    """
    log_odds = new_terms - terms + lagged(new_terms - terms, -1) + log_ratio
    probability = jnp.where(tried & ~jnp.isnan(log_odds), jnp.exp(jnp.minimum(log_odds, 0.0)), 0.0)
    accepted = uniform < probability
    return accepted, jnp.where(accepted | lagged(accepted), new_terms, terms), probability
