"""Priors and fixed values, and the vector that estimators see."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxterm as jt
from jaxterm import priors
from jaxterm.models.priors.space import ParameterSpace


def test_default_prior_is_normal_in_the_documented_coordinates():
    space = ParameterSpace(jt.CIR(factors=2), 3)
    vector = np.random.default_rng(0).normal(size=9) - 2

    def documented(vector):
        p = space.constrain(vector)
        logs = jax.numpy.log(jax.numpy.r_[p.kappa, p.kappa * p.theta, p.sigma**2, p.noise**2])
        return jax.numpy.r_[logs, p.kappa_q]

    mean = np.r_[np.log([0.5, 0.5, 0.01, 0.01, 0.01, 0.01, 4e-6]), 0.3, 0.3]
    sd = [1.25, 1.25, 1.5, 1.5, 1.5, 1.5, 3, 1.5, 1.5]
    expected = stats.norm.logpdf(jax.jit(documented)(vector), mean, sd).sum()
    expected += np.linalg.slogdet(jax.jit(jax.jacfwd(documented))(vector))[1]
    assert jax.jit(ParameterSpace.evaluate)(space, vector)[1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (priors.Normal(0.1, 0.3), stats.truncnorm(-1 / 3, np.inf, 0.1, 0.3)),
        (priors.Normal(0.1, 0.3, high=0.5), stats.truncnorm(-1 / 3, 4 / 3, 0.1, 0.3)),
        (priors.LogNormal(-1, 0.5), stats.lognorm(0.5, scale=np.exp(-1))),
        (priors.Gamma(2, 4), stats.gamma(2, scale=0.25)),
        (priors.InverseGamma(3, 2), stats.invgamma(3, scale=2)),
        (priors.Uniform(0.2, 0.7), stats.uniform(0.2, 0.5)),
        (priors.OnSquare(priors.Gamma(1, 0.5)), stats.rayleigh()),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_replaced_prior_has_its_law_in_the_vector_too(prior, law):
    others = {"theta": 0.05, "sigma": 0.1, "kappa_q": 0.1, "noise": 1e-3}
    space = ParameterSpace(jt.CIR(fixed=others), 2, {"kappa": prior})
    grid = np.linspace(-20, 20, 8001)
    params, log_density = jax.jit(jax.vmap(space.evaluate))(grid[:, None])
    density = np.exp(log_density)
    cdf = (np.cumsum(density) - density / 2) * (grid[1] - grid[0])
    np.testing.assert_allclose(cdf, law.cdf(params.kappa[:, 0]), atol=2e-5)
    draws = space.priors["kappa"].draw(jax.random.key(0), (4000,))
    assert stats.kstest(draws, law.cdf).pvalue > 1e-4


def test_fixed_elements_leave_the_vector_and_stop_relabelling():
    model = jt.CIR(factors=2, fixed={"kappa_q": [9.0, None], "theta": 0.03, "noise": 1e-3})
    space = ParameterSpace(model, 3)
    assert space.names == ["kappa[0]", "kappa[1]", "sigma[0]", "sigma[1]", "kappa_q[1]"]
    vector = np.array([0.1, 0.2, -1.0, -2.0, 0.5])
    params, _ = space.in_standard_order(space.constrain(vector))
    np.testing.assert_array_equal(params.kappa_q, [9.0, 0.5])
    np.testing.assert_array_equal(params.theta, [0.03, 0.03])
    np.testing.assert_allclose(space.unconstrain(params), vector)


def test_factors_are_sorted_only_if_their_priors_are_alike():
    model = jt.CIR(factors=2)
    params = model.params(kappa=[1, 2], theta=0.1, sigma=0.1, kappa_q=[0.5, -0.5], noise=1e-3)
    alike = ParameterSpace(model, 3, {"kappa": priors.Gamma(2, 4)})
    unlike = ParameterSpace(model, 3, {"kappa": priors.Gamma([2, 3], 4)})
    np.testing.assert_array_equal(alike.in_standard_order(params)[0].kappa, [2, 1])
    np.testing.assert_array_equal(unlike.in_standard_order(params)[0].kappa, [1, 2])


def test_feller_condition_holds_everywhere_when_asked_for():
    model = jt.CIR(factors=2, feller=True)
    space = ParameterSpace(model, 3)
    vectors = 3 * np.random.default_rng(0).normal(size=(200, space.size))
    shapes = jax.jit(jax.vmap(lambda v: model.boundary_shape(space.constrain(v))))(vectors)
    assert np.all(shapes >= 1)


@pytest.mark.parametrize(
    ("fixed", "prior", "message"),
    [
        ({}, {"kappa": 0.5}, "distribution"),
        ({}, {"kapa": priors.Gamma(1, 1)}, "not a parameter"),
        ({}, {"kappa": priors.Uniform(-1, 1)}, "outside"),
        ({}, {"kappa": priors.Gamma([1, 2, 3], 1)}, "shape"),
        ({"kappa": 1.0}, {"kappa": priors.Gamma(1, 1)}, "fixed"),
        ({"kappa": -1.0}, {}, "kappa"),
        ({"kappa": [1.0, 2.0, 3.0]}, {}, "3 values"),
    ],
)
def test_unusable_priors_and_fixed_values_are_refused(fixed, prior, message):
    with pytest.raises(jt.InputError, match=message):
        ParameterSpace(jt.CIR(factors=2, fixed=fixed), 3, prior)
