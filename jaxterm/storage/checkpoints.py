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
import numpy as np
from jaxtyping import PyTree

from jaxterm._runtime.batching import as_batch, row
from jaxterm.inference.draws import Advance, Draws, Stepper
from jaxterm.mcmc.target import Target
from jaxterm.shapes import Key
from jaxterm.storage import older
from jaxterm.storage.folders import Workspace
from jaxterm.storage.probes import Probe, has_own_code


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
        workspace = self._workspace
        old_runs = older.run_keys(self._key, first, workspace.has) if self._is_format_1 else []

        def stored(run: int, thin: int, number: int) -> dict[str, np.ndarray] | None:
            names = [f"{run}-{first}-{thin}-{number}"]
            if run < len(old_runs):
                names.append(older.piece_name(old_runs[run], first, thin, number))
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


def _by_path(state: PyTree) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(state)}


def _part(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {n.removeprefix(prefix): x for n, x in arrays.items() if n.startswith(prefix)}


def _draws(arrays: Mapping[str, np.ndarray]) -> Draws:
    return Draws(
        arrays["vector"], arrays["states"], _part(arrays, "stats."), _part(arrays, "records.")
    )
