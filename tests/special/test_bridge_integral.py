"""The tabulated law of a bridge's area, against mpmath's inversion of its transform."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import special

from jaxterm.special.bridge_integral import Area, Quantiles, exact_quantiles

quantiles_at = jax.jit(lambda area, scores: Quantiles.of(area).at(scores[:, None])[:, 0])


def table(area, scores):
    return np.asarray(quantiles_at(Area(*np.array(area)[:, None]), np.asarray(scores, float)))


def distribution(value, shape, start, end):
    def transform(rate):
        x = mpmath.sqrt(rate)
        log_ratio = mpmath.log(2 * x) - x - mpmath.log(1 - mpmath.exp(-2 * x))
        series = [mpmath.hyp0f1(shape, start * end * y) for y in (mpmath.exp(2 * log_ratio), 1)]
        exponent = shape * log_ratio - (start + end) * (x * mpmath.coth(x) - 1)
        return mpmath.exp(exponent) * series[0] / series[1] / rate

    return float(mpmath.invertlaplace(transform, value, method="talbot"))


@pytest.mark.parametrize("law", [(0.45, 0.005, 0.2), (1.8, 2.0, 0.3), (1.0, 5.0, 5.0), (9, 1, 1)])
def test_quantiles_have_their_probabilities(law):
    area, scores = exact_quantiles(*law)[0], np.array([-2.0, 0.0, 2.0, 4.0])
    found = [distribution(x * area.mean, *law) for x in table(area, scores)]
    np.testing.assert_allclose(special.ndtri(found), scores, atol=0.02)


def test_the_mean_and_variance_are_right_far_beyond_the_fitted_sizes():
    rng, scores = np.random.default_rng(0), np.linspace(-8, 8, 161)
    weights = special.softmax(-(scores**2) / 2)
    for shape, start, end in 10 ** rng.uniform([-0.3, -8, -8], [5, 6, 6], (200, 3)):
        z = 2 * np.sqrt(start * end)
        with mpmath.workdps(40):
            ratio = mpmath.mpf(0)
            for order in shape + np.arange(int(60 + 12 * z**0.5))[::-1]:
                ratio = 1 / (2 * mpmath.mpf(order) / z + ratio)
            count = z / 2 * ratio
            variance = mpmath.mpf(z) ** 2 / 4 - count * (count + shape - 1)
        area = Area(shape, start + end, shape + 2 * float(count), 4 * float(variance))
        errors = (table(area, scores) - 1) / area.variation
        assert abs(weights @ errors) < 0.01 and abs(weights @ errors**2 - 1) < 0.02
