import jax.flatten_util
import numpy as np
import pytest
from scipy import special

import jaxterm as jt
from jaxterm.filters.grid import jacobi_rule
from tests.filters.cases import (
    MATURITIES,
    ONE,
    brute_force,
    case,
    one_factor_quadrature,
    quick_jit,
    ragged_panel,
)
from tests.reference import reference_case

likelihood = quick_jit(jt.likelihood, long_running=True)


@pytest.mark.parametrize(
    "name",
    [
        "A, one factor",
        pytest.param("A, two factors", marks=pytest.mark.slow),
        "A, two factors, a trap",
        pytest.param("Fed curve 1990-2021, two factors", marks=pytest.mark.validate),
        pytest.param("A, three factors", marks=pytest.mark.validate),
        pytest.param("A, three factors, a trap", marks=pytest.mark.validate),
    ],
)
def test_reference_likelihoods_on_real_panels(name):
    record, model, panel = reference_case(name)
    result = likelihood(model, model.params(**record["params"]), panel)
    assert (result.method, result.status) == ("quadrature", "ok")
    assert result.value == pytest.approx(record["loglik"], abs=record["loglik_tolerance"])


def test_value_and_gradient_match_brute_force_with_gaps_and_negative_q():
    values, _, params, panel, truth = case(1)
    assert truth.moments(truth.smoothed)[0].min() < values["noise"] / 4
    (value, result), gradient = one_factor_quadrature(params, panel)
    assert value == pytest.approx(truth.loglik, abs=1e-7)
    assert result.error < 1e-4
    for name, x in values.items():
        up, down = (
            brute_force(values | {name: np.multiply(x, 1 + h)}, panel) for h in (1e-5, -1e-5)
        )
        by_log = (up.loglik - down.loglik) / 2e-5
        assert gradient.values[name] * np.array(x) == pytest.approx(by_log, abs=1e-4), name


@pytest.mark.parametrize("seed", range(8))
def test_the_error_estimate_covers_the_error_at_random_parameters(seed):
    rng = np.random.default_rng(seed)
    shape, sigma = np.exp(rng.uniform(np.log([0.02, 0.1]), np.log([4, 0.15])))
    values = ONE | {"kappa": [2.0], "theta": [shape * sigma**2 / 4], "sigma": [sigma]}
    values["noise"] = rng.uniform(2e-3, 4e-3)
    panel = ragged_panel(values, 60, seed)
    (value, result), gradient = one_factor_quadrature(jt.CIR().params(**values), panel)
    assert result.status == "ok"
    assert abs(value - brute_force(values, panel).loglik) < result.error + 1e-6
    assert np.isfinite(jax.flatten_util.ravel_pytree(gradient)[0]).all()


@pytest.mark.parametrize(
    "change",
    [
        {"noise": 1e-6},
        {"sigma": [0.005]},
        {"theta": [0.5]},
        {"theta": [1e-12]},
        {"sigma": [5.0]},
    ],
    ids=str,
)
def test_parameters_that_fit_very_badly_still_give_a_finite_value_and_gradient(change):
    values, model, _, panel, truth = case(1)
    (value, result), gradient = one_factor_quadrature(model.params(**values | change), panel)
    assert result.status == "ok"
    assert value < truth.loglik - 10
    assert np.isfinite(jax.flatten_util.ravel_pytree(gradient)[0]).all()


def test_a_missing_date_is_the_same_as_a_longer_step():
    _, _, params, panel, _ = case(1)
    yields, steps = np.array(panel.yields), np.array(panel.dt)
    # Date 9 is missing. Drop it, and add an empty date at the end to keep the shapes.
    yields = np.vstack([np.delete(yields, 9, 0), np.full(4, np.nan)])
    steps = np.r_[steps[:8], steps[8] + steps[9], steps[10:], 0.1]
    moved = jt.Panel(yields, MATURITIES, steps)
    values = [one_factor_quadrature(params, data)[0][0] for data in (panel, moved)]
    assert values[0] == pytest.approx(values[1], abs=1e-7)


def test_the_jacobi_rule_is_exact_for_polynomials_even_at_a_tiny_shape():
    rule = quick_jit(lambda shape: jacobi_rule(shape, 12))
    for shape in (1e-14, 0.01, 1.0, 3.5):
        log_nodes, log_weights = rule(shape)
        powers = np.arange(24)
        moments = special.logsumexp(log_weights + powers[:, None] * log_nodes, axis=1)
        np.testing.assert_allclose(moments, -np.log(shape + powers), atol=1e-8)
