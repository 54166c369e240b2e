"""Ascents of an exact likelihood, which may be costly or random, for each of a batch of fits.

They work in a frame where the likelihood is roughly a standard normal, which the search for modes
supplies. Every ascent and derivative goes through one compiled function, a gradient with
L-BFGS round it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxterm._runtime.batching import Selection, for_each, put, take
from jaxterm._runtime.compiling import brief_jit, threaded_jit
from jaxterm._runtime.seeds import KeyData, Seeds, key_of
from jaxterm.filters.loglik import Likelihood, checked_tolerance, judge
from jaxterm.filters.methods import Method, Particle
from jaxterm.mcmc.ascents import whitener_from_hessian
from jaxterm.mcmc.target import Target
from jaxterm.models import ParameterSpace
from jaxterm.shapes import ByFit, Count, Points, Scalar, Squares, Vector, VectorByFit
from jaxterm.special.derivatives import jacobian_by_differences
from jaxterm.special.lbfgs import Maximum, maximize

# L-BFGS moves at most one unit at a time, so its unit is this many standard errors.
_STRIDE = 3.0
_EVALUATIONS = 200
_TOLERANCE = 1e-5
_ADAM_STEPS = 100
_NEWTON_STEPS = 2
_LONGEST_NEWTON_STEP = 1.0
# In standard errors. A random gradient needs a long step to show its change above its noise.
_DIFFERENCE, _RANDOM_DIFFERENCE = 0.02, 0.5
_KEYS_PER_GRADIENT, _KEYS_PER_HESSIAN = 16, 4
# A branch of the random numbers has room for this many keys.
_KEYS_PER_BRANCH = 1000
_COARSEST_GRID, _FINEST_GRID, _MOST_GRID_MOVES = 2.0, 1 / 32, 400


class Frame(NamedTuple):
    """vector = centre + whitener z, with z roughly standard normal under the likelihood."""

    centre: Any
    whitener: Any

    def moved(self, z: Any) -> "Frame":
        """The frame centred on `z`."""
        return Frame(self.centre + (self.whitener @ z[..., None])[..., 0], self.whitener)

    def refitted(self, hessian: Any) -> "Frame":
        """The frame that this Hessian, taken in this frame, implies."""
        inverse = np.linalg.inv(self.whitener)
        return Frame(self.centre, whitener_from_hessian(inverse.mT @ hessian @ inverse))


class Hold(eqx.Module):
    """A stiff spring that draws one parameter or derived value towards a target.

    Wherever the spring lets it settle, the other parameters are at their best given that value.
    """

    name: str = eqx.field(static=True)
    element: int
    logged: bool  # whether `target` and `width` are in logs
    target: float
    width: float

    def value(self, space: ParameterSpace, vector: Vector) -> Scalar:
        """The held quantity at `vector`, or its log."""
        value = jnp.ravel(space.reported(vector)[0][self.name])[self.element]
        return jnp.where(self.logged, jnp.log(jnp.where(self.logged, value, 1.0)), value)

    def energy(self, space: ParameterSpace, vector: Vector) -> Scalar:
        """What the spring takes off the log likelihood."""
        return ((self.value(space, vector) - self.target) / self.width) ** 2 / 2


@functools.partial(for_each, jit=threaded_jit, shared=(0, 1, 5, 6))
def _climb(
    method: Method,
    hold: Hold | None,
    seed: KeyData,
    target: Target,
    frame: Frame,
    number: Count,
    evaluations: Count,
) -> Maximum:
    space, key = target.space, jax.random.fold_in(key_of(seed), number)

    def objective(z: Vector) -> Scalar:
        vector = frame.moved(_STRIDE * z).centre
        value = method.evaluate(space.model, space.constrain(vector), target.data, key).value
        return value if hold is None else value - hold.energy(space, vector)

    end = maximize(objective, jnp.zeros(space.size), evaluations, _TOLERANCE)
    return end._replace(point=_STRIDE * end.point, gradient=end.gradient / _STRIDE)


@functools.partial(for_each, jit=threaded_jit, shared=(0, 1))
def _assess(
    method: Method, tolerance: Scalar, seed: KeyData, target: Target, vector: Vector
) -> Likelihood:
    params = target.space.constrain(vector)
    return judge(
        method.evaluate(target.model, params, target.data, key_of(seed)), method, tolerance
    )


_adam = optax.adam(optax.cosine_decay_schedule(0.8, _ADAM_STEPS, alpha=0.03), b1=0.6, b2=0.9)


@functools.partial(for_each, jit=brief_jit)
def _adam_step(gradient: Vector, state: optax.OptState | None) -> tuple[Any, optax.OptState]:
    return _adam.update(-gradient, _adam.init(gradient) if state is None else state)


@dataclasses.dataclass(frozen=True)
class Surface:
    """Each fit's log likelihood. Derivatives are in the coordinates of its frame.

    A random likelihood takes its keys from the `branch` that a method is given.
    """

    seeds: Seeds
    method: Method
    targets: Target
    hold: Hold | None = None

    @property
    def is_random(self) -> bool:
        """Whether the likelihood is only estimated."""
        return isinstance(self.method, Particle)

    @property
    def tolerance(self) -> float:
        """The largest error of a likelihood that counts as accurate."""
        return checked_tolerance(self.method)

    def of_fits(self, rows: Selection) -> Self:
        """That of some of the fits."""
        seeds, targets = take((self.seeds, self.targets), rows)
        return dataclasses.replace(self, seeds=seeds, targets=targets)

    def by(self, method: Method) -> Self:
        """The same likelihoods by another method."""
        return dataclasses.replace(self, method=method)

    def _at(self, frame: Frame, branch: int, number: int = 0, evaluations: int = 1) -> Maximum:
        number += branch * _KEYS_PER_BRANCH
        return _climb(self.method, self.hold, self.seeds, self.targets, frame, number, evaluations)

    def assess(self, frame: Frame) -> Likelihood:
        """The value at the centre and its error, at a fraction of the cost of a gradient."""
        return _assess(self.method, self.tolerance, self.seeds, self.targets, frame.centre)

    def slope(
        self, frame: Frame, branch: int, keys: range = range(_KEYS_PER_GRADIENT)
    ) -> tuple[ByFit, VectorByFit]:
        """The value and gradient at the centre, averaged over several keys if they are random."""
        ends = [self._at(frame, branch, number) for number in (keys if self.is_random else [0])]
        return np.mean([e.value for e in ends], axis=0), np.mean([e.gradient for e in ends], axis=0)

    def hessian(self, frame: Frame, branch: int) -> Squares:
        """Central differences of the gradient, with the same keys on both sides."""

        def gradients(points: Points) -> Points:
            moved = (frame.moved(z) for z in points.swapaxes(0, 1))
            return np.stack([self.slope(x, branch, range(_KEYS_PER_HESSIAN))[1] for x in moved], 1)

        step = _RANDOM_DIFFERENCE if self.is_random else _DIFFERENCE
        hessian = jacobian_by_differences(gradients, np.zeros(frame.centre.shape), step)
        return (hessian + hessian.mT) / 2

    def ascend(self, frame: Frame, branch: int) -> Frame:
        """L-BFGS; or for a random likelihood, the late mean of Adam with a fresh key each step."""
        if not self.is_random:
            return frame.moved(self._at(frame, branch, evaluations=_EVALUATIONS).point)
        path, state = [np.zeros(frame.centre.shape)], None
        for number in range(_ADAM_STEPS):
            move, state = _adam_step(
                self._at(frame.moved(path[-1]), branch, number).gradient, state
            )
            path.append(path[-1] + move)
        return frame.moved(np.mean(path[-_ADAM_STEPS // 4 :], axis=0))

    def search_grid(self, frame: Frame) -> Frame:
        """Move to the best neighbour on a grid, and halve the grid when none is better.

        This is the search of the paper on CIR by particle filter, with one key throughout.
        """
        count, size = frame.centre.shape
        directions = np.concatenate([np.eye(size), -np.eye(size)])
        best, spacing = np.array(self.assess(frame).value), np.full(count, _COARSEST_GRID)
        for _ in range(_MOST_GRID_MOVES):
            if not len(fits := np.flatnonzero(spacing >= _FINEST_GRID)):
                break
            some, here = self.of_fits(fits), take(frame, fits)
            steps = spacing[fits, None] * directions[:, None]
            values = np.array([some.assess(here.moved(step)).value for step in steps])
            gains = values.max(0) > best[fits] + _TOLERANCE
            step = gains[:, None] * steps[values.argmax(0), np.arange(len(fits))]
            frame = put(frame, fits, here.moved(step))
            best[fits[gains]] = values.max(0)[gains]
            spacing[fits[~gains]] /= 2
        return frame

    def polish(self, frame: Frame, hessian: Squares, branch: int) -> Frame:
        """Short Newton steps on averaged gradients, which remove the error that Adam left."""
        root = whitener_from_hessian(hessian)
        for number in range(_NEWTON_STEPS):
            keys = range(number * _KEYS_PER_GRADIENT, (number + 1) * _KEYS_PER_GRADIENT)
            step = (root @ root.mT @ self.slope(frame, branch, keys)[1][..., None])[..., 0]
            length = np.linalg.norm(step, axis=1, keepdims=True)
            frame = frame.moved(step / np.maximum(1.0, length / _LONGEST_NEWTON_STEP))
        return frame
