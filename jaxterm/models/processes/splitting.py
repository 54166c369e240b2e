"""Draws of a step in which square-root factors move other factors.

With the others held still, a square-root factor has an exact step, and so have the Gaussian ones
together. They move in turn over short substeps, in an order that is the same backwards (Strang,
1968). So the error falls with the square of a substep, no factor leaves its range, and square-root
factors without feeds are exact. It shares no approximation with the density.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.square_root import SquareRoot
from jaxterm.shapes import Columns, Count, Elements, Key, Rows, Scalar
from jaxterm.special import small_matrix as sm

# These leave out 0.4% of the variance of the area under a square-root factor's bridge.
_SUBSTEPS = 16
# For a step that is itself a small part of the time that is wanted.
_ROUGH_SUBSTEPS = 4


def draw_coupled(
    key: Key, process: Diffusion, bounded: int, dt: Elements, before: Columns, rough: bool
) -> tuple[Columns, Rows]:
    """The levels `dt` later, and the logs of the square-root ones. Arrays follow `small_matrix`."""
    count = _ROUGH_SUBSTEPS if rough else _SUBSTEPS
    axes, substep = before.ndim - 1, dt / count
    roots = jax.tree.map(jnp.asarray, process.square_root(bounded).along(axes))
    feeds = process.feeds(bounded)
    step = process.with_roots_held(bounded).moments(substep)

    def move_roots(key: Key, logs: Rows, span: Elements, turn: Count) -> Rows:
        if feeds is None:
            return roots.draw_log_transition(key, span, jnp.exp(logs))

        def move(logs: Rows, i: Count) -> tuple[Rows, None]:
            level = jnp.exp(logs)
            drift = roots.drift[i] + jnp.tensordot(feeds[i], level, 1)
            one = SquareRoot(drift, roots.kappa[i], roots.sigma[i])
            drawn = one.draw_log_transition(jax.random.fold_in(key, i), span, level[i])
            return logs.at[i].set(drawn), None

        order = np.arange(bounded)
        return jax.lax.scan(move, logs, jnp.where(turn % 2, order[::-1], order))[0]

    def move_others(key: Key, logs: Rows, others: Rows) -> Rows:
        if not len(others):
            return others
        state = jnp.concatenate([jnp.exp(logs), others])
        root = sm.cholesky(sm.dense(step.covariance(state))[bounded:, bounded:])
        return step.mean(state)[bounded:] + sm.matvec(root, jax.random.normal(key, others.shape))

    def sweep(state: tuple[Rows, Rows], inputs: tuple[Count, Scalar]) -> tuple[tuple, None]:
        (logs, others), (turn, share) = state, inputs
        root_key, other_key = jax.random.split(jax.random.fold_in(key, turn))
        others = jnp.where(turn > 0, move_others(other_key, logs, others), others)
        return (move_roots(root_key, logs, share * substep, turn), others), None

    turns, shares = np.arange(count + 1), np.r_[0.5, np.ones(count - 1), 0.5]
    start = jnp.log(jnp.maximum(before[:bounded], np.finfo(float).tiny)), before[bounded:]
    (logs, others), _ = jax.lax.scan(sweep, start, (turns, shares))
    return jnp.concatenate([jnp.exp(logs), others]), logs
