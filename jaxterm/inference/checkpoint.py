"""Checkpoints of `jt.sample`: every chunk of draws is stored with the state that follows it.

A fit makes one or more runs: one for each mode, and another after divergences. A piece is named
RUN-FIRST-THIN-NUMBER, for the run, the thinning that it began with, that of the piece, and its
number at that thinning. It holds `vector`, `states`, `stats.NAME` and `records.NAME`, which are the
format; and `state.PATH`, the sampler's own arrays, which a release uses only if it has the same.
Otherwise the chains restart from the last stored draws.
"""

import itertools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, Shaped

from jaxterm._runtime.batching import as_batch, row
from jaxterm.inference.draws import Advance, Draws, Stepper
from jaxterm.inference.probes import Probe, has_own_code
from jaxterm.inference.workspace import Workspace, fingerprint
from jaxterm.mcmc.target import Target
from jaxterm.shapes import Array, Key

# Format 1 named a piece by its key. A run's key was one of this many in a row, or one other.
_FORMAT_1_KEYS = 4096


class Checkpoint:
    """The folder of one call, in which a repeated call finds what the last one finished."""

    def __init__(
        self, folder: object, identity: Mapping[str, object], key: Key, target: Target
    ) -> None:
        self._workspace = Workspace(folder, "checkpoint")
        self._is_format_1 = self._workspace.claim(identity, {})["format"] == 1
        self._key, self._claimed = key, set[int]()
        chunks, probes = len(self._workspace.pieces()), {}
        if has_own_code(target.model, target.space.priors, target.space.joint):
            probes["the model or the prior"] = Probe(target.space, target.data)
        self._workspace.check_probes(probes, in_use=probes if chunks else ())
        if chunks:
            self._workspace.announce(f"{chunks} chunks of draws are done")

    def remembering(self, stepper: Stepper, first: int) -> Advance:
        """Its `advance` for one run of a lone fit. It reads a stored chunk, or stores a new one."""
        workspace, old_runs = self._workspace, self._format_1_runs(first)

        def stored(run: int, thin: int, number: int) -> dict[str, np.ndarray] | None:
            names = [f"{run}-{first}-{thin}-{number}"]
            if run < len(old_runs):
                key = old_runs[run]
                key = key if thin == first else jax.random.fold_in(key, 2**31 + thin)
                key = jax.random.fold_in(key, number)
                names.append(_format_1_name(jax.random.key_data(key), thin))
            return next((workspace.read(name) for name in names if workspace.has(name)), None)

        for run in itertools.filterfalse(self._claimed.__contains__, itertools.count()):
            if (arrays := stored(run, first, 0)) is None or stepper.owns(_draws(arrays)):
                self._claimed.add(run)
                break
        ahead: Draws | None = None  # stored draws that the state has yet to catch up with

        def advance(
            fits: np.ndarray, state: PyTree, number: int, thin: int
        ) -> tuple[PyTree, Draws]:
            nonlocal ahead
            if (arrays := stored(run, thin, number)) is not None:
                own, theirs = _by_path(state), _part(arrays, "state.")
                if jax.tree.map(np.shape, own) != jax.tree.map(np.shape, theirs):
                    return state, as_batch(ahead := _draws(arrays))
                ahead, leaves = None, [theirs[path] for path in own]
                state = jax.tree.unflatten(jax.tree.structure(state), leaves)
                return state, as_batch(_draws(arrays))
            state, ahead = state if ahead is None else stepper.restart(state, ahead), None
            state, batch = stepper.advance(fits, state, number, thin)
            draws = row(batch)
            arrays = {"vector": draws.vector, "states": draws.states}
            parts = {"stats": draws.stats, "records": draws.records, "state": _by_path(state)}
            arrays |= {f"{part}.{n}": x for part, named in parts.items() for n, x in named.items()}
            workspace.write(f"{run}-{first}-{thin}-{number}", arrays)
            return state, batch

        return advance

    def _format_1_runs(self, thin: int) -> list[Key]:
        """The keys of the runs that format 1 began with this thinning, in order."""
        if not self._is_format_1:
            return []
        in_a_row = jax.vmap(jax.random.fold_in, (None, 0))(self._key, np.arange(_FORMAT_1_KEYS))
        keys = jnp.append(in_a_row, jax.random.split(self._key, 3)[2:])
        firsts = np.asarray(jax.random.key_data(jax.vmap(jax.random.fold_in, (0, None))(keys, 0)))
        return [
            keys[i] for i, x in enumerate(firsts) if self._workspace.has(_format_1_name(x, thin))
        ]


def _format_1_name(key_data: Shaped[Array, " words"], thin: int) -> str:
    return fingerprint((key_data, thin))[:32]


def _by_path(state: PyTree) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(state)}


def _part(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {n.removeprefix(prefix): x for n, x in arrays.items() if n.startswith(prefix)}


def _draws(arrays: Mapping[str, np.ndarray]) -> Draws:
    return Draws(
        arrays["vector"], arrays["states"], _part(arrays, "stats."), _part(arrays, "records.")
    )
