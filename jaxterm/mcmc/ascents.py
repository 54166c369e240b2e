"""Ascents of an objective from many starts, for each of a batch of fits."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxterm._runtime.batching import Selection, count_rows, for_each, in_parts, take
from jaxterm._runtime.compiling import brief_jit
from jaxterm._runtime.seeds import KeyData, key_of
from jaxterm.checks import array_module
from jaxterm.mcmc.target import Target
from jaxterm.shapes import Array, Count, Points, Scalar, Square, Squares, Vector, Vectors
from jaxterm.special.derivatives import jacobian_by_differences
from jaxterm.special.lbfgs import Maximum, maximize

# Preconditioned ascents go in rounds, each with a new Hessian and this share of the evaluations.
_ROUNDS = (0.1, 0.5)

Starts = Float[Array, "rounds abreast parameters"]
Evaluations = Int[Array, " rounds"]


def _draw_starts(seed: KeyData, target: Target, count: int) -> Vectors:
    """Points from which to search. The first few are the same whatever the count."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key_of(seed), np.arange(count))
    return jax.vmap(target.space.draw_start, (0, None))(keys, target.data)


draw_starts = for_each(_draw_starts, jit=brief_jit, static=(2,))


def climb_in_rounds(
    objective: Callable[[Vector], Scalar],
    tolerance: float,
    starts: Starts,
    evaluations: Evaluations,
    whitener: Square | None,
) -> Maximum:
    """The body of a `Climber`'s program. A round that is allowed no evaluation costs nothing."""

    def one_round(given: tuple[Vectors, Count]) -> Maximum:
        abreast, most = given
        return jax.vmap(lambda start: maximize(objective, start, most, tolerance, whitener))(
            abreast
        )

    return jax.lax.map(one_round, (starts, evaluations))


def whitener_from_hessian(
    hessian: Float[Array, "*batch parameters parameters"],
) -> Float[Array, "*batch parameters parameters"]:
    """A square root of minus the inverse Hessian, no wider than 2 in a flat direction."""
    xp = array_module(hessian)
    finite = xp.where(xp.isfinite(hessian), hessian, 0.0)
    values, vectors = xp.linalg.eigh(-(finite + finite.mT) / 2)
    return vectors / xp.sqrt(xp.maximum(xp.abs(values), 0.25))[..., None, :]


def best_ends(ends: Maximum) -> Maximum:
    """Each fit's highest."""
    best = ends.value.argmax(1)
    return jax.tree.map(lambda x: x[np.arange(len(x)), best], ends)


@dataclasses.dataclass(frozen=True)
class Climber:
    """One compiled program, which gives ascents, values, gradients and so Hessians.

    Attributes:
        program: of (targets, starts, evaluations, whiteners); see `climb_in_rounds`.
        abreast: how many starts of a fit climb in one call.
        is_preconditioned: whether the program is compiled to take a whitener.
    """

    program: Callable[..., Maximum]
    targets: Target
    abreast: int
    is_preconditioned: bool

    def of_fits(self, rows: Selection) -> Self:
        """The climber of some of the fits."""
        return dataclasses.replace(self, targets=take(self.targets, rows))

    @property
    def _rounds(self) -> int:
        """Enough for a Hessian's differences to take one call."""
        return -(-2 * self.targets.space.size // self.abreast)

    def _run(
        self, points: Points, rounds: int, evaluations: int, whiteners: Squares | None
    ) -> Maximum:
        size, used = points.shape[-1], rounds * self.abreast
        if whiteners is None and self.is_preconditioned:
            whiteners = np.tile(np.eye(size), (count_rows(self.targets), 1, 1))
        allowed = np.where(np.arange(self._rounds) < rounds, evaluations, 0)

        def run(given: PyTree, part: Points) -> Maximum:
            filled = part[:, np.arange(self._rounds * self.abreast) % used]
            starts = filled.reshape(len(part), self._rounds, self.abreast, size)
            ends = self.program(given[0], starts, allowed, given[1])
            return jax.tree.map(lambda x: x[:, :rounds].reshape(len(x), used, *x.shape[3:]), ends)

        return in_parts(run, (self.targets, whiteners), points, used)

    def climb(self, starts: Points, evaluations: int, whiteners: Squares | None = None) -> Maximum:
        """Where an ascent from each start ends."""
        return self._run(starts, 1, evaluations, whiteners)

    def at(self, points: Points) -> Maximum:
        """The value and the gradient at each point."""
        return self._run(points, min(self._rounds, -(-points.shape[1] // self.abreast)), 1, None)

    def hessian(self, point: Float[Array, "fits parameters"]) -> Squares:
        """At one point of each fit."""
        return jacobian_by_differences(lambda points: self.at(points).gradient, point)

    def ascend(self, starts: Points, evaluations: int) -> Maximum:
        """`climb`; but if the model starts near its mode, the Hessian there preconditions it."""
        if not self.targets.model.starts_near_mode:
            return self.climb(starts, evaluations)
        ends = self.climb(starts, 1)
        for share in _ROUNDS:
            whiteners = whitener_from_hessian(self.hessian(best_ends(ends).point))
            ends = self.climb(ends.point, int(share * evaluations), whiteners)
        return ends
