"""log-Bessel and the noncentral chi-square against mpmath."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest

from jaxterm.special import log_bessel_i, ncx2_logpdf
from jaxterm.special.bessel import poisson_gamma_logpdf


@pytest.fixture(autouse=True)
def precision():
    with mp.workdps(50):
        yield


def exact_bessel(order, z):
    return mp.log(mp.besseli(order, z, maxterms=10**6, maxprec=10**5))


def exact_ncx2(x, df, nc):
    x, shape, nc = mp.mpf(x), mp.mpf(df) / 2, mp.mpf(nc)
    series = mp.hyp0f1(shape, nc * x / 4, maxterms=10**6) / mp.gamma(shape)
    return (shape - 1) * mp.log(x / 2) - (x + nc) / 2 + mp.log(series / 2)


def error(values, exact):
    exact = np.array(exact, dtype=float)
    return np.max(np.abs(values - exact) / np.maximum(np.abs(exact), 1))


def test_log_bessel_on_a_grid_of_hard_places():
    orders = [-1 + 1e-9, -0.999, -0.5, -1e-8, 0, 1e-8, 0.5, 1, 7.3, 29.9, 30.1, 100, 1e4]
    zs = [1e-300, 1e-8, 1e-3, 1, 5, 20, 29.99, 30.01, 100, 1e3, 1e8, 1e200]
    points = list(itertools.product(orders, zs))
    assert error(log_bessel_i(*np.array(points).T), [exact_bessel(*p) for p in points]) < 1e-12


def test_log_bessel_at_random_points_and_along_the_switch():
    rng = np.random.default_rng(0)
    order = np.r_[np.exp(rng.uniform(-7, 7, 300)) - 1, rng.uniform(-1, 29, 200)]
    edge = np.sqrt(900 - order[300:] ** 2) * rng.uniform(0.98, 1.02, 200)
    z = np.r_[np.exp(rng.uniform(-7, 8, 300)), edge]
    assert error(log_bessel_i(order, z), list(map(exact_bessel, order, z))) < 1e-12


def test_ncx2_in_its_bulk_and_tails():
    rng = np.random.default_rng(1)
    df, nc = np.exp(rng.uniform(-8, 9, 500)), np.exp(rng.uniform(-12, 9, 500))
    x = rng.noncentral_chisquare(df, nc) * np.exp(rng.normal(size=500) * rng.choice([0, 1], 500))
    x = np.maximum(x, 1e-250)
    assert error(ncx2_logpdf(x, df, nc), list(map(exact_ncx2, x, df, nc))) < 1e-12


def test_ncx2_with_huge_arguments():
    points = [(1e9 + 6e4, 0.1, 1e9), (1e12 - 3e6, 7, 1e12), (2e6 + 1e3, 2e6, 3), (3.0, 4.0, 0.0)]
    assert error(ncx2_logpdf(*np.array(points).T), [exact_ncx2(*p) for p in points]) < 1e-12


def test_ncx2_where_other_libraries_give_minus_infinity():
    values = ncx2_logpdf([11800, 2001], [6700, 2000], [5100, 1])
    np.testing.assert_allclose(values, [-6.1331, -5.0665], atol=5e-5)


@pytest.mark.parametrize(
    ("function", "exact", "points"),
    [
        (
            log_bessel_i,
            exact_bessel,
            [
                (-0.9, 1e-8),
                (-0.5, 2),
                (0, 3),
                (0.3, 29.9),
                (0, 30.1),
                (45, 0.1),
                (1e4, 50),
                (2, 1e8),
            ],
        ),
        (
            ncx2_logpdf,
            exact_ncx2,
            [
                *[(1e-9, 2, 3), (0.3, 0.02, 1e-3), (5, 3, 0), (29, 1, 30), (31, 1, 30)],
                *[(90, 100, 0), (2001, 2000, 1), (1e6, 0.5, 1e6 + 500)],
            ],
        ),
    ],
    ids=["bessel", "ncx2"],
)
def test_first_and_second_derivatives_in_every_argument(function, exact, points):
    def derivatives(point):
        gradient = jax.grad(lambda p: function(*p))
        return gradient(point), jax.jacfwd(gradient)(point)

    gradients, hessians = jax.jit(jax.vmap(derivatives))(np.array(points, dtype=float))
    for point, gradient, hessian in zip(points, gradients, hessians, strict=True):
        units = np.eye(len(point), dtype=int)
        first = [mp.diff(exact, point, unit.tolist()) for unit in units]
        second = [[mp.diff(exact, point, (a + b).tolist()) for a in units] for b in units]
        assert error(gradient, first) < 1e-10, point
        assert error(hessian, second) < 1e-9, point


def test_edges_of_the_domain():
    np.testing.assert_array_equal(
        log_bessel_i([0, 1, -0.5, -1, 1, 1], [0, 0, 0, 1, -1, np.inf]),
        [0, -np.inf, np.inf, np.nan, np.nan, np.inf],
    )
    np.testing.assert_allclose(
        ncx2_logpdf(
            [0, 0, 0, -1, np.inf, 1, 1, np.nan], [1, 2, 3, 3, 3, 0, 3, 3], [1] * 6 + [-1, 1]
        ),
        [np.inf, -0.5 - np.log(2), -np.inf, -np.inf, -np.inf, np.nan, np.nan, np.nan],
    )


@pytest.mark.parametrize("shape", [0.004, 50.0])
def test_density_of_a_log_too_small_for_a_float(shape):
    value = poisson_gamma_logpdf(True, *map(np.float64, (shape, 2.0, 0.0, -5000.0)))
    assert value == pytest.approx(float(-5000 * shape - 2 - mp.loggamma(shape)), rel=1e-13)
