"""The frozen part of the transport map: how each date's factors follow their neighbours'.

The precision has identity blocks on its diagonal and -link below it. With its block Cholesky
factor L, the map applies the inverses of L and L'. Each is a linear recurrence, run by doubling:
a few steps that treat all dates at once, instead of one step per date. Stopping the doubling
early leaves a triangular map with the same determinant.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxterm.shapes import Array, Blocks, Count, Elements, Path, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged
from jaxterm.special.elementary import stored


class Coupling(NamedTuple):
    """The inverse of L as a product of sparse factors.

    The path is padded once, and each jump uses up some of the padding, so that its kernel has no
    edge case and vectorises. The jumps are stored padded to match.
    """

    own: Array  # (K, K, T), the inverses of the diagonal blocks
    backward: tuple[Array, ...]  # the j-th reaches back 2^j dates
    forward: tuple[Array, ...]  # their transposes, which reach ahead
    weights: Array  # the sum of squares of each jump
    log_det: Array

    def move(self, noise: Path, information: Path) -> Path:
        """L'^-1 (noise + L^-1 information): a normal draw, given the information vector."""
        return _move(self, noise, information)

    def noise_for(self, change: Path, doublings: int | None) -> Path:
        """The change of noise that changes the `move` of `truncated(doublings)` by this much.

        For the first jump A, the kept jumps times the dropped ones make the inverse of I - A.
        """
        own = sm.transpose(self.own)
        x = sm.matvec(sm.invert(sm.matmul(self.own, own))[0], sm.matvec(self.own, change))
        for j, jump in list(enumerate(self.forward))[len(self.forward[:doublings]) :]:
            x = stored(x + sm.matvec(jump[..., : x.shape[-1]], lagged(x, -(2**j))))
        return x - sm.matvec(self.forward[0][..., : x.shape[-1]], lagged(x, -1))

    def truncated(self, doublings: int | None) -> Self:
        """The coupling with at most this many jumps, which unties dates 2^doublings apart."""
        backward, forward = self.backward[:doublings], self.forward[:doublings]
        spare = 2 ** len(self.backward) - 2 ** len(backward)
        return self._replace(backward=tuple(x[..., spare:] for x in backward), forward=forward)


def _padded(x: Elements, before: int, after: int) -> Elements:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)])


def _gather(coupling: Coupling, x: Path) -> Path:
    """L^-1 x."""
    x = _padded(sm.matvec(coupling.own, stored(x)), 2 ** len(coupling.backward) - 1, 0)
    for j, jump in enumerate(coupling.backward):
        x = stored(x)
        x = x[:, 2**j :] + sm.matvec(jump, x[:, : -(2**j)])
    return x


def _color(coupling: Coupling, x: Path) -> Path:
    """L'^-1 x."""
    x = _padded(stored(x), 0, 2 ** len(coupling.forward) - 1)
    for j, jump in reversed(list(enumerate(coupling.forward))):
        x = stored(x)
        x = x[:, : -(2**j)] + sm.matvec(jump, x[:, 2**j :])
    return stored(sm.matvec(sm.transpose(coupling.own), stored(x)))


@jax.custom_vjp
def _move(coupling: Coupling, noise: Path, information: Path) -> Path:
    return _color(coupling, noise + _gather(coupling, information))


def _move_transposed(coupling: Coupling, cotangent: Path) -> tuple[None, Path, Path]:
    """Each recurrence is the other's transpose, in a far cheaper form than autodiff finds."""
    gathered = _gather(coupling, cotangent)
    return None, gathered, _color(coupling, gathered)


_move.defvjp(lambda coupling, *arguments: (_move(coupling, *arguments), coupling), _move_transposed)


def factorize_coupling(link: Blocks) -> Coupling:
    """Factorise the precision whose (K, K, T) blocks below the diagonal are -link."""
    identity = jnp.eye(len(link))

    def step(previous: Table, link: Table) -> tuple[Table, tuple[Table, Table]]:
        below = link @ previous.T
        lower = jnp.linalg.cholesky(identity - below @ below.T)
        own = jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
        return own, (own, own @ below)

    def double(jump: Blocks, lag: Count) -> tuple[Blocks, Blocks]:
        # The first `lag` dates' jumps are zero, so what the roll wraps round does not count.
        return jnp.einsum("ijt,jkt->ikt", jump, jnp.roll(jump, lag, axis=-1)), jump

    _, blocks = jax.lax.scan(step, identity, jnp.moveaxis(link, -1, 0))
    own, first = (jnp.moveaxis(x, 0, -1) for x in blocks)
    _, jumps = jax.lax.scan(double, first, 2 ** jnp.arange((link.shape[-1] - 1).bit_length()))
    kept = list(enumerate(jumps))
    log_det = jnp.log(sm.diagonal(own)).sum()
    return Coupling(
        own=own,
        backward=tuple(_padded(jump, 2 ** len(kept) - 2 ** (j + 1), 0) for j, jump in kept),
        forward=tuple(
            _padded(jnp.swapaxes(jump, 0, 1)[..., 2**j :], 0, 2 ** (j + 1) - 1) for j, jump in kept
        ),
        weights=jnp.sum(jumps**2, axis=(1, 2, 3)),
        log_det=log_det,
    )
