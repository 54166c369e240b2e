"""Exact random draws, returned as logarithms because they can be far below 1e-308."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Bool, PyTree

from jaxterm.shapes import Array, Elements, Key
from jaxterm.special.bessel import poisson_gamma_logpdf
from jaxterm.special.elementary import fast_log

# From this rate on, a count of zero has a chance below 1e-9.
_RARE_JUMPS = 21.0
_Attempt = tuple[Key, Elements, Bool[Array, "..."]]


def draw_log_gamma(key: Key, shape: Elements) -> Elements:
    """The logs of unit-rate gamma variables, one per element of `shape`.

    The rejection method of Marsaglia and Tsang (2000) at shape + 1, times U^(1 / shape). All are
    tried at once, which on a CPU is far faster than `jax.random.gamma`'s loop per element.
    """
    loop_key, boost_key = jax.random.split(key)
    boost = fast_log(1 - jax.random.uniform(boost_key, shape.shape)) / shape
    return fast_log(_draw_gamma_above(loop_key, shape)) + boost


def gamma_candidate(shape: Elements, normal: Elements, uniform: Elements) -> tuple[Elements, Any]:
    """One try at a Gamma(shape + 1) variable, and whether it is accepted."""
    level = shape + 2 / 3
    cube = (1 + normal / jnp.sqrt(9 * level)) ** 3
    bound = normal**2 / 2 + level * (1 - cube + fast_log(cube))
    return level * cube, fast_log(uniform) < bound


@jax.custom_jvp
def _draw_gamma_above(key: Key, shape: Elements) -> Elements:
    """Gamma(shape + 1) variables."""

    def attempt(carry: _Attempt) -> _Attempt:
        key, value, pending = carry
        key, normal_key, uniform_key = jax.random.split(key, 3)
        normal = jax.random.normal(normal_key, shape.shape)
        tried, accepted = gamma_candidate(
            shape, normal, jax.random.uniform(uniform_key, shape.shape)
        )
        return key, jnp.where(pending, tried, value), pending & ~accepted

    # An invalid shape would never be accepted; it gives NaN instead.
    valid = (shape > 0) & (shape < 1e300)
    _, value, _ = jax.lax.while_loop(
        lambda carry: carry[2].any(), attempt, (key, jnp.full(shape.shape, jnp.nan), valid)
    )
    return value


@_draw_gamma_above.defjvp
def _keeping_rank(primals: tuple[Key, Elements], tangents: PyTree) -> tuple[Elements, Elements]:
    """A draw moves with its shape as its quantile does (Figurnov, Mohamed and Mnih, 2018)."""
    value = _draw_gamma_above(*primals)
    return value, jax.lax.random_gamma_grad(primals[1] + 1, value) * tangents[1]


def draw_log_poisson_gamma(key: Key, shape: Elements, rate: Elements) -> Elements:
    """The logs of Gamma(shape + Poisson(rate)) variables: halves of noncentral chi-squares.

    No Poisson variable is drawn, so this is exact at any rate. If the first arrival E of a unit
    Poisson process comes after `rate`, the count is zero. Otherwise the count is 1 plus a
    Poisson(rate - E), whose gamma variable is half the squared length of a bivariate normal
    centred sqrt(2 (rate - E)) from the origin.

    A draw jumps as `rate` passes E, which its own derivative would miss. Where that can happen,
    it is given the derivative of its quantile instead, so that means of derivatives are right.
    """
    shape, rate = jnp.broadcast_arrays(shape, rate)
    gamma_key, arrival_key, normal_key = jax.random.split(key, 3)
    log_gamma, can_jump = draw_log_gamma(gamma_key, shape), rate < _RARE_JUMPS
    remaining = jnp.where(can_jump, jax.lax.stop_gradient(rate), rate)
    remaining += fast_log(1 - jax.random.uniform(arrival_key, rate.shape))
    along, across = jax.random.normal(normal_key, (2, *rate.shape))
    centre = jnp.sqrt(2 * jnp.where(remaining <= 0, 1.0, remaining))
    arrivals = ((along + centre) ** 2 + across**2) / 2
    drawn = jnp.where(remaining <= 0, log_gamma, fast_log(jnp.exp(log_gamma) + arrivals))
    return _with_rank(drawn, shape, jnp.where(can_jump, rate, _RARE_JUMPS))


@jax.custom_jvp
def _with_rank(log_value: Elements, shape: Elements, rate: Elements) -> Elements:
    """`log_value`, which also moves with `rate` as its quantile does."""
    return log_value


@_with_rank.defjvp
def _with_rank_jvp(primals: PyTree, tangents: PyTree) -> tuple[Elements, Elements]:
    """The distribution function's slope in the rate is minus the density at shape + 1."""
    log_value, shape, rate = primals
    shapes, value = jnp.stack([shape, shape + 1]), jnp.exp(log_value)
    own, raised = poisson_gamma_logpdf(True, shapes, rate, value, log_value)
    return _with_rank(*primals), tangents[0] + jnp.exp(raised - own - log_value) * tangents[2]
