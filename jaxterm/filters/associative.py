"""The Kalman filter's beliefs on all dates at once, in as many steps as the dates have digits.

Each date's step and yields make an element, and elements join associatively (Saerkkae and
Garcia-Fernandez, 2021). Arrays follow `small_matrix`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxterm.models import Dynamics
from jaxterm.shapes import Array, Blocks, Count, Path
from jaxterm.special import small_matrix as sm


class _Span(NamedTuple):
    """What some successive dates say, given the factors x on the date before them."""

    # The last one's factors are normal with the mean offset + matrix x.
    offset: Array
    matrix: Array
    covariance: Array
    # Their yields have the log density score'x - x' precision x / 2, plus a constant.
    score: Array
    precision: Array


def _joined(early: _Span, late: _Span) -> _Span:
    before, _ = sm.invert(early.covariance)
    spread, _ = sm.invert(before + late.precision)
    kept, surprise = sm.matmul(spread, before), late.score - sm.matvec(late.precision, early.offset)
    reach = sm.matmul(kept, early.matrix)
    return _Span(
        late.offset + sm.matvec(late.matrix, early.offset + sm.matvec(spread, surprise)),
        sm.matmul(late.matrix, reach),
        late.covariance + sm.sandwich(late.matrix, spread),
        early.score + sm.matvec(sm.transpose(reach), surprise),
        early.precision + sm.matmul(sm.transpose(reach), sm.matmul(late.precision, early.matrix)),
    )


def filtered_moments(dynamics: Dynamics, precision: Blocks, score: Path) -> tuple[Path, Blocks]:
    """The mean and covariance of Gaussian factors on each date, given the yields up to it."""
    size, dates = score.shape
    none, unit = jnp.zeros_like(precision), jnp.broadcast_to(sm.identity(size, 1), precision.shape)
    matrix, covariance = sm.dense(dynamics.matrix), sm.dense(dynamics.base_covariance)
    steps = _Span(dynamics.offset, matrix, covariance, 0 * score, none)
    spans = _joined(steps, _Span(0 * score, unit.astype(float), none, score, precision))

    # The scan of Hillis and Steele (1986), which is one loop of a known length.
    def double(spans: _Span, reach: Count) -> tuple[_Span, None]:
        longer = _joined(jax.tree.map(lambda x: jnp.roll(x, reach, axis=-1), spans), spans)
        has_more = jnp.arange(dates) >= reach
        return jax.tree.map(lambda a, b: jnp.where(has_more, a, b), longer, spans), None

    spans, _ = jax.lax.scan(double, spans, 2 ** jnp.arange((dates - 1).bit_length()))
    return spans.offset, spans.covariance
