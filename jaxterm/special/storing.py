"""A way to make XLA keep an intermediate array, where it would recompute it for each use."""

import jax
import jax.numpy as jnp

from jaxterm.shapes import Elements, Scalar


def hidden_one() -> Scalar:
    """A 1 that the compiler cannot see. XLA never duplicates a division, so it keeps a quotient.

    It must not come from an argument. Under `vmap` that would make it an array, whose reciprocal
    XLA takes once, turning each division into a product that it duplicates again.
    """
    return jax.lax.optimization_barrier(jnp.ones(()))


def stored(x: Elements) -> Elements:
    """`x`, computed once. A barrier on `x` itself does nothing on a CPU before JAX 0.12."""
    return x / hidden_one()
