import jax
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.estimators.information import identification
from jaxterm.models.observations import Observations
from jaxterm.models.paths import path_logpdf
from jaxterm.models.priors.space import ParameterSpace
from jaxterm.results.cautions import estimate_cautions, posterior_cautions
from tests.models import designs


def design(dates, maturities, dt):
    return jt.Panel(np.full((dates, len(maturities)), 0.03), maturities, dt)


def test_the_papers_closed_forms_for_a_short_rate():
    """Equation 14 is in nu, theta and sigma^2; the chain rule carries it to kappa and sigma."""
    model, dt = jt.Observed(jt.Vasicek(transition="euler"), conditional=True), designs.WEEK
    errors = []
    for nu in (0.9, 0.99, 0.9999):
        params = model.params(kappa=(1 - nu) / dt, theta=0.03, sigma=0.012)
        found = jt.information(model, params, design(501, [0], dt), "complete")
        variance = 0.012**2 / (2 * params.kappa[0])
        paper = 500 * np.array([variance, (1 - nu) ** 2, dt / (2 * 0.012**2)]) / (0.012**2 * dt)
        expected = np.diag(paper * [dt**2, 1, (2 * 0.012) ** 2])
        np.testing.assert_allclose(found.matrix, expected, rtol=1e-9, atol=1e-7)
        errors.append(found.se[1])
    np.testing.assert_allclose(np.diff(np.log10(errors)), [1, 2])
    assert [list(weights) for _, weights in found.weak_directions] == [["theta[0]"], ["kappa[0]"]]
    assert found.condition_number > 1e4 and "theta[0] (relative se" in repr(found)


def mean_hessian(model, params, maturities, dt, paths, errors):
    """Minus the Hessian of the complete-data log likelihood by autodiff, for each (T, K) path."""
    space = ParameterSpace(model, len(maturities), means=True)

    def loglik(values, path, error):
        intercept, slope = model.loadings(params, maturities)
        yields = intercept + path @ slope.T + params.noise * error
        data, trial = (
            Observations.from_arrays(yields, maturities, dt),
            space.with_free_values(values),
        )
        log_level = jax.numpy.log(path.T[: model.square_root_factors])
        fit = model.measured_log_density(trial, data, path.T).sum()
        return -fit - path_logpdf(model, trial, data, path.T, log_level)

    def batch(paths, errors):
        return jax.vmap(jax.hessian(loglik), (None, 0, 0))(space.free_values(params), paths, errors)

    return np.asarray(jax.jit(batch)(paths, errors))


@pytest.mark.validate
def test_complete_information_is_the_expected_hessian_of_a_gaussian_model():
    """The Hessian is quadratic in the shocks, so plus and minus each axis give its exact mean."""
    model, maturities, dt = jt.Vasicek(2, correlated=True), np.array([0.5, 3, 10]), 0.25
    kappa, theta, sigma = np.array([0.2, 1.1]), np.array([0.03, 0.01]), np.array([0.01, 0.02])
    params = model.params(
        kappa=kappa,
        theta=theta,
        sigma=sigma,
        kappa_q=[0.1, 0.8],
        drift_q=0.002,
        correlation=-0.5,
        noise=1e-3,
    )
    stationary = (
        np.array([[1, -0.5], [-0.5, 1]]) * np.outer(sigma, sigma) / np.add.outer(kappa, kappa)
    )
    lagged = np.exp(-kappa * dt)[:, None] * stationary
    root = np.linalg.cholesky(np.block([[stationary, lagged.T], [lagged, stationary]]))
    shocks = np.sqrt(10) * np.concatenate([np.eye(10), -np.eye(10)])
    paths, errors = (
        theta + (shocks[:, :4] @ root.T).reshape(-1, 2, 2),
        shocks[:, 4:].reshape(-1, 2, 3),
    )
    expected = mean_hessian(model, params, maturities, dt, paths, errors).mean(0)

    found = jt.information(model, params, design(2, maturities, dt), "complete")
    scale = np.sqrt(np.diag(expected))
    np.testing.assert_allclose((found.matrix - expected) / np.outer(scale, scale), 0, atol=1e-10)
    assert found.blocks["noise"][-1, -1] == pytest.approx(2 * 6 / 1e-3**2)


