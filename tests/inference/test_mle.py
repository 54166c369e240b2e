import functools

import numpy as np
import pytest
from scipy import optimize

import jaxterm as jt
from tests.filters.cases import (
    MATURITIES,
    case,
    dense_normal,
    one_factor_quadrature,
    quick_compiling,  # noqa: F401
)

NAMES = ("kappa", "theta", "sigma", "kappa_q", "noise")


@functools.cache
def exact_fit():
    return jt.mle(case(1).model, case(1).panel, key=0)


def flat(params, names=NAMES):
    return np.array([np.ravel(params.values[name])[0] for name in names])


@pytest.mark.slow
def test_the_quadrature_estimate_is_a_maximum_with_the_hessians_standard_errors():
    _, model, _, panel, truth = case(1)
    estimate = exact_fit()
    best, se = flat(estimate.params), flat(estimate.se)

    def evaluate(point):
        return one_factor_quadrature(model.params(**dict(zip(NAMES, point, strict=True))), panel)

    assert (estimate.status, estimate.method) == ("converged", "quadrature")
    assert list(estimate.summary()) == ["estimate", "se"]
    assert estimate.loglik == pytest.approx(evaluate(best)[0][0], abs=1e-6)
    assert estimate.loglik > truth.loglik
    assert np.abs(flat(evaluate(best)[1]) * se).max() < 0.02
    steps = np.diag(1e-3 * se)
    hessian = np.array([flat(evaluate(best + h)[1]) - flat(evaluate(best - h)[1]) for h in steps])
    covariance = np.linalg.inv(-hessian / (2e-3 * se[:, None]))
    np.testing.assert_allclose(se, np.sqrt(np.diag(covariance)), rtol=0.01)


@pytest.mark.validate
def test_the_particle_estimate_agrees_with_the_quadratures():
    exact = exact_fit()
    found = jt.mle(exact.model, exact.panel, key=1, particles=300)
    assert (found.status, found.method) == ("converged", "particle")
    assert np.abs((flat(found.params) - flat(exact.params)) / flat(exact.se)).max() < 0.1
    np.testing.assert_allclose(flat(found.se), flat(exact.se), rtol=0.15)


# A Gaussian model compiles quickly, and one large normal density checks it.
VASICEK = jt.Vasicek(fixed={"kappa_q": 0.3, "drift_q": 0.008, "theta": 0.02})
FREE = ("kappa", "sigma", "noise")


def gaussian_panel(shock, seed=0):
    rng = np.random.default_rng(seed)
    level = [0.0]
    for _ in range(39):
        level.append(0.85 * level[-1] + shock * rng.normal())
    params = VASICEK.params(kappa=1.0, sigma=0.01, noise=1e-3)
    curves = VASICEK.yields(params, 0.02 + np.array(level)[:, None], MATURITIES)
    return jt.Panel(curves + 1e-3 * rng.normal(size=curves.shape), MATURITIES, 1 / 12)


def dense_maximum(panel, start, **held):
    names = [name for name in FREE if name not in held]

    def loss(logs):
        params = VASICEK.params(**dict(zip(names, np.exp(logs), strict=True)), **held)
        return -dense_normal(VASICEK, params, panel)[0]

    return -optimize.minimize(loss, np.log(flat(start, names)), method="BFGS", tol=1e-3).fun


@functools.cache
def gaussian_fit():
    return jt.mle(VASICEK, gaussian_panel(0.003))


@pytest.mark.validate
@pytest.mark.usefixtures("quick_compiling")
def test_gradient_and_grid_searches_reach_the_maximum_that_scipy_finds():
    estimate = gaussian_fit()
    start = VASICEK.params(kappa=1.0, sigma=0.02, noise=2e-3)
    grid = jt.mle(VASICEK, estimate.panel, optimizer="grid", start=start)
    best = dense_maximum(estimate.panel, start)
    assert estimate.method == "kalman"
    assert estimate.converged and grid.converged
    assert estimate.loglik == pytest.approx(best, abs=1e-4)
    assert grid.loglik == pytest.approx(best, abs=5e-3)


@pytest.mark.validate
@pytest.mark.usefixtures("quick_compiling")
def test_a_profile_is_the_maximum_over_the_other_parameters():
    estimate = gaussian_fit()
    profile = estimate.profile("sigma", [0.016, 0.007])
    assert profile.converged.all()
    for value, row in profile.iterrows():
        best = dense_maximum(estimate.panel, estimate.params, sigma=value)
        assert row.loglik == pytest.approx(best, abs=2e-3)
        assert row.deviance > 1
    default = estimate.profile("sigma[0]")
    assert default.deviance.iloc[4] == pytest.approx(0, abs=1e-3)
    assert np.all(np.diff(default.deviance, 2) > 0)
    for name, words in (("theta", "is fixed"), ("rho", "choose one of")):
        with pytest.raises(jt.InputError, match=words):
            estimate.profile(name)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiling")
def test_a_maximum_on_the_boundary_is_reported():
    # Yields whose average never moves are best explained by a constant: kappa = sigma = 0.
    panel = gaussian_panel(0.0)
    yields = np.array(panel.yields)
    yields += yields.mean() - yields.mean(1, keepdims=True)
    with pytest.warns(jt.ConvergenceWarning, match=r"boundary.*flat in (kappa|sigma)"):
        estimate = jt.mle(VASICEK, jt.Panel(yields, MATURITIES, 1 / 12))
    assert estimate.status == "boundary"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "kalman"}, "use jt.qml"),
        ({"optimizer": "newton"}, "'grid'"),
        ({"starts": 0}, "starts must be"),
        ({"start": {"kappa": 1.0}}, "model.params"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(jt.InputError, match=words):
        jt.mle(case(1).model, case(1).panel, **options)
