"""What the later stages of warm-up remember of a batch of fits, in arrays of a fixed size."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from jaxterm.checks import array_module
from jaxterm.mcmc.chains import CHUNK, Chains, Trace
from jaxterm.mcmc.target import Target
from jaxterm.mcmc.transport_map import TransportMap
from jaxterm.shapes import Array, Elements, Flags, Points

# Enough for all the stages that learn a proposal, and for the last that fits a stretch.
_VECTOR_CHUNKS, NOISE_CHUNKS = 100, 16
# Of many chains, only about so many are remembered.
_VECTOR_CHAINS, _NOISE_CHAINS = 16, 4


def _some(chains: Elements, count: int) -> Elements:
    return chains[:, :: max(chains.shape[1] // count, 1)]


def _pushed(old: Elements, new: Elements) -> Elements:
    return array_module((old, new)).concatenate([old[:, :, new.shape[2] :], new], axis=2)


def history_floats(target: Target, chains: int) -> int:
    """About how many floats one fit's history would have, counting the copy that a chunk makes."""
    size = target.space.size
    noise = 0 if target.model.measurement.is_normal else target.size - size
    vectors = min(chains, 2 * _VECTOR_CHAINS) * _VECTOR_CHUNKS * size
    return 2 * CHUNK * (vectors + min(chains, 2 * _NOISE_CHAINS) * NOISE_CHUNKS * noise)


class History(NamedTuple):
    """Each array has a row for each fit. Draws are listed oldest first."""

    vectors: Array  # (fits, some chains, draws, parameters)
    known: Array  # how many of the latest of those draws count
    noises: Array | None  # likewise of u, stretched; only for a map that can stretch
    acceptance: Array  # (fits, chains), in the last chunk
    moved: Array  # the share of the last chunk's transitions that changed the parameters
    # Other candidates that copies of the chains are yet to visit, how many, and the way back.
    nearby: Array  # (fits, modes, parameters)
    unvisited: Array
    home: Array  # (fits, chains, position)
    is_learning: Array
    is_slow: Array  # whether the last round's draws were still too few in effect
    has_short_steps: Array  # at the start of this round

    @classmethod
    def blank(cls, chains: Chains, nearby: Points, unvisited: Int[Array, " fits"]) -> Self:
        """That of chains which have recorded nothing."""
        (fits, count, size), transport = chains.position.shape, chains.tuning.transport
        by_chain, parameters = np.zeros((fits, count)), nearby.shape[-1]
        noises = None
        if transport.stretch is not None:
            shape = _some(by_chain, _NOISE_CHAINS).shape
            noises = np.zeros((*shape, NOISE_CHUNKS * CHUNK, size - parameters))
        shape, no = _some(by_chain, _VECTOR_CHAINS).shape, np.zeros(fits, bool)
        vectors = np.zeros((*shape, _VECTOR_CHUNKS * CHUNK, parameters))
        known, moved = np.zeros(fits, int), np.zeros(fits)
        return cls(
            vectors, known, noises, by_chain, moved, nearby, unvisited, chains.position, no, no, no
        )

    def with_vectors(self, vectors: Elements) -> Self:
        """With these (fits, chains, draws, parameters) as its latest draws."""
        xp, room = array_module((self, vectors)), self.vectors.shape[2]
        new = _some(vectors, _VECTOR_CHAINS)[:, :, -room:]
        known = xp.minimum(self.known + new.shape[2], room)
        return self._replace(vectors=_pushed(self.vectors, new), known=known)

    def after(self, trace: Trace, transport: TransportMap) -> Self:
        """With the record of one more chunk."""
        xp, noises = array_module(trace), self.noises
        if noises is not None and trace.position is not None and transport.stretch is not None:
            new = _some(trace.position, _NOISE_CHAINS)[..., trace.vector.shape[-1] :]
            stretched = transport.stretch.apply(new.reshape(len(new), -1, new.shape[-1]))
            noises = _pushed(noises, stretched.reshape(new.shape))
        moves = xp.abs(xp.diff(trace.vector, axis=2)).max(-1) > 1e-8
        return self.with_vectors(trace.vector)._replace(
            noises=noises,
            acceptance=trace.acceptance.mean(2),
            moved=moves.mean((1, 2), dtype=float),
        )

    @property
    def goes_on(self) -> Flags:
        """Whether each fit takes part in the next round of learning."""
        return self.is_learning & self.is_slow
