import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

from jaxterm.special.draws import draw_log_poisson_gamma
from jaxterm.special.streams import standard_normals

COUNT = 100_000
draw = jax.jit(draw_log_poisson_gamma)


def log_draws(shape, rate):
    return np.asarray(draw(jax.random.key(0), np.full(COUNT, shape), np.full(COUNT, rate)))


@pytest.mark.parametrize("shape", [0.05, 0.5, 3.0, 400.0])
@pytest.mark.parametrize("rate", [0.0, 0.3, 20.0])
def test_draws_follow_the_noncentral_chi_square(shape, rate):
    law = stats.ncx2(2 * shape, 2 * rate) if rate else stats.chi2(2 * shape)
    assert stats.kstest(2 * np.exp(log_draws(shape, rate)), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize("shape", [0.1, 50.0])
@pytest.mark.parametrize("rate", [1e4, 1e6, 1e9])
def test_mean_and_variance_at_huge_poisson_rates(shape, rate):
    z = (np.exp(log_draws(shape, rate)) - shape - rate) / np.sqrt(shape + 2 * rate)
    assert abs(z.mean()) < 4 / np.sqrt(COUNT)
    assert abs(z.var() - 1) < 4 * np.sqrt(2 / COUNT)


def test_draws_below_the_smallest_float_keep_their_law():
    share = np.mean(log_draws(1e-3, 0.5) < -1000)
    exact = np.exp(-0.5 - 1000 * 1e-3 - gammaln(1.001))
    assert abs(share - exact) < 4 * np.sqrt(exact * (1 - exact) / COUNT)


def test_an_invalid_shape_gives_nan_instead_of_looping():
    assert np.isnan(log_draws(np.nan, 1.0)).all()
    assert np.isnan(log_draws(-3.0, 1.0)).all()


def test_standard_normals_from_streams_are_normal_and_uncorrelated():
    drawn = np.asarray(standard_normals(jax.random.key(0), (3, 33_333)))
    assert stats.kstest(drawn.ravel(), "norm").pvalue > 1e-3
    # The two numbers of a pair lie half the array apart.
    pairs = np.stack([drawn.ravel()[:49_999], drawn.ravel()[50_000:]])
    for rows in (drawn, pairs, pairs**2):
        assert np.abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 4.5 / np.sqrt(rows.shape[1])
