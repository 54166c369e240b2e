"""European options on bonds, by the discounted transform of Duffie, Pan and Singleton (2000)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jaxterm.models import Model, Params
from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.dynamics import Coefficients
from jaxterm.models.processes.riccati import solve_riccati_from
from jaxterm.models.processes.square_root import SquareRoot
from jaxterm.shapes import Array, ByFactor, ByMaturity, Count, Flag, Key, Line, Scalar, Table
from jaxterm.special import small_matrix as sm

Points = Complex[Array, "factors points"]
Logs = Complex[Array, " points"]
LogTransform = Callable[[Points], Logs]
# The contour leans this far from the vertical, in radians. The trapezoidal rule's error then
# falls as exp(-2 pi tilt / spacing), which is 2e-12.
_TILT, _SPACING = 0.3, 0.07
_NODES_PER_BLOCK, _MOST_BLOCKS = 16, 18
_NEGLIGIBLE, _GROWING = 1e-11, 1e4
# The most that every second node may change the sum by. The error is about the square of that.
_LARGEST_DISCREPANCY = 1e-5
_NEWTON_STEPS = 12

_Nodes = Complex[Array, " nodes"]
_Line = tuple[ByFactor, Scalar]
PAIRS, _STEPS = 256, 12


def log_transform(process: Diffusion, bounded: int, state: ByFactor, time: Scalar) -> LogTransform:
    """u -> log E exp(-integral of the short rate up to `time` - u'x(time)), given x(0) = `state`.

    The first `bounded` factors are square-root ones.
    """
    weights, parts = process.rate_weights, []
    if not process.has_closed_form(bounded):
        general = _by_riccati(process.coefficients(bounded), weights, state, time)
        parts.append((general, slice(None)))
    else:
        if bounded:
            roots = _square_root(process.square_root(bounded).along(1), state[:bounded], time)
            parts.append((roots, slice(bounded)))
        if bounded < len(state):
            rest = slice(bounded, None)
            normal = _gaussian(process.gaussian(bounded), weights[rest], state[rest], time)
            parts.append((normal, rest))
    return lambda u: sm.total(part(u[rows]) for part, rows in parts) - process.shift * time


def _square_root(process: SquareRoot, state: ByFactor, time: Scalar) -> LogTransform:
    """The bond's log price, plus the log Laplace transform under the forward measure."""
    intercept, slope = (time * x for x in process.yield_loadings(time))
    decay, scale = process.forward_step(time)
    carried = decay * state[:, None]
    log_bond = -sm.total(intercept + slope * state[:, None])
    return lambda u: (
        log_bond - sm.total(process.shape * jnp.log1p(u * scale) + u * carried / (1 + u * scale))
    )


def _gaussian(
    process: Coefficients, weights: ByFactor, state: ByFactor, time: Scalar
) -> LogTransform:
    """The factors and the integral of the short rate are jointly normal."""
    step = process.with_integral(weights).moments(time)
    mean = step.mean(jnp.pad(state, (0, 1)))[:, None]
    covariance = sm.dense(step.base_covariance)[..., None]

    def transform(u: Points) -> Logs:
        u = jnp.pad(u, ((0, 1), (0, 0)), constant_values=1)
        return sm.dot(u, sm.matvec(covariance, u) / 2 - mean)

    return transform


def _by_riccati(
    process: Coefficients, weights: ByFactor, state: ByFactor, time: Scalar
) -> LogTransform:
    def one(u: Complex[Array, " factors"]) -> Complex[Array, ""]:
        constant, slope = solve_riccati_from(process, weights, u, time)
        return -constant - sm.dot(slope, state)

    return jax.vmap(one, in_axes=1)


class OptionPrices(NamedTuple):
    """Both are NaN if the integral behind them did not converge."""

    call: Float[Array, "*draws"]
    put: Float[Array, "*draws"]


def discount_factors(
    model: Model, params: Params, state: ByFactor, maturities: ByMaturity
) -> ByMaturity:
    """The prices of zero-coupon bonds that pay 1."""
    intercept, slope = model.loadings(params, maturities)
    return jnp.exp(-maturities * (intercept + slope @ state))


def bond_option(
    model: Model,
    params: Params,
    state: ByFactor,
    expiry: Scalar,
    times: ByMaturity,
    payments: ByMaturity,
    strike: Scalar,
) -> OptionPrices:
    """Options to trade, at `expiry`, the `payments` due at later `times` for `strike`.

    The call is exercised where g'x < c. Its price is the integral, along a contour that passes
    upwards to the right of zero, of

        E[exp(-integral of r) (bond - strike) exp(z (c - g'x))] / (2 pi i z).

    For one payment or one factor that region is exact, even if the coupons are negative. Otherwise
    it is bounded by the tangent to the true boundary at its likeliest point, which makes the price
    a close lower bound. Singleton and Umantsev (2002) also take the boundary to be straight.
    """
    bounded, process = model.square_root_factors, model.diffusion(params, "pricing")
    intercept, slope = model.loadings(params, times - expiry)
    # At expiry the payments, and last the strike, are worth signs exp(log_sizes - exposures x).
    signs = jnp.append(jnp.sign(payments), -1.0)
    log_sizes = jnp.log(jnp.abs(payments)) - (times - expiry) * intercept
    log_sizes = jnp.append(log_sizes, jnp.log(strike))
    exposures = jnp.pad((times - expiry)[:, None] * slope, ((0, 1), (0, 0)))
    step = model.dynamics(params, expiry, "pricing")
    mean, covariance = step.mean(state), sm.dense(step.covariance(state))
    normal, threshold = _exercise_boundary(signs, log_sizes, exposures, mean, covariance)
    transform = log_transform(process, bounded, state, expiry)

    def payoff_transform(z: _Nodes) -> _Nodes:
        u = exposures.T[:, :, None] + normal[:, None, None] * z
        logs = transform(u.reshape(len(state), -1)).reshape(u.shape[1:])
        return jnp.sum(signs[:, None] * jnp.exp(log_sizes[:, None] + logs + z * threshold), axis=0)

    spread = jnp.sqrt(normal @ covariance @ normal)
    scale = 1 / (4 * spread + jnp.abs(threshold - normal @ mean))
    # Far out, the integrand is ruled by what happens as square-root factors go to zero.
    lean_left = threshold > normal[bounded:] @ mean[bounded:]
    zeros = discount_factors(model, params, state, jnp.append(times, expiry))
    bond, cost = zeros[:-1] @ payments, zeros[-1] * strike
    unit = zeros[:-1] @ jnp.abs(payments)
    call = unit * _invert(lambda z: payoff_transform(z) / unit, scale, lean_left, expiry > 0)
    call = jnp.maximum(call, jnp.maximum(bond - cost, 0.0))
    return OptionPrices(call, call - (bond - cost))


def _exercise_boundary(
    signs: Float[Array, " flows"],
    log_sizes: Float[Array, " flows"],
    exposures: Float[Array, "flows factors"],
    mean: ByFactor,
    covariance: Float[Array, "factors factors"],
) -> _Line:
    """(g, c) such that c - g'x is the tangent to f = log(what is received / what is paid).

    It touches at the zero of f that is nearest the mean, in the metric of the covariance.
    """
    if len(signs) == 2:
        return exposures[0], log_sizes[0] - log_sizes[1]

    def log_ratio(x: ByFactor) -> Scalar:
        received, paid = (
            jax.nn.logsumexp(log_sizes - exposures @ x, where=signs == s) for s in (1, -1)
        )
        return received - paid

    def tangent(x: ByFactor) -> _Line:
        value, gradient = jax.value_and_grad(log_ratio)(x)
        return -gradient, value - gradient @ x

    def improve(_: Count, line: _Line) -> _Line:
        normal, threshold = line
        direction = covariance @ normal
        return tangent(mean + direction * (threshold - normal @ mean) / (normal @ direction))

    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, tangent(mean))


