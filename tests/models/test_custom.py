"""Mistakes in a model of one's own are named when it is built or given parameters."""

import numpy as np
import pytest

import jaxterm as jt
from tests.models import designs


def model_with(bounded=1, **changes):
    class Mine(jt.DiffusionModel):
        def parameters(self, named=()):
            return (jt.Parameter("speed", (), jt.priors.Normal(0, 1)),)

        def diffusion(self, params, measure):
            stated = {"drift": [0.01, 0], "kappa": [0.5, params.speed], "sigma": [0.1, 0.01]}
            return jt.Diffusion(**stated | changes)

    return Mine(2, bounded)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sigma": [0.1]}, "each of the model's 2 factors"),
        ({"coupling": {(0, 1): -0.1}}, "lean on a Gaussian"),
        ({"coupling": {(1, 2): 0.1}}, "counted from 0"),
        ({"correlation": {(0, 1): 0.5}}, "Gaussian factors"),
        ({"beta": {(1, 0): np.ones(2)}}, "one number"),
        ({"drift": [0.0, 0.0]}, "drift at zero"),
        ({"beta": {(1, 0): -1.0}}, "beta must not be negative"),
        ({"bounded": 0, "coupling": {(0, 1): 2.0, (1, 0): 2.0}}, "speeds of mean reversion"),
    ],
)
def test_mistakes(changes, words):
    with pytest.raises(jt.InputError, match=words):
        model_with(**changes).params(speed=1.0, noise=1e-3)


def test_weights_rescale_the_factors():
    weighted, state = model_with(weights=[2.0, -3.0]), np.array([0.01, 0.002])
    plain = model_with(drift=[0.02, 0], sigma=[0.1 * np.sqrt(2), 0.03])
    params = plain.params(speed=1.0, noise=1e-3)
    (a, b), (c, d) = (designs.loadings(m, params, designs.MATURITIES) for m in (weighted, plain))
    found, expected = a + np.asarray(b) @ state, c + np.asarray(d) @ (state * [2, -3])
    np.testing.assert_allclose(found, expected, atol=1e-11)
