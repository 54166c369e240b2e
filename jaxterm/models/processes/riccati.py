"""The Riccati equations of Duffie and Kan (1996), for loadings that have no closed form.

A bond's price is exp(-A - B'x). With the short rate weights'x, and A = B = 0 at maturity zero,

    dB_j = weights_j - (kappa'B)_j - B' slope_j B / 2,    dA = drift'B - B' covariance B / 2.

The right side is quadratic, so the solution's Taylor series follows from a recurrence. Its last
terms set the step, one long step serves every maturity inside it, and a pole shows as growth
without bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Inexact, PyTree

from jaxterm.models.processes.dynamics import Coefficients, slope_matrices
from jaxterm.models.processes.gaussian_loadings import SHORTEST_MATURITY
from jaxterm.shapes import Array, ByFactor, ByMaturity, Count, Flag, Line, Scalar, Table
from jaxterm.special import small_matrix as sm

_ORDER = 16
_TOLERANCE = 1e-13
# The series of exp(-z) to this order is stable for z up to about 7, and accurate up to 4.
_LONGEST_STEP = 4.0
_MOST_STEPS = 20_000
# No price survives a B this large.
_EXPLODED = 1e8

Solution = Inexact[Array, "..."]  # complex in a Fourier transform


class RiccatiSolution(NamedTuple):
    """Yield loadings, which are NaN at maturities beyond `reach`."""

    intercept: Array  # (n,)
    slope: Array  # (K, n)
    reach: Array  # the longest maturity solved; short of those asked for if the solution exploded


class _Equations(NamedTuple):
    """dy_i = constant_i + (linear y)_i + y' quadratic_i y, for y = (B, A)."""

    constant: Array
    linear: Array
    quadratic: Array


def solve_riccati(
    process: Coefficients, weights: ByFactor, maturities: ByMaturity
) -> RiccatiSolution:
    """Loadings for any admissible process, differentiable in forward and reverse mode."""
    maturities = jnp.maximum(maturities, SHORTEST_MATURITY)
    # The cost of derivatives grows with the number of inputs, so structural zeros stay out.
    inputs, unravel = ravel_pytree((process, weights))

    def equations(inputs: Line) -> _Equations:
        return _equations(*unravel(inputs))

    @jax.custom_jvp
    def solve(inputs: Line, times: ByMaturity) -> tuple[Table, Scalar]:
        return _integrate(equations(inputs), times)

    # Reverse mode cannot pass through a loop of unknown length, so the Jacobian is carried forward.
    @solve.defjvp
    def solve_jvp(primals: tuple[Line, Line], tangents: tuple[Line, Line]) -> tuple:
        def with_solution(inputs: Line) -> tuple[Table, tuple[Table, Scalar]]:
            solution = _integrate(equations(inputs), primals[1])
            return solution[0], solution

        jacobian, (y, reach) = jax.jacfwd(with_solution, has_aux=True)(primals[0])
        constant, linear, quadratic = equations(primals[0])
        rate = constant[:, None] + linear @ y + jnp.einsum("ijk,jn,kn->in", quadratic, y, y)
        return (y, reach), (jacobian @ tangents[0] + rate * tangents[1], jnp.zeros_like(reach))

    y, reach = solve(inputs, maturities)
    y = jnp.where(maturities <= reach, y / maturities, jnp.nan)
    return RiccatiSolution(y[-1], y[:-1], reach)


def solve_riccati_from(
    process: Coefficients, weights: ByFactor, start: Inexact[Array, " factors"], time: Scalar
) -> tuple[Inexact[Array, ""], Inexact[Array, " factors"]]:
    """A and B at one time, from A = 0 and B = `start`, which may be complex. NaN past a pole."""
    y, reach = _integrate(_equations(process, weights), time[None], jnp.pad(start, (0, 1)))
    y = jnp.where(time <= reach, y[:, 0], jnp.nan)
    return y[-1], y[:-1]


def _equations(process: Coefficients, weights: ByFactor) -> _Equations:
    (drift, kappa, covariance, slope), size = process, len(weights)
    slopes = slope_matrices(slope)
    slopes += [jnp.zeros((size, size))] * (size - len(slopes))
    quadratic = jnp.stack([*slopes, sm.dense(covariance)])
    linear = jnp.concatenate([-sm.dense(kappa).T, drift[None]])
    return _Equations(
        jnp.pad(weights, (0, 1)),
        jnp.pad(linear, ((0, 0), (0, 1))),
        jnp.pad(-quadratic / 2, ((0, 0), (0, 1), (0, 1))),
    )


def _series(equations: _Equations, y: Solution) -> Solution:
    """The Taylor coefficients of the solution through `y`, (order + 1, K + 1)."""
    orders = np.arange(_ORDER + 1)

    def add_term(k: Count, series: Solution) -> Solution:
        # Terms above k are still zero, so the wrapped-round products vanish.
        products = series.T @ series[k - orders]
        rate = equations.linear @ series[k] + jnp.tensordot(equations.quadratic, products)
        return series.at[k + 1].set((rate + jnp.where(k == 0, equations.constant, 0.0)) / (k + 1))

    return jax.lax.fori_loop(0, _ORDER, add_term, jnp.pad(y[None], ((0, _ORDER), (0, 0))))


def _step_length(equations: _Equations, series: Solution) -> Scalar:
    """As long as the last terms allow, and as stability allows once the solution is flat."""
    tail = jnp.max(jnp.abs(series[-2:]) / (1 + jnp.abs(series[0])), axis=1)
    accurate = jnp.min((_TOLERANCE / tail) ** (1 / np.array([_ORDER - 1, _ORDER])))
    jacobian = (equations.linear + 2 * equations.quadratic @ series[0])[:-1]
    return jnp.minimum(accurate, _LONGEST_STEP / jnp.abs(jacobian).sum(1).max())


def _integrate(
    equations: _Equations, times: Line, first: Solution | None = None
) -> tuple[Solution, Scalar]:
    """y at each of the times, (K + 1, n), and the time reached. y starts at `first`, or zero."""
    end = jax.lax.stop_gradient(times.max())
    limit = _EXPLODED if first is None else _EXPLODED * (1 + jnp.abs(first).max())

    def unfinished(carry: tuple[PyTree, ...]) -> Flag:
        steps, now, y, _ = carry
        return (now < end) & (steps < _MOST_STEPS) & (jnp.abs(y[:-1]).max() < limit)

    def advance(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        steps, now, y, found = carry
        series = _series(equations, y)
        later = jnp.minimum(now + _step_length(*jax.lax.stop_gradient((equations, series))), end)
        # A clip would halve the derivative at the last time, which ties with the step's end.
        inside = jnp.where((times > now) & (times <= later), times, later)
        offsets = jnp.append(inside, later) - now
        values = jnp.polyval(series[::-1, :, None], offsets)
        return steps + 1, later, values[:, -1], jnp.where(times > now, values[:, :-1], found)

    y = jnp.zeros_like(equations.constant) if first is None else first
    start = (jnp.zeros((), int), jnp.zeros(()), y, jnp.zeros((len(y), len(times)), y.dtype))
    _, reach, _, found = jax.lax.while_loop(unfinished, advance, tuple(start))
    return found, reach