class _Sum(NamedTuple):
    """The trapezoidal rule along one contour, part of the way out."""

    attempt: Count
    block: Count
    fine: Scalar
    coarse: Scalar  # over every second node
    settled: Flag


def _invert(
    function: Callable[[_Nodes], _Nodes], scale: Scalar, lean_left: Flag, wanted: Flag
) -> Scalar:
    """The integral of function(z) / (2 pi i z) upwards; 0 unless `wanted`, NaN if it fails.

    On a vertical line the transform of a factor that reaches zero barely decays. On the hyperbola
    z = scale (1 + i sinh(y + i tilt)) of Boyarchenko and Levendorskii it decays doubly
    exponentially in y, if the tilt has the right sign. Should the first sign fail, the other is
    tried.
    """

    def add_block(total: _Sum) -> _Sum:
        index = total.block * _NODES_PER_BLOCK + np.arange(_NODES_PER_BLOCK)
        y = _SPACING * index + 1j * jnp.where(lean_left == (total.attempt == 0), _TILT, -_TILT)
        z = 1 + 1j * jnp.sinh(y)
        # The lower half of the contour gives the complex conjugate.
        terms = function(scale * z) * jnp.cosh(y) / z * jnp.where(index, 1.0, 0.5) / math.pi
        fine = total.fine + _SPACING * terms.real.sum()
        coarse = total.coarse + 2 * _SPACING * terms.real[::2].sum()
        tail = jnp.abs(terms[-4:]).max()
        ended = (tail < _NEGLIGIBLE) | ~(tail < _GROWING) | (total.block + 1 == _MOST_BLOCKS)
        settled = ended & (jnp.abs(fine - coarse) + 1e3 * tail < _LARGEST_DISCREPANCY)
        again = ended & ~settled
        block, fine, coarse = (jnp.where(again, 0, x) for x in (total.block + 1, fine, coarse))
        return _Sum(total.attempt + again, block, fine, coarse, settled)

    start = _Sum(jnp.zeros((), int), jnp.zeros((), int), jnp.zeros(()), jnp.zeros(()), ~wanted)
    total = jax.lax.while_loop(lambda s: ~s.settled & (s.attempt < 2), add_block, start)
    return jnp.where(total.settled, total.fine, jnp.nan)


