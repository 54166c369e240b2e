"""Normal laws of a path whose precision is block-tridiagonal, and their draws by cyclic reduction.

That is Cholesky's method in the order: every second date, every second of the rest, and so on.
Each round treats all its dates at once, and the work halves from round to round. Arrays follow
`small_matrix`. Results are divided by `one`, a `hidden_one`, so that XLA keeps them in memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Shaped

from jaxterm.shapes import Array, Blocks, Elements, Line, Path, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import fast_log, hidden_one, stored

# This few dates are factorised as one dense matrix, which compiles faster than more rounds.
DENSE = 16


def lagged(x: Shaped[Array, " *shape"], steps: int = 1) -> Shaped[Array, " *shape"]:
    """`x` moved later along its last axis (earlier if `steps` is negative), filled with zeros."""
    return jax.lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(steps, -steps, 0)])


def recurrence(kept: Line, inflow: Table) -> Table:
    """x with x_t = kept_t x_(t-1) + inflow_t along the last axis, in about log2 T rounds.

    Its derivatives solve the same recurrence, so they do not go back through the rounds.
    """

    def solve(kept: Line, direction: int, x: Table) -> Table:
        one = hidden_one()
        # Each round doubles the number of dates that every date has heard of.
        for lag in (direction * 2 ** np.arange((len(kept) - 1).bit_length())).tolist():
            x, kept = (x + kept * lagged(x, lag)) / one, kept * lagged(kept, lag) / one
        return x

    return jax.lax.custom_linear_solve(
        lambda x: x - kept * lagged(x),
        inflow,
        lambda _, x: solve(kept, 1, x),
        lambda _, x: solve(lagged(kept, -1), -1, x),
    )


class System(NamedTuple):
    """A normal law of a path, by its precision and its information vector."""

    block: Array  # (K, K, T), the precision within each date
    link: Array  # (K, K, T), minus the precision between each date and the one before
    information: Array  # (K, T)

    def gradient(self, level: Path) -> Path:
        """That of its log density, at a path."""
        ahead = lagged(sm.fast_matvec(sm.transpose(self.link), level), -1)
        return (
            self.information
            - sm.fast_matvec(self.block, level)
            + sm.fast_matvec(self.link, lagged(level))
            + ahead
        )

    def padded(self, dates: int) -> "System":
        """With more dates at the end, which are tied to nothing."""
        block, link, information = (pad_dates(x, dates) for x in self)
        added = np.arange(dates) >= self.information.shape[-1]
        return System(block + (sm.identity(len(information), 1) & added), link, information)


class Round(NamedTuple):
    """The law of every second date given the dates between: own' (centre + a standard normal)."""

    own: Array
    back: Array
    ahead: Array
    push: Array

    def centre(self, kept: Path) -> Path:
        """That, for a path on the dates between."""
        return (
            self.push + sm.fast_matvec(self.ahead, kept) + sm.fast_matvec(self.back, lagged(kept))
        )


def pad_dates(x: Elements, dates: int) -> Elements:
    """`x` filled out with zeros to this many dates."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, dates - x.shape[-1])])


def halves(x: Elements, one: Scalar) -> list[Elements]:
    """The dates that a round removes, and those that it keeps. Their number must be even."""
    return [half / one for half in jnp.unstack(x.reshape(*x.shape[:-1], -1, 2), axis=-1)]


def interleaved(removed: Elements, kept: Elements) -> Elements:
    """The inverse of `halves`."""
    return jnp.stack([removed, kept], axis=-1).reshape(*kept.shape[:-1], -1)


def eliminate(system: System, one: Scalar) -> tuple[Round, System]:
    """One round, and the law of the dates that it keeps."""
    (block, kept_block), (link, kept_link), (information, kept_information) = (
        halves(x, one) for x in system
    )
    own = sm.inverse_cholesky(block)
    back, ahead = (
        sm.fast_matmul(own, link) / one,
        sm.fast_matmul(own, sm.transpose(kept_link)) / one,
    )
    to_earlier, to_later, push = (
        sm.transpose(back),
        sm.transpose(ahead),
        sm.fast_matvec(own, information) / one,
    )
    return Round(own, back, ahead, push), System(
        (
            kept_block
            - sm.fast_matmul(to_later, ahead)
            - lagged(sm.fast_matmul(to_earlier, back), -1)
        )
        / one,
        sm.fast_matmul(to_later, back) / one,
        (
            kept_information
            + sm.fast_matvec(to_later, push)
            + lagged(sm.fast_matvec(to_earlier, push), -1)
        )
        / one,
    )


def draw_by_reduction(system: System, noise: Path, one: Scalar) -> tuple[Path, Scalar]:
    """L'^-1 (noise + L^-1 information), (K, T), and its log Jacobian, for the precision L L'."""
    dates = noise.shape[-1]
    if dates <= DENSE:
        return _draw_dense(*system, noise)
    if dates % 2:
        system, noise = system.padded(dates + 1), pad_dates(noise, dates + 1)
    (removed, kept_system), (noise, kept_noise) = eliminate(system, one), halves(noise, one)
    kept, log_jacobian = draw_by_reduction(kept_system, kept_noise, one)
    draw = interleaved(
        sm.fast_matvec(sm.transpose(removed.own), (noise + removed.centre(kept)) / one), kept
    )
    return draw[:, :dates] / one, log_jacobian + fast_log(sm.diagonal(removed.own)).sum()


def noise_of_draw(system: System, draw: Path, one: Scalar) -> Path:
    """The inverse of `draw_by_reduction`: L' (draw - mean), or L^-1 times minus the gradient."""
    _, transposed = jax.vjp(lambda noise: draw_by_reduction(system, noise, one)[0], 0 * draw)
    return transposed(-system.gradient(draw))[0]


