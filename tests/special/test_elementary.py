import jax
import mpmath as mp
import numpy as np
import pytest
from scipy.special import gammaln

from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import (
    exprel,
    exprel2,
    fast_log,
    fast_log1p,
    log_gamma,
    log_gamma_half_step,
    logrel,
)


def test_fast_log_matches_the_c_library():
    rng = np.random.default_rng(0)
    x = np.r_[np.exp(rng.uniform(-700, 700, 5000)), 1 + rng.normal(size=5000) * 1e-3, 1, 2, 0.5]
    np.testing.assert_allclose(jax.jit(fast_log)(x), np.log(x), rtol=5e-16)
    special = jax.jit(fast_log)(np.array([0, -1, np.inf, np.nan]))
    np.testing.assert_array_equal(special, [-np.inf, np.nan, np.inf, np.nan])


def test_fast_log1p_keeps_the_digits_of_small_numbers():
    x = np.r_[0, np.geomspace(1e-30, 1e30, 5000), -np.geomspace(1e-30, 0.99, 5000)]
    np.testing.assert_allclose(jax.jit(fast_log1p)(x), np.log1p(x), rtol=1e-13)


def test_half_a_step_of_log_gamma_keeps_its_digits_for_large_arguments():
    x = np.geomspace(1e-3, 1e15, 200)
    with mp.workdps(50):
        exact = [float(mp.log(mp.rf(v, 0.5) / mp.sqrt(v))) for v in x]
    np.testing.assert_allclose(jax.jit(log_gamma_half_step)(x), exact, rtol=0, atol=2e-14)


def test_log_gamma_matches_scipy():
    x = np.exp(np.linspace(-30, 30, 2000))
    np.testing.assert_allclose(jax.jit(log_gamma)(x), gammaln(x), rtol=1e-13, atol=3e-14)


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (exprel, lambda x: mp.hyp1f1(1, 2, x)),
        (exprel2, lambda x: mp.hyp1f1(1, 3, x) / 2),
        (logrel, lambda x: mp.hyp2f1(1, 1, 2, -x)),
    ],
)
def test_ratios_and_their_slopes_through_zero(function, exact):
    x = np.r_[0, np.geomspace(1e-12, 0.9, 40), -np.geomspace(1e-12, 0.9, 40)]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(x)
    np.testing.assert_allclose(values, [float(exact(v)) for v in x], rtol=1e-14)
    np.testing.assert_allclose(slopes, [float(mp.diff(exact, v)) for v in x], rtol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_small_matrices_match_lapack(size):
    roots = np.random.default_rng(size).normal(size=(6, size, size + 2))
    matrices = roots @ roots.swapaxes(1, 2) * 1e-8

    def everything(a):
        return *sm.invert(a), sm.cholesky(a), sm.sandwich(sm.Diagonal(sm.diagonal(a)), a)

    results = jax.jit(everything)(np.moveaxis(matrices, 0, -1))
    scales = np.einsum("tii->ti", matrices)
    expected = (
        np.linalg.inv(matrices),
        np.linalg.slogdet(matrices)[1],
        np.linalg.cholesky(matrices),
        scales[:, :, None] * matrices * scales[:, None],
    )
    for result, wanted in zip(results, expected, strict=True):
        np.testing.assert_allclose(np.moveaxis(result, -1, 0), wanted, rtol=1e-10)
