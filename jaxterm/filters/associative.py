"""The Kalman filter's beliefs on all dates at once, in as many steps as the dates have digits.

Each date's step and yields make an element, and elements join associatively (Saerkkae and
Garcia-Fernandez, 2021). Arrays follow `small_matrix`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxterm.models import Dynamics
from jaxterm.shapes import Array, Blocks, Count, Path
from jaxterm.special import small_matrix as sm


class Span(NamedTuple):
    """What some successive dates say, given the factors x on the date before them."""

    # The last one's factors are normal with the mean offset + matrix x.
    offset: Array
    matrix: Array
    covariance: Array
    # Their yields have the log density score'x - x' precision x / 2, plus a constant.
    score: Array
    precision: Array


def _joined(early: Span, late: Span) -> Span:
    before, _ = sm.invert(early.covariance)
    spread, _ = sm.invert(before + late.precision)
    kept, surprise = sm.matmul(spread, before), late.score - sm.matvec(late.precision, early.offset)
    response = sm.matmul(kept, early.matrix)
    return Span(
        late.offset + sm.matvec(late.matrix, early.offset + sm.matvec(spread, surprise)),
        sm.matmul(late.matrix, response),
        late.covariance + sm.sandwich(late.matrix, spread),
        early.score + sm.matvec(sm.transpose(response), surprise),
        early.precision
        + sm.matmul(sm.transpose(response), sm.matmul(late.precision, early.matrix)),
    )


def _joined_if_singular(early: Span, late: Span) -> Span:
    """Two single spans as one, with no inverse of a covariance, at the price of an LU solve."""
    surprise = late.score - late.precision @ early.offset
    system = jnp.eye(len(surprise)) + early.covariance @ late.precision
    both = jnp.linalg.solve(system, jnp.c_[early.matrix, early.covariance])
    response, spread = jnp.split(both, 2, axis=1)
    return Span(
        late.offset + late.matrix @ (early.offset + spread @ surprise),
        late.matrix @ response,
        late.covariance + late.matrix @ spread @ late.matrix.T,
        early.score + surprise @ response,
        early.precision + response.T @ late.precision @ early.matrix,
    )


def _accumulated(join: Callable[[Span, Span], Span], spans: Span) -> tuple[Path, Blocks]:
    """The scan of Hillis and Steele (1986), which is one loop of a known length."""
    dates = spans.offset.shape[-1]

    def double(spans: Span, lag: Count) -> tuple[Span, None]:
        longer = join(jax.tree.map(lambda x: jnp.roll(x, lag, axis=-1), spans), spans)
        has_more = jnp.arange(dates) >= lag
        return jax.tree.map(lambda a, b: jnp.where(has_more, a, b), longer, spans), None

    spans, _ = jax.lax.scan(double, spans, 2 ** jnp.arange((dates - 1).bit_length()))
    return spans.offset, spans.covariance


def filtered_moments(dynamics: Dynamics, precision: Blocks, score: Path) -> tuple[Path, Blocks]:
    """The mean and covariance of Gaussian factors on each date, given the yields up to it."""
    none = jnp.zeros_like(precision)
    unit = jnp.broadcast_to(sm.identity(len(score), 1), precision.shape)
    matrix, covariance = sm.dense(dynamics.matrix), sm.dense(dynamics.base_covariance)
    steps = Span(dynamics.offset, matrix, covariance, 0 * score, none)
    spans = _joined(steps, Span(0 * score, unit.astype(float), none, score, precision))
    return _accumulated(_joined, spans)


def singular_filtered_moments(spans: Span) -> tuple[Path, Blocks]:
    """The filtered mean and covariance of a state of which the data reveal some part exactly.

    There is a span for each date. Such a state is wide, so a gradient repeats each join rather
    than keep its matrices.
    """
    return _accumulated(jax.checkpoint(jax.vmap(_joined_if_singular, -1, -1)), spans)
