"""The step of warm-up that gives a map its `Bend`, from the latest draws and their gradients."""

from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxterm._runtime.batching import for_each
from jaxterm._runtime.compiling import brief_jit
from jaxterm.checks import array_module
from jaxterm.mcmc.adaptation import trajectory_length
from jaxterm.mcmc.chains import CHUNK, Chains, Trace, start_adaptation
from jaxterm.mcmc.maps.bend import Bend, fit_bend
from jaxterm.shapes import Array, Elements, Squares

# The draws of the last stage of tuning, of up to this many chains' worth.
_CHUNKS, _CHAINS = 5, 4
# A bend is kept if it leaves at most this share of the mismatch's mean length in the latest fifth
# of the draws, to which it was not fitted.
_WORTHWHILE, _PARTS = 0.9, 5


class Scores(NamedTuple):
    """The latest parameter vectors of each fit's chains, and the log density's gradients."""

    vectors: Array  # (fits, draws, parameters), oldest first
    gradients: Array

    @classmethod
    def blank(cls, chains: Chains) -> Self:
        """That of chains which have recorded nothing."""
        fits, size = chains.tuning.transport.centre.shape
        return cls(*[np.zeros((fits, _CHUNKS * CHUNK * min(chains.width, _CHAINS), size))] * 2)

    def after(self, trace: Trace, whitener: Squares) -> Self:
        """With the record of one more chunk, under a map that has this whitener and no bend."""
        xp, (fits, room, size) = array_module((self, trace)), self.vectors.shape

        def latest(x: Elements) -> Elements:
            return x.swapaxes(1, 2).reshape(fits, -1, size)[:, -room:]

        new = latest(trace.vector), latest(trace.score) @ xp.linalg.inv(whitener)
        return type(self)(*(xp.concatenate(x, 1)[:, -room:] for x in zip(self, new, strict=True)))


def bending_floats(size: int) -> int:
    """About how many floats it takes to fit the bend of this many parameters."""
    return (3 * _CHUNKS * CHUNK * _CHAINS + 10 * size) * size**2


def _with_heads(chains: Chains, heads: Elements) -> Chains:
    position = jnp.asarray(chains.position).at[:, : heads.shape[1]].set(heads)
    return chains._replace(position=position, adaptation=start_adaptation(chains.tuning.step))


@for_each
def bent(chains: Chains, scores: Scores) -> Chains:
    """The chains under a map with a bend, if that is worthwhile. No chain moves."""
    old = chains.tuning.transport
    # A triangular whitener keeps the parameters' order, in which later ones follow earlier ones.
    whitener = jnp.linalg.cholesky(old.whitener @ old.whitener.T)
    inverse = jnp.linalg.inv(whitener)
    points, gradients = (scores.vectors - old.centre) @ inverse.T, scores.gradients @ whitener
    held = len(points) // _PARTS
    bend = fit_bend(points[:-held], gradients[:-held])

    turn = inverse @ old.whitener
    heads = chains.position[:, : len(turn)] @ turn.T
    z, heads = jnp.split(jax.vmap(bend.inverse)(jnp.r_[points, heads]), [len(points)])
    mismatches = (points + gradients)[-held:], jax.vmap(bend.mismatch)(z[-held:], gradients[-held:])
    before, after = (jnp.linalg.norm(x, axis=1).mean() for x in mismatches)
    regression = None if old.regression is None else turn @ old.regression
    tuning = chains.tuning._replace(
        transport=old._replace(whitener=whitener, regression=regression, bend=bend),
        trajectory_length=trajectory_length(z.T @ z / len(z)),
    )
    is_kept = (after < _WORTHWHILE * before) & jnp.isfinite(z.sum() + heads.sum())
    return optax.tree.where(is_kept, _with_heads(chains._replace(tuning=tuning), heads), chains)


def _straightened(chains: Chains) -> Chains:
    transport = chains.tuning.transport
    bend, size = cast(Bend, transport.bend), len(transport.centre)
    heads, _ = jax.vmap(bend.forward)(chains.position[:, :size])
    straight = transport._replace(bend=jax.tree.map(jnp.zeros_like, bend))
    return _with_heads(chains._replace(tuning=chains.tuning._replace(transport=straight)), heads)


# The chains without their bend. No chain moves.
straightened = for_each(_straightened, jit=brief_jit)
