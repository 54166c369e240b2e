"""L-BFGS (Liu and Nocedal, 1989) with Armijo's backtracking, for many starts at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxterm.shapes import Count, Flag, Scalar, Square, Vector
from jaxterm.special.elementary import stored

# No trial moves further than this in any coordinate, which are logs or of order one.
_LONGEST_MOVE = 1.0
_ARMIJO = 1e-4


class Maximum(NamedTuple):
    """Where an ascent ended. `value` is -inf if the objective was not finite at the start."""

    point: Vector
    value: Scalar
    gradient: Vector
    converged: Flag  # whether it stopped by itself, before the limit on evaluations


class _Ascent(NamedTuple):
    best: Maximum
    memory: optax.OptState
    direction: Vector
    length: Scalar
    quiet: Count  # how many trials in a row promised next to nothing
    evaluations: Count


def maximize(
    objective: Callable[[Vector], Scalar],
    start: Vector,
    evaluations: int | Count,
    tolerance: float | Scalar = 1e-9,
    whitener: Square | None = None,
) -> Maximum:
    """Climb from `start` until a step promises less than `tolerance`.

    Directions come from optax's L-BFGS. Each pass of the loop evaluates the objective exactly
    once, and either takes the step or shortens it, so under `vmap` no start waits for another's
    line search, and the objective is compiled once. A `whitener`, roughly a square root of minus
    the inverse Hessian, preconditions the directions.
    """
    inverse = None if whitener is None else jnp.linalg.inv(whitener)
    lbfgs = optax.scale_by_lbfgs(memory_size=max(10, min(2 * start.size, 30)))

    def trial(state: _Ascent) -> _Ascent:
        best = state.best
        point = best.point + state.length * state.direction
        # XLA would otherwise compile the objective's last sums for every use.
        value, gradient = map(stored, jax.jit(jax.value_and_grad(objective))(point))
        promised = state.length * state.direction @ best.gradient
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        accepted = finite & (value >= best.value + _ARMIJO * promised)

        # A pair with the wrong curvature would make later directions point downhill.
        concave = (point - best.point) @ (gradient - best.gradient) < 0
        learns = concave | (state.evaluations == 0)
        if whitener is None or inverse is None:
            descent, memory = lbfgs.update(-gradient, state.memory, point)
        else:
            descent, memory = lbfgs.update(-gradient @ whitener, state.memory, inverse @ point)
            descent = whitener @ descent
        uphill = descent @ gradient < 0
        direction = jnp.where(uphill, -descent, gradient / (1 + jnp.linalg.norm(gradient)))
        direction = jnp.where(learns, direction, 2 * state.length * state.direction)
        memory = optax.tree.where(learns & uphill, memory, state.memory)
        memory = optax.tree.where(learns & ~uphill, lbfgs.init(point), memory)
        length = jnp.minimum(1.0, _LONGEST_MOVE / jnp.abs(direction).max(initial=0.0))
        moved = state._replace(
            best=Maximum(point, value, gradient, best.converged),
            memory=memory,
            direction=direction,
            length=length,
        )

        parabola = promised / (2 * (promised - (value - best.value)))
        shrink = jnp.where(finite, jnp.clip(parabola, 0.1, 0.5), 0.1)
        state = optax.tree.where(accepted, moved, state._replace(length=state.length * shrink))
        quiet = jnp.where(promised > tolerance, 0, state.quiet + 1)
        return state._replace(
            best=state.best._replace(converged=quiet >= 5),
            quiet=quiet,
            evaluations=state.evaluations + 1,
        )

    zeros, count = jnp.zeros_like(start), jnp.zeros((), int)
    nowhere = Maximum(start, jnp.array(-jnp.inf, float), zeros, jnp.array(False))
    return jax.lax.while_loop(
        lambda state: ~state.best.converged & (state.evaluations < evaluations),
        trial,
        _Ascent(nowhere, lbfgs.init(start), zeros, jnp.zeros(()), count, count),
    ).best
