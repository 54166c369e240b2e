"""A draw from a normal law with a block-tridiagonal precision, by cyclic reduction.

That is Cholesky's method in the order: every second date, every second of the rest, and so on.
Each round treats all its dates at once, and the work halves from round to round.

Arrays follow `small_matrix`. Products and factorisations have reverse-mode rules of their own,
which run three times as fast as those that autodiff finds. Results are divided by `one`, a 1 that
the compiler cannot see: XLA keeps a quotient in memory, where it would recompute a sum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.models import lagged
from jaxterm.shapes import Array, Blocks, Elements, Matrices, Path, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import fast_log

# This few dates are factorised as one dense matrix, which compiles faster than more rounds.
DENSE = 16


@jax.custom_vjp
def product(a: Matrices, b: Matrices) -> Matrices:
    """a b, for (I, J, T) and (J, K, T)."""
    return sm.dense(sm.matmul(a, b))


def flipped(a: Matrices) -> Matrices:
    """a'."""
    return jnp.swapaxes(a, 0, 1)


product.defvjp(
    lambda a, b: (product(a, b), (a, b)),
    lambda saved, g: (product(g, flipped(saved[1])), product(flipped(saved[0]), g)),
)


def applied(a: Matrices, x: Table) -> Table:
    """a x, for (I, J, T) and (J, T)."""
    return product(a, x[:, None])[:, 0]


@jax.custom_vjp
def inverse_cholesky(block: Blocks) -> Blocks:
    """R, lower triangular, with R block R' = I."""
    size = len(block)
    rows = list(jnp.concatenate([block, jnp.broadcast_to(sm.identity(size, 1), block.shape)], 1))
    for k in range(size):
        rows[k] /= jnp.sqrt(rows[k][k])
        for i in range(k + 1, size):
            rows[i] -= rows[k][i] * rows[k]
    return jnp.stack(rows)[:, size:]


def _inverse_cholesky_transposed(own: Blocks, cotangent: Blocks) -> tuple[Blocks]:
    """From dR = -tril(R dblock R') R, with the triangle's diagonal halved."""
    half = (np.tri(len(own)) - np.eye(len(own)) / 2)[..., None]
    inner = product(cotangent, flipped(own)) * half
    return (product(flipped(own), product((inner + flipped(inner)) / -2, own)),)


inverse_cholesky.defvjp(lambda block: (inverse_cholesky(block),) * 2, _inverse_cholesky_transposed)


class System(NamedTuple):
    """A normal law of a path, by its precision and the linear term of its log density."""

    block: Array  # (K, K, T), the precision within each date
    link: Array  # (K, K, T), minus the precision between each date and the one before
    force: Array  # (K, T)

    def gradient(self, level: Path) -> Path:
        """That of its log density, at a path."""
        ahead = lagged(applied(flipped(self.link), level), -1)
        return self.force - applied(self.block, level) + applied(self.link, lagged(level)) + ahead

    def padded(self, dates: int) -> "System":
        """With more dates at the end, which are tied to nothing."""
        block, link, force = (pad_dates(x, dates) for x in self)
        added = np.arange(dates) >= self.force.shape[-1]
        return System(block + (sm.identity(len(force), 1) & added), link, force)


class Round(NamedTuple):
    """The law of every second date given the dates between: own' (centre + a standard normal)."""

    own: Array
    back: Array
    ahead: Array
    push: Array

    def centre(self, kept: Path) -> Path:
        """That, for a path on the dates between."""
        return self.push + applied(self.ahead, kept) + applied(self.back, lagged(kept))


def pad_dates(x: Elements, dates: int) -> Elements:
    """`x` filled out with zeros to this many dates."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, dates - x.shape[-1])])


def halves(x: Elements, one: Scalar) -> list[Elements]:
    """The dates that a round removes, and those that it keeps. Their number must be even."""
    return [half / one for half in jnp.unstack(x.reshape(*x.shape[:-1], -1, 2), axis=-1)]


def interleaved(removed: Table, kept: Table) -> Table:
    """The inverse of `halves`."""
    return jnp.stack([removed, kept], axis=-1).reshape(len(kept), -1)


def eliminate(system: System, one: Scalar) -> tuple[Round, System]:
    """One round, and the law of the dates that it keeps."""
    (block, kept_block), (link, kept_link), (force, kept_force) = (halves(x, one) for x in system)
    own = inverse_cholesky(block)
    back, ahead = product(own, link) / one, product(own, flipped(kept_link)) / one
    to_earlier, to_later, push = flipped(back), flipped(ahead), applied(own, force) / one
    return Round(own, back, ahead, push), System(
        (kept_block - product(to_later, ahead) - lagged(product(to_earlier, back), -1)) / one,
        product(to_later, back) / one,
        (kept_force + applied(to_later, push) + lagged(applied(to_earlier, push), -1)) / one,
    )


def draw_by_reduction(system: System, noise: Path, one: Scalar) -> tuple[Path, Scalar]:
    """L'^-1 (noise + L^-1 force), (K, T), and its log Jacobian, for the precision L L'."""
    dates = noise.shape[-1]
    if dates <= DENSE:
        return _draw_dense(*system, noise)
    if dates % 2:
        system, noise = system.padded(dates + 1), pad_dates(noise, dates + 1)
    (removed, kept_system), (noise, kept_noise) = eliminate(system, one), halves(noise, one)
    kept, log_jacobian = draw_by_reduction(kept_system, kept_noise, one)
    draw = interleaved(applied(flipped(removed.own), (noise + removed.centre(kept)) / one), kept)
    return draw[:, :dates] / one, log_jacobian + fast_log(sm.diagonal(removed.own)).sum()


def noise_of_draw(system: System, draw: Path, one: Scalar) -> Path:
    """The inverse of `draw_by_reduction`: L' (draw - mean), or L^-1 times minus the gradient."""
    _, transposed = jax.vjp(lambda noise: draw_by_reduction(system, noise, one)[0], 0 * draw)
    return transposed(-system.gradient(draw))[0]


def _draw_dense(block: Blocks, link: Blocks, force: Path, noise: Path) -> tuple[Path, Scalar]:
    size, dates = force.shape
    same, previous = np.eye(dates)[:, None, :, None], np.eye(dates, k=-1)[:, None, :, None]
    block, link = (jnp.moveaxis(x, -1, 0)[:, :, None] for x in (block, link))
    half = (same * block / 2 - previous * link).reshape(size * dates, -1)
    lower = jnp.linalg.cholesky(half + half.T)
    push = jax.scipy.linalg.solve_triangular(lower, force.T.ravel(), lower=True)
    draw = jax.scipy.linalg.solve_triangular(lower, noise.T.ravel() + push, trans=1, lower=True)
    return draw.reshape(dates, size).T, -jnp.log(jnp.diagonal(lower)).sum()
