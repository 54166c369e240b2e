"""Random numbers for long simulations, in arithmetic that a CPU vectorises.

`jax.random.normal` takes about 18 ns a number there, which would be most of a scenario set's time.
A stream is SplitMix64 (Steele, Lea and Flood, 2014), whose nth number is a hash of its seed and n.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, UInt64

from jaxterm.shapes import Array, Count, Elements, Indices, Key
from jaxterm.special.draws import gamma_candidate
from jaxterm.special.elementary import fast_log, polynomial, stored

_STRIDE = 0x9E3779B97F4A7C15
# So many attempts at a gamma variable all fail with a chance below 1e-80.
_ATTEMPTS = 32
_MIXERS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))
_ONE_BITS = np.uint64(0x3FF0000000000000)
# These hold to rounding up to a quarter turn.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]


def _mixed(bits: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    for shift, factor in _MIXERS:
        bits = (bits ^ (bits >> shift)) * factor
    return bits ^ (bits >> 31)


class Streams(NamedTuple):
    """Independent streams, one for each element of `state`. Use each for one purpose alone."""

    state: Array
    spacing: int = 1  # they hold only every so many of the generator's numbers

    @classmethod
    def of(cls, key: Key, numbers: Count | Indices) -> Self:
        """Those with these numbers."""
        return cls(_mixed(cls(jax.random.bits(key, (), jnp.uint64)).part(numbers, 1).state))

    def part(self, index: Count | Indices, count: int) -> Self:
        """One of `count` parts of each, which share no number. `index` broadcasts against them."""
        stride = np.uint64(self.spacing * _STRIDE % 2**64)
        state = self.state + jnp.asarray(index).astype(jnp.uint64) * stride
        return type(self)(state, self.spacing * count)

    def rows(self, count: int) -> Self:
        """All `count` parts of each, on a new first axis."""
        return self.part(np.arange(count).reshape(-1, *[1] * self.state.ndim), count)

    def uniform(self) -> Elements:
        """A number in (0, 1] from each."""
        bits = (_mixed(self.state) >> 12) | _ONE_BITS
        return 2 - jax.lax.bitcast_convert_type(bits, jnp.float64)

    def normals(self) -> tuple[Elements, Elements]:
        """Two independent standard normals from each (Box and Muller, 1958)."""
        radius = jnp.sqrt(-2 * fast_log(self.part(0, 2).uniform()))
        half = math.pi * (self.part(1, 2).uniform() - 0.5)
        sine, cosine = half * polynomial(_SINE, half**2), polynomial(_COSINE, half**2)
        return radius * (cosine**2 - sine**2), radius * 2 * sine * cosine

    def gamma(self, shape: Elements) -> Elements:
        """A unit-rate gamma variable from each, as in `draw_log_gamma`."""

        def attempt(carry: tuple[Count, Elements]) -> tuple[Count, Elements]:
            own, value = self.part(carry[0], _ATTEMPTS + 1), carry[1]
            for place, normal in enumerate(own.part(0, 3).normals(), 1):
                tried, accepted = gamma_candidate(
                    shape, stored(normal), own.part(place, 3).uniform()
                )
                value = jnp.where((value == 0) & accepted, tried, value)
            return carry[0] + 1, value

        def is_pending(carry: tuple[Count, Elements]) -> Bool[Array, ""]:
            return jnp.any(carry[1] == 0)

        # An invalid shape would never be accepted; it gives NaN instead.
        start = jnp.where((shape > 0) & (shape < 1e300), jnp.zeros(self.state.shape), jnp.nan)
        _, value = jax.lax.while_loop(is_pending, attempt, (jnp.ones((), int), start))
        return value * jnp.exp(fast_log(self.part(0, _ATTEMPTS + 1).uniform()) / shape)


def standard_normals(key: Key, shape: tuple[int, ...]) -> Elements:
    """An array of them, from streams."""
    count = math.prod(shape)
    pairs = Streams.of(key, np.arange(-(-count // 2))).normals()
    return stored(jnp.concatenate(pairs)[:count].reshape(shape))