@pytest.mark.validate
def test_complete_information_of_the_papers_design_matches_autodiff():
    model, params, dt = designs.PAPER, designs.paper_params(), designs.WEEK
    keys = jax.random.split(jax.random.key(0), 200)
    paths = jax.vmap(lambda key: jt.simulate(model, params, designs.MATURITIES, 500, dt, key=key))
    errors = np.random.default_rng(0).standard_normal((200, 500, 10))
    hessians = mean_hessian(model, params, designs.MATURITIES, dt, paths(keys).states, errors)
    found = jt.information(model, params, design(500, designs.MATURITIES, dt), "complete").matrix
    scale = np.sqrt(np.outer(np.diag(found), np.diag(found)))
    # The paper's plug-in for E[1 / x] errs by about the square-root factor's squared variation.
    plug_in = 0.025**2 / (2 * 0.7 * 0.015)
    gaps = np.abs(hessians.mean(0) - found) - 4.5 * hessians.std(0) / np.sqrt(200)
    assert np.max(gaps / scale) < 2 * plug_in


@pytest.mark.slow
def test_observed_information_matches_differences_and_says_when_it_is_no_maximum():
    model = jt.Vasicek()
    stated = {"kappa": 0.5, "theta": 0.03, "sigma": 0.004, "kappa_q": 0.3, "drift_q": 0.009}
    values = np.array([*stated.values(), 2e-3])
    yields = 0.03 + 0.002 * np.random.default_rng(0).standard_normal((19, 3))
    yields[4] = yields[9, 0] = np.nan
    panel = jt.Panel(yields, [0.5, 2, 10], 0.25)

    def params_at(values):
        return model.params(**dict(zip([*stated, "noise"], values, strict=True)))

    found = jt.information(model, params_at(values), panel)
    for direction in np.random.default_rng(1).standard_normal((5, 6)) * values:
        points = values + 1e-4 * np.outer([-1, 0, 1], direction)
        curvature = (
            np.diff([float(jt.loglik(model, params_at(x), panel)) for x in points], 2) / 1e-8
        )
        assert direction @ found.matrix @ direction == pytest.approx(-curvature[0], rel=1e-4)
    assert (
        "not a maximum"
        in jt.information(model, params_at(values * [1, 1, 1, 1, 1, 5]), panel).problem
    )


def test_a_singular_matrix_spoils_only_the_parameters_involved():
    matrix = np.array([[4.0, 4, 0], [4, 4, 0], [0, 0, 25]])
    found = jax.device_get(jax.jit(identification)(matrix, np.ones(3)))
    np.testing.assert_allclose(found.se, [np.inf, np.inf, 0.2])
    np.testing.assert_allclose(np.abs(found.directions[0]), [0.5**0.5, 0.5**0.5, 0], atol=1e-12)
    assert found.condition_number == np.inf and not found.indefinite


def test_only_free_levels_of_slow_factors_draw_a_warning():
    panel, random = design(121, [1, 5], 1 / 12), np.random.default_rng(0)
    draws = jt.Params({"kappa": random.gamma(8, np.array([2.0, 0.3]) / 8, (2, 500, 2))})
    (caution,) = posterior_cautions(jt.Vasicek(2), panel, draws)
    assert isinstance(caution, jt.IdentificationWarning)
    assert "theta[1]" in str(caution) and "theta[0]" not in str(caution)
    assert not posterior_cautions(jt.Vasicek(2, fixed={"theta": [None, 0]}), panel, draws)
    assert not posterior_cautions(jt.Vasicek(2), design(121, [1, 5], 1.0), draws)

    estimate = jt.Params({"kappa": np.array([1.0])})
    for se, count in ((0.1, 0), (0.5, 1)):
        errors = jt.Params({"kappa": np.array([se])})
        assert len(estimate_cautions(jt.CIR(), panel, estimate, errors)) == count


def test_a_moment_matched_law_is_stated():
    draws = jt.Params({"kappa": np.full((2, 5, 2), 3.0)})
    model = jt.Affine(1, 2, transition="moment-matched")
    (caution,) = posterior_cautions(model, design(121, [1, 5], 1 / 12), draws)
    assert isinstance(caution, jt.ApproximationWarning) and "moment-matched" in str(caution)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"kind": "expected"}, "kind"), ({"kind": "complete", "method": "kalman"}, "no likelihood")],
)
def test_bad_input(options, words):
    params = jt.Vasicek().params(kappa=0.5, theta=0.03, sigma=0.01, kappa_q=0.3, noise=1e-3)
    with pytest.raises(jt.InputError, match=words):
        jt.information(jt.Vasicek(), params, design(19, [0.5, 2, 10], 0.25), **options)