def simulated_option(
    key: Key,
    model: Model,
    params: Params,
    state: ByFactor,
    bound: Scalar,
    expiry: Scalar,
    times: Line,
    payments: Float[Array, "options _"],
    strikes: Float[Array, " options"],
) -> Float[Array, "2 2 options"]:
    """Under a lower bound: the calls and puts of `bond_option`, and then the variances of those.

    Paths come in antithetic pairs, and take exact steps. Their discount factors are scaled to have
    the model's own price as their mean, which removes most of the trapezoidal rule's error.
    """
    process, dt = model.diffusion(params, "pricing"), expiry / _STEPS
    step = process.coefficients(0).moments(dt)
    root = sm.cholesky(sm.add(step.base_covariance, sm.Diagonal(jnp.full(len(state), 1e-30))))
    offset, matrix, root = step.offset[:, None], sm.dense(step.matrix), sm.dense(root)

    def short_rate(level: Table) -> Line:
        return jnp.maximum(process.shift + process.rate_weights @ level, bound)

    def move(level: Table, key: Key) -> tuple[Table, Line]:
        shocks = root @ jax.random.normal(key, (len(state), PAIRS))
        later = offset + matrix @ level + jnp.c_[shocks, -shocks]
        return later, (short_rate(level) + short_rate(later)) / 2

    start = state[:, None] + np.zeros(2 * PAIRS)
    level, rates = jax.lax.scan(move, start, jax.random.split(key, _STEPS))
    left, discount = times - expiry, jnp.exp(-dt * rates.sum(0))
    zero = jnp.exp(
        -expiry * model.zero_yields(params, expiry[None]).at(state[:, None], bound)[0, 0]
    )
    bonds = payments @ jnp.exp(-left[:, None] * model.zero_yields(params, left).at(level, bound))
    gains = (bonds - strikes[:, None]) * discount * zero / discount.mean()
    pairs = jnp.maximum(jnp.stack([gains, -gains]), 0.0).reshape(2, -1, 2, PAIRS).mean(2)
    return jnp.stack([pairs.mean(-1), pairs.var(-1, ddof=1) / PAIRS])
