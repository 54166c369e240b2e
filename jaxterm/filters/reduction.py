"""A draw from a normal law with a block-tridiagonal precision, by cyclic reduction.

That is Cholesky's method in the order: every second date, every second of the rest, and so on.
Each round treats all its dates at once, and the work halves from round to round.

Arrays follow `small_matrix`. Products and factorisations have reverse-mode rules of their own,
which run three times as fast as those that autodiff finds. Results are divided by `one`, a 1 that
the compiler cannot see: XLA keeps a quotient in memory, where it would recompute a sum.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxterm.filters.observations import lagged
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import fast_log

# This few dates are factorised as one dense matrix, which compiles faster than more rounds.
_DENSE = 16


@jax.custom_vjp
def product(a: Array, b: Array) -> Array:
    """a b, for (I, J, T) and (J, K, T)."""
    return sm.dense(sm.matmul(a, b))


def flipped(a: Array) -> Array:
    """a'."""
    return jnp.swapaxes(a, 0, 1)


product.defvjp(
    lambda a, b: (product(a, b), (a, b)),
    lambda saved, g: (product(g, flipped(saved[1])), product(flipped(saved[0]), g)),
)


def applied(a: Array, x: Array) -> Array:
    """a x, for (I, J, T) and (J, T)."""
    return product(a, x[:, None])[:, 0]


@jax.custom_vjp
def inverse_cholesky(block: Array) -> Array:
    """R, lower triangular, with R block R' = I."""
    size = len(block)
    rows = list(jnp.concatenate([block, jnp.broadcast_to(sm.identity(size, 1), block.shape)], 1))
    for k in range(size):
        rows[k] /= jnp.sqrt(rows[k][k])
        for i in range(k + 1, size):
            rows[i] -= rows[k][i] * rows[k]
    return jnp.stack(rows)[:, size:]


def _inverse_cholesky_transposed(own: Array, cotangent: Array) -> tuple[Array]:
    """From dR = -tril(R dblock R') R, with the triangle's diagonal halved."""
    half = (np.tri(len(own)) - np.eye(len(own)) / 2)[..., None]
    inner = product(cotangent, flipped(own)) * half
    return (product(flipped(own), product((inner + flipped(inner)) / -2, own)),)


inverse_cholesky.defvjp(lambda block: (inverse_cholesky(block),) * 2, _inverse_cholesky_transposed)


def draw_by_reduction(
    block: Array, link: Array, force: Array, noise: Array, one: Array
) -> tuple[Array, Array]:
    """L'^-1 (noise + L^-1 force), (K, T), and its log Jacobian in `noise`.

    L L' has the (K, K, T) `block` on its diagonal, and minus `link` between each date and the one
    before.
    """
    size, dates = force.shape
    if dates <= _DENSE:
        return _draw_dense(block, link, force, noise)
    if dates % 2:
        # One more date that is tied to nothing.
        block = jnp.concatenate([block, sm.identity(size, 1)], axis=-1)
        link, noise, force = (
            jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, 1)]) for x in (link, noise, force)
        )
    (block, kept_block), (link, kept_link), (noise, kept_noise), (force, kept_force) = (
        [half / one for half in jnp.unstack(x.reshape(*x.shape[:-1], -1, 2), axis=-1)]
        for x in (block, link, noise, force)
    )
    own = inverse_cholesky(block)
    back, ahead = product(own, link) / one, product(own, flipped(kept_link)) / one
    to_earlier, to_later, push = flipped(back), flipped(ahead), applied(own, force) / one
    kept, log_jacobian = draw_by_reduction(
        (kept_block - product(to_later, ahead) - lagged(product(to_earlier, back), -1)) / one,
        product(to_later, back) / one,
        (kept_force + applied(to_later, push) + lagged(applied(to_earlier, push), -1)) / one,
        kept_noise,
        one,
    )
    whitened = (noise + push + applied(ahead, kept) + applied(back, lagged(kept))) / one
    draw = jnp.stack([applied(flipped(own), whitened), kept], axis=-1).reshape(size, -1)
    return draw[:, :dates] / one, log_jacobian + fast_log(sm.diagonal(own)).sum()


def _draw_dense(block: Array, link: Array, force: Array, noise: Array) -> tuple[Array, Array]:
    size, dates = force.shape
    same, previous = np.eye(dates)[:, None, :, None], np.eye(dates, k=-1)[:, None, :, None]
    block, link = (jnp.moveaxis(x, -1, 0)[:, :, None] for x in (block, link))
    half = (same * block / 2 - previous * link).reshape(size * dates, -1)
    lower = jnp.linalg.cholesky(half + half.T)
    push = jax.scipy.linalg.solve_triangular(lower, force.T.ravel(), lower=True)
    draw = jax.scipy.linalg.solve_triangular(lower, noise.T.ravel() + push, trans=1, lower=True)
    return draw.reshape(dates, size).T, -jnp.log(jnp.diagonal(lower)).sum()
