import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import jaxterm as jt
from jaxterm.filters.choice import choose_method
from jaxterm.filters.loglik import Likelihood, refined
from jaxterm.filters.methods import Quadrature
from tests.filters.cases import (
    case,
    one_factor_quadrature,
    quick_compiling,  # noqa: F401
    quick_jit,
    ragged_panel,
)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (jt.CIR(3), "quadrature"),
        (jt.CIR(4), "particle"),
        (jt.Vasicek(2), "kalman"),
        (jt.Affine(1, 2), "particle"),
        (jt.CIR(1, noise=[None, 0, 0, 0]), "inversion"),
    ],
)
def test_the_default_method_is_the_exact_one(model, name):
    assert choose_method(model, None).name == name


@pytest.mark.parametrize(
    ("model", "method", "remedy"),
    [
        (jt.CIR(4), "quadrature", "particle"),
        (jt.Vasicek(2, correlated=True), "quadrature", "kalman"),
        (jt.CIR(1, noise=[None, 0, 0, 0]), "particle", "inversion"),
        (jt.CIR(1), "inversion", "quadrature"),
    ],
)
def test_a_method_that_cannot_serve_names_one_that_can(model, method, remedy):
    with pytest.raises(jt.InputError, match=f'use method="{remedy}"'):
        choose_method(model, method)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "simpson"}, "'quadrature'"),
        ({"method": "particle", "key": None}, "key"),
        ({"particles": 10, "key": "zero"}, "key must be"),
        ({"particles": 1, "key": 0}, "particles must be"),
        ({"proposal": "best", "key": 0}, "'lookahead'"),
        ({"threshold": 50, "key": 0}, "threshold is 50"),
        ({"method": "quadrature", "particles": 10}, 'option of method="particle"'),
        ({"nodes": 3}, "nodes must be"),
        ({"nodes": 10**4}, "at most"),
        ({"tolerance": -1.0}, "tolerance is -1"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(jt.InputError, match=words):
        jt.loglik(*case(1)[1:4], **options)


def test_invalid_parameters_are_refused():
    _, model, params, panel, _ = case(1)
    with pytest.raises(jt.InputError, match="sigma"):
        jt.loglik(model, params.replace(sigma=[-0.1]), panel)


@pytest.mark.usefixtures("quick_compiling")
def test_a_poor_value_is_never_silent():
    _, model, params, panel, truth = case(1)
    with pytest.warns(jt.ApproximationWarning, match="Raise nodes="):
        value = jt.loglik(model, params, panel, nodes=8)
    result = jt.likelihood(model, params, panel, nodes=8)
    assert result.status == "inaccurate"
    assert 1e-3 < abs(value - truth.loglik) < result.error


# On two cores this also hangs if `runtime.reserve_threads` stops working.
def test_under_jit_and_vmap_a_poor_member_is_nan_and_the_others_are_right():
    values, model, params, panel, truth = case(1)
    # Thirty dates without yields need a finer grid than this one.
    yields = np.array(ragged_panel(values, 60, seed=1).yields)
    yields[20:50] = np.nan
    members = [
        (params, panel),
        (params.replace(kappa=[0.1]), jt.Panel(yields, panel.maturities, panel.dt / 30)),
    ]
    batch = jax.tree.map(lambda *x: np.stack(x), *members)
    found = quick_jit(jax.vmap(lambda *member: jt.loglik(model, *member, nodes=24)))(*batch)
    assert found[0] == pytest.approx(truth.loglik, abs=0.01)
    assert np.isnan(found[1])


def test_the_grid_is_refined_until_it_is_fine_enough():
    def compute(method):
        return Likelihood(0.0, 2.0 ** (40 - method.nodes / 2), 0, None, None, "quadrature")

    assert refined(compute, jt.CIR(), Quadrature(48), 0.1)[0].nodes == 108
    assert refined(compute, jt.CIR(), Quadrature(100), 0.1)[0].nodes == 100
    assert refined(compute, jt.CIR(3), Quadrature(100), 1e-30)[0].nodes == 128


def test_an_observed_short_rate_has_the_likelihood_of_its_transitions():
    model, rates = jt.Observed(jt.CIR(), conditional=True), np.array([0.03, 0.035, 0.028, 0.031])
    params, panel = model.params(kappa=0.5, theta=0.04, sigma=0.1), jt.Panel(rates, [0.0], 0.25)
    found = quick_jit(lambda params: jt.smooth(model, params, panel))(params)
    rate = 4 * 0.5 / (0.1**2 * -np.expm1(-0.125))
    steps = stats.ncx2.logpdf(rates[1:], 8, rate * np.exp(-0.125) * rates[:-1], scale=1 / rate)
    assert found.likelihood.value == pytest.approx(steps.sum(), abs=1e-9)
    np.testing.assert_allclose(found.mean[:, 0], rates)


@pytest.mark.validate
@pytest.mark.parametrize("method", ["quadrature", "particle"])
def test_the_hessian_matches_differences_of_the_gradient(method):
    _, model, params, panel, _ = case(1)
    point, unravel = ravel_pytree(params)

    def slope(x):
        return ravel_pytree(one_factor_quadrature(unravel(point * (1 + x)), panel)[1])[0] * point

    expected = np.array([slope(h) - slope(-h) for h in 1e-4 * np.eye(5)]) / 2e-4
    hessian = quick_jit(
        jax.hessian(
            lambda x, key: jt.loglik(model, unravel(point * (1 + x)), panel, method, key=key)
        )
    )
    count = 1 if method == "quadrature" else 30
    found = np.array([hessian(np.zeros(5), jax.random.key(k)) for k in range(count)])
    scale = np.sqrt(np.abs(np.outer(np.diag(expected), np.diag(expected))))
    error = found.std(0) / np.sqrt(count)
    assert np.all(error < 0.05 * scale)
    assert np.all(np.abs(found.mean(0) - expected) < 4 * error + 1e-4 * scale)
