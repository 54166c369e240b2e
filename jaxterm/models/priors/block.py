"""One parameter's free elements, mapped to and from the real line."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.errors import InputError
from jaxterm.models.distributions import Distribution
from jaxterm.models.parameters import Parameter
from jaxterm.shapes import Elements, Line


class Block(NamedTuple):
    """How one parameter's free elements are laid out and bounded."""

    name: str
    shape: tuple[int, ...]
    values: tuple[float | None, ...]  # flattened; None where free
    low: tuple[float, ...]  # of the free elements
    high: tuple[float, ...]
    scale: float
    role: str | None
    ascending: tuple[int, ...]
    pooled: tuple[int, ...]
    adds_to_yields: bool
    rests_at_ends: bool

    @classmethod
    def of(cls, parameter: Parameter, prior: Distribution, fixed: tuple[float | None, ...]) -> Self:
        """The block of a parameter with this prior and these fixed values."""
        name, size = parameter.name, math.prod(parameter.shape)
        values = fixed * size if len(fixed) == 1 else fixed
        if len(values) != size:
            raise InputError(
                f"fixed gives {len(values)} values of {name}, which has {size}; give one for "
                "each, with None for any left free."
            )
        for value in values:
            if value is not None:
                parameter.checked(value)
        free = [value is None for value in values]
        low, high = (np.broadcast_to(end, parameter.shape).ravel()[free] for end in prior.support)
        if any(np.unique(np.isfinite(end)).size > 1 for end in (low, high)):
            raise InputError(f"The prior of {name} must bound all its elements, or none.")
        whole, open_above = all(free), not np.isfinite(high).any()
        return cls(
            name=name,
            shape=parameter.shape,
            values=values,
            low=tuple(low.tolist()),
            high=tuple(high.tolist()),
            scale=parameter.scale,
            role=parameter.role,
            # A fixed element tells the factors apart, so they need no order.
            ascending=parameter.ascending if whole else (),
            pooled=parameter.pooled if whole and open_above else (),
            adds_to_yields=parameter.adds_to_yields and whole,
            rests_at_ends=parameter.rests_at_ends,
        )

    @property
    def unbounded(self) -> bool:
        """Whether the free elements range over the whole line."""
        return not np.isfinite(self.low + self.high).any()

    @property
    def free(self) -> np.ndarray:
        """The positions of the free elements."""
        return np.flatnonzero([value is None for value in self.values])

    def select(self, value: Elements) -> Line:
        """The free elements of a value of the parameter."""
        flat = jnp.reshape(value, -1)
        return flat[self.free] if len(self.free) < len(self.values) else flat

    def fill(self, free: Line) -> Elements:
        """The parameter's value, given its free elements."""
        if len(self.free) < len(self.values):
            free = jnp.array([value or 0.0 for value in self.values]).at[self.free].set(free)
        return free.reshape(self.shape)

    def constrain(self, x: Line, floor: Elements | None) -> tuple[Line, Line]:
        """The free elements and their log Jacobians, which are -inf if a fixed one is too low."""
        low, x = self._low(floor), x - self._pooling(x)
        free, log_jacobian = self._above(low, x, floor is not None)
        # Each pass settles one more element of every ascending run.
        for _ in self.ascending:
            free, log_jacobian = self._above(self._after_previous(low, free), x, True)
        if floor is not None and len(self.free) < len(self.values):
            log_jacobian = jnp.where(jnp.all(self.fill(free) >= floor), log_jacobian, -jnp.inf)
        return free, log_jacobian

    def unconstrain(self, free: Line, floor: Elements | None) -> Line:
        """The inverse of `constrain`, with NaN outside the bounds."""
        low, high = self._after_previous(self._low(floor), free), np.array(self.high)
        above, below = floor is not None or np.isfinite(self.low).any(), np.isfinite(high).any()
        if above and below:
            return jnp.log(free - low) - jnp.log(high - free)
        if above or below:
            x = jnp.log(free - low if above else high - free)
            return x + self._pooling(x)
        return free / self.scale

    def _pooling(self, x: Line) -> Elements | float:
        """The common move that makes the pooled coordinates' mean the log of a root sum of squares.

        It depends only on their differences, which it keeps, so its Jacobian is 1.
        """
        if len(self.pooled) < 2:
            return 0.0
        members = x[np.array(self.pooled)]
        move = jnp.log(jnp.exp(2 * (members - members.mean())).sum()) / 2
        return jnp.where(np.isin(np.arange(len(x)), self.pooled), move, 0.0)

    def _low(self, floor: Elements | None) -> Any:
        if floor is None:
            return np.array(self.low)
        return jnp.maximum(np.array(self.low), self.select(jnp.broadcast_to(floor, self.shape)))

    def _after_previous(self, low: Line, free: Line) -> Line:
        if not self.ascending:
            return low
        follows = np.isin(np.arange(len(free)), self.ascending)
        return jnp.where(follows, jnp.maximum(low, jnp.roll(free, 1)), low)

    def _above(self, low: Line, x: Line, floored: bool) -> tuple[Line, Line]:
        high = np.array(self.high)
        above, below = floored or np.isfinite(self.low).any(), np.isfinite(high).any()
        if above and below:
            log_slope = jnp.log(high - low) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
            return low + (high - low) * jax.nn.sigmoid(x), log_slope
        if above or below:
            return low + jnp.exp(x) if above else high - jnp.exp(x), x
        return self.scale * x, jnp.full_like(x, math.log(self.scale))