def _dense_root(block: Blocks, link: Blocks, dates: int) -> Table:
    """The Cholesky factor of the whole precision, with its rows in the order of the dates."""
    same, previous = np.eye(dates)[:, None, :, None], np.eye(dates, k=-1)[:, None, :, None]
    block, link = (jnp.moveaxis(x, -1, 0)[:, :, None] for x in (block, link))
    half = (same * block / 2 - previous * link).reshape(block.shape[1] * dates, -1)
    return jnp.linalg.cholesky(half + half.T)


def _draw_dense(block: Blocks, link: Blocks, information: Path, noise: Path) -> tuple[Path, Scalar]:
    size, dates = information.shape
    lower = _dense_root(block, link, dates)
    push = solve_triangular(lower, information.T.ravel(), lower=True)
    draw = solve_triangular(lower, noise.T.ravel() + push, trans=1, lower=True)
    return draw.reshape(dates, size).T, -jnp.log(jnp.diagonal(lower)).sum()


class _Moments(NamedTuple):
    """Those of a path, on each date."""

    mean: Array
    covariance: Array
    with_last: Array  # the covariance with the date before


def _dense_integral(system: System) -> tuple[Scalar, _Moments]:
    size, dates = system.information.shape
    lower = _dense_root(system.block, system.link, dates)
    inverse = solve_triangular(lower, np.eye(len(lower)), lower=True)
    push, whole = inverse @ system.information.T.ravel(), inverse.T @ inverse
    whole, each = whole.reshape(dates, size, dates, size), np.arange(dates)
    own, with_last = (jnp.moveaxis(whole[each, :, x], 0, -1) for x in (each, each - 1))
    moments = _Moments((push @ inverse).reshape(dates, size).T, own, with_last * (each > 0))
    return push @ push / 2 - jnp.log(jnp.diagonal(lower)).sum(), moments


def _integral(system: System, one: Scalar) -> tuple[Scalar, _Moments]:
    """`log_integral`, and the moments, which pass from the dates that a round keeps to the rest."""
    dates = system.information.shape[-1]
    if dates <= DENSE:
        return _dense_integral(system)
    removed, kept_system = eliminate(system.padded(dates + 1) if dates % 2 else system, one)
    value, kept = _integral(kept_system, one)
    value += jnp.sum(removed.push**2 / 2 + fast_log(sm.diagonal(removed.own)))

    times, flip, root = sm.fast_matmul, sm.transpose, sm.transpose(removed.own)
    ahead, back = times(root, removed.ahead) / one, times(root, removed.back) / one
    with_next = (times(ahead, kept.covariance) + times(back, flip(kept.with_last))) / one
    with_last = (times(ahead, kept.with_last) + times(back, lagged(kept.covariance))) / one
    own = times(root, removed.own) + times(with_next, flip(ahead)) + times(with_last, flip(back))
    mean = sm.fast_matvec(root, removed.centre(kept.mean) / one)
    pairs = (mean / one, kept.mean), (own / one, kept.covariance), (with_last, flip(with_next))
    return value, _Moments(*(interleaved(*pair)[..., :dates] / one for pair in pairs))


@jax.custom_vjp
def log_integral(system: System) -> Scalar:
    """(information' precision^-1 information - log det precision) / 2.

    Its gradient is made of the path's first two moments (Takahashi, Fagan and Chen, 1973), which
    take far fewer operations than going back through the rounds.
    """
    return _integral(system, hidden_one())[0]


def _log_integral_transposed(moments: _Moments, cotangent: Scalar) -> tuple[System]:
    mean, covariance, with_last = moments
    block, link = covariance + mean[:, None] * mean, with_last + mean[:, None] * lagged(mean)
    return (System(*(stored(cotangent * x) for x in (-block / 2, link, mean))),)


log_integral.defvjp(lambda system: _integral(system, hidden_one()), _log_integral_transposed)
