"""Closed forms and the Riccati solver, against each other, SciPy and QuantLib."""

import jax
import numpy as np
import pytest
import QuantLib
from scipy.integrate import solve_ivp

import jaxterm as jt
from jaxterm.models.processes.riccati import solve_riccati
from tests.models import designs
from tests.models.designs import CANONICAL, PAPER, TWO_ROOTS, loadings

TERMS = np.array([0, 1e-8, 1 / 12, 1, 7.3, 30, 50])
# A hundredth of the accuracy that the docs promise.
TOLERANCE = 1e-11


def integrate(model, params, end=50.0, **options):
    drift, kappa, covariance, slopes = designs.matrices(model, params, "pricing")

    def rate(_, y):
        b = y[:-1]
        return np.append(1 - kappa.T @ b - slopes @ b @ b / 2, drift @ b - b @ covariance @ b / 2)

    start = np.zeros(model.factors + 1)
    return solve_ivp(rate, (0, end), start, "DOP853", rtol=1e-13, atol=1e-16, **options)


def check_against_scipy(model, params):
    expected = integrate(model, params, t_eval=TERMS[2:]).y / TERMS[2:]
    intercept, slope = map(np.asarray, loadings(model, params, TERMS))
    np.testing.assert_allclose(intercept[2:], params.shift + expected[-1], 0, TOLERANCE)
    np.testing.assert_allclose(slope[2:], expected[:-1].T, 0, 10 * TOLERANCE)
    np.testing.assert_allclose(intercept[:2], params.shift, 0, 1e-7)
    np.testing.assert_allclose(slope[:2], 1, 0, 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_solver_matches_scipy(seed):
    random = np.random.default_rng(seed)
    speeds = np.exp(random.uniform(np.log([0.01, 0.4, 0.5]), np.log([1, 3, 40])))
    params = designs.canonical_params(kappa_q=speeds, coupling_q=random.uniform(-0.2, 0.2, 3))
    check_against_scipy(CANONICAL, params)
    params = designs.two_root_params(kappa_q=speeds + 0.3, beta=random.uniform(1, 80, (1, 2)))
    check_against_scipy(TWO_ROOTS, params)


@pytest.mark.parametrize("speeds", [[0.5, 0.7, 1.0], [0.01, 0.6, 0.6], [3.0, 0.05, 30.0]])
def test_closed_form_of_the_preset_matches_scipy(speeds):
    check_against_scipy(PAPER, designs.paper_params().replace(kappa_q=speeds))


@jax.jit
def solved(model, params):
    process = model.diffusion(params, "pricing")
    coefficients = process.coefficients(model.square_root_factors)
    return solve_riccati(coefficients, process.rate_weights, TERMS)


@pytest.mark.parametrize("model", [jt.CIR(2), jt.Vasicek(2)])
def test_solver_matches_closed_forms(model):
    for speeds in ([0.2, 3.0], [0.0, -0.05]):
        sigma = [0.5, 0.05] if model.square_root_factors else [0.002, 0.001]
        params = model.params(kappa=0.3, theta=0.02, sigma=sigma, kappa_q=speeds, noise=1e-3)
        closed, solution = loadings(model, params, TERMS), solved(model, params)
        np.testing.assert_allclose(solution.intercept, closed.intercept, 0, TOLERANCE)
        np.testing.assert_allclose(solution.slope, np.transpose(closed.slope), 0, 10 * TOLERANCE)


def test_one_square_root_factor_matches_quantlib():
    model, random = jt.Affine(1, 1), np.random.default_rng(0)
    for kappa, theta, sigma in random.uniform([0.2, 0.03, 0.01], [2, 0.1, 0.1], (20, 3)):
        params = model.params(
            kappa=1, theta=0.02, sigma=sigma, kappa_q=kappa, theta_q=theta, shift=0, noise=1e-3
        )
        intercept, slope = map(np.asarray, loadings(model, params, TERMS))
        theirs = QuantLib.CoxIngersollRoss(0.04, theta, kappa, sigma)
        expected = [theirs.discountBond(0.0, term, 0.04) for term in TERMS]
        np.testing.assert_allclose(
            np.exp(-TERMS * (intercept + 0.04 * slope[:, 0])), expected, 1e-10
        )


def test_derivatives_pass_through_the_solver():
    base = designs.canonical_params()

    def curve(x):
        params = base.replace(kappa_q=x[:3], beta=100 * x[3:5, None])
        intercept, slope = CANONICAL.loadings(params, x[5] * TERMS)
        return (intercept + 0.02 * slope.sum(1)) @ TERMS

    @jax.jit
    def derivatives(x, direction):
        return jax.jvp(jax.value_and_grad(curve), (x,), (direction,))

    x, step = np.array([0.2, 0.5, 2.0, 0.4, 0.15, 1.0]), 1e-5
    for direction in np.eye(6):
        (_, gradient), (_, curvature) = jax.device_get(derivatives(x, direction))
        above, below = (
            jax.device_get(derivatives(x + s * direction, direction)[0]) for s in (step, -step)
        )
        assert gradient @ direction == pytest.approx((above[0] - below[0]) / (2 * step), rel=1e-6)
        np.testing.assert_allclose(curvature, (above[1] - below[1]) / (2 * step), 1e-5, 1e-8)


def test_an_exploding_solution_is_reported():
    params = designs.canonical_params(coupling_q=[2.0, 0.3, -0.5], sigma=[0.3, 0.008, 0.012])

    def blown_up(_, y):
        return y[0] + 1e7

    blown_up.terminal = True
    pole = integrate(CANONICAL, params, events=blown_up).t_events[0][0]
    intercept = np.asarray(loadings(CANONICAL, params, TERMS).intercept)
    assert 1 < pole < 30
    np.testing.assert_array_equal(np.isfinite(intercept), pole > TERMS)
    with pytest.raises(jt.InputError, match=f"explode at {pole:.4g} years"):
        CANONICAL.yields(params, [0.02, 0, 0], TERMS)
