"""The maximal Gaussian model, against ODE solvers and dense normal densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jaxterm as jt
from jaxterm.models.families.stable_matrices import from_stable, to_stable
from jaxterm.models.priors.space import ParameterSpace
from jaxterm.models.processes.riccati import solve_riccati

MATURITIES = np.array([0.25, 1.0, 3.0, 10.0, 30.0])
THREE = {
    "kappa": [[0.9, -0.7, 0.1], [0.2, 0.3, -0.3], [0.0, -0.1, 0.3]],
    "theta": [0.03, 0.035, 0.045],
    "sigma": [0.009, 0.01, 0.008],
    "correlation": [0.9, 0.7, 0.85],
    "drift_q": 0.001,
    "noise": 5e-4,
}
SPEEDS = {
    "distinct": [0.03, 0.4, 1.2],
    "equal": [0.02, 0.5, 0.5],
    "all equal": [0.3, 0.3, 0.3],
    "complex": [0.02, 0.5 - 0.2j, 0.5 + 0.2j],
    "zero": [0.0, 0.4, 1.2],
    "explosive": [-0.03, 0.4, 8.0],
}
SURVEYS = [jt.Survey("ahead", "3M", "1Y"), jt.Survey("average", "1Y", "2Y", "5Y")]


@jax.jit
def both_loadings(params):
    """The model's own and the Riccati solver's, each with its derivatives in every parameter."""
    model = jt.Gaussian()

    def own(params):
        return jnp.column_stack(model.loadings(params, MATURITIES))

    def solved(params):
        process = model.diffusion(params, "pricing")
        intercept, slope = solve_riccati(process.coefficients(0), process.weights, MATURITIES)[:2]
        return jnp.c_[process.shift + intercept, slope.T]

    direction = jax.tree.map(lambda x: x * 0.5 + 0.001, params)
    return [jax.jvp(function, (params,), (direction,)) for function in (own, solved)]


@pytest.mark.parametrize("name", SPEEDS)
def test_prices_and_gradients_match_the_riccati_solver(name):
    model = jt.Gaussian()
    params = model.params(**THREE, kappa_q=SPEEDS[name])
    (own, own_change), (solved, solved_change) = both_loadings(params)
    np.testing.assert_allclose(own, solved, atol=2e-8)
    np.testing.assert_allclose(own_change, solved_change, atol=2e-7)
    # The state is the yields at the anchors.
    np.testing.assert_allclose(own[1:4], np.eye(4)[1:], atol=1e-10)
    np.testing.assert_allclose(model.pricing_speeds(params).real, np.real(SPEEDS[name]), atol=1e-4)


def test_nelson_siegel_has_its_loadings_and_the_published_convexity():
    model = jt.Gaussian(nelson_siegel=True)
    params = model.params(
        kappa=0.5, theta=0.0, sigma=[0.005, 0.011, 0.026], correlation=0.0, decay=0.6, noise=1e-3
    )
    intercept, slope = jax.jit(lambda p: model.loadings(p, MATURITIES))(params)
    x = 0.6 * MATURITIES
    fall = (1 - np.exp(-x)) / x
    np.testing.assert_allclose(slope, np.c_[np.ones(5), fall, fall - np.exp(-x)], atol=1e-9)
    assert intercept[3] == pytest.approx(-0.00105759081801, abs=1e-12)


@jax.jit
def stable_and_back(x):
    matrix, log_jacobian = to_stable(x, 0.5)
    changes = [
        to_stable(x + 1e-6 * step, 0.5)[0]
        for step in np.kron(np.eye(x.size), [[1], [-1]]).reshape(-1, *x.shape)
    ]
    differences = (jnp.array(changes[::2]) - jnp.array(changes[1::2])).reshape(x.size, -1).T / 2e-6
    jacobian = jax.jacrev(lambda x: to_stable(x, 0.5)[0])(x).reshape(x.size, -1)
    return (
        matrix,
        log_jacobian,
        jacobian,
        differences,
        *(from_stable(s * matrix, 0.5) for s in (1, -1)),
    )


@pytest.mark.parametrize("size", [1, 3])
def test_every_point_is_a_stable_matrix_with_the_stated_jacobian(size):
    for x in np.random.default_rng(0).normal(size=(20, size, size)):
        matrix, log_jacobian, jacobian, differences, back, unstable = stable_and_back(x)
        assert np.linalg.eigvals(matrix).real.min() > 0
        assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-7)
        np.testing.assert_allclose(jacobian, differences, atol=1e-6)
        np.testing.assert_allclose(back, x, atol=1e-6)
        assert np.isnan(unstable).any()


def small(**options):
    """Two priced factors; its parameters; and eight dates."""
    model, extra = jt.Gaussian(2, **options), len(options.get("macro", ()))
    size = 2 + extra
    values = {
        "kappa": np.array([[0.9, -0.6, -0.2], [0.1, 0.2, -0.1], [0.1, 0.0, 0.7]])[:size, :size],
        "theta": [0.03, 0.045, 0.02][:size],
        "sigma": [0.009, 0.008, 0.012][:size],
        "correlation": [0.7, 0.2, 0.1][: 1 + 2 * extra],
        "kappa_q": [0.3 - 0.1j, 0.3 + 0.1j],
        "drift_q": 0.005,
        "noise": 1e-3,
    }
    values |= {"persistence": 0.8} if "errors" in options else {}
    values |= {"survey_noise": [2e-3, 3e-3]} if "surveys" in options else {}
    params = model.params(**values)
    return model, params, jt.simulate(model, params, MATURITIES[:4], 8, 0.25, key=0).panel


def dense_law(model, params, panel):
    """The mean and covariance of each date's yields and then its series, from SciPy's pieces."""
    kappa, theta, size = np.asarray(params.kappa), np.asarray(params.theta), model.factors
    shocks = np.eye(size)
    shocks[np.triu_indices(size, 1)] = params.correlation
    shocks = (shocks + shocks.T - np.eye(size)) * np.outer(params.sigma, params.sigma)
    stationary = linalg.solve_continuous_lyapunov(kappa, shocks)
    rates = np.r_[panel.maturities, [survey.rate for survey in model.surveys]]
    intercept, slope = map(np.array, jax.jit(lambda p: model.loadings(p, rates))(params))
    mean, count = intercept + slope @ theta, len(panel.maturities)
    for row, survey in enumerate(model.surveys, count):
        later = survey.horizon, survey.horizon + max(survey.span, 1e-9)
        decay = integrate.quad_vec(lambda t: linalg.expm(-kappa * t), *later)[0]
        slope[row] = slope[row] @ decay / (later[1] - later[0])
    mean, slope = np.r_[mean, theta[2:]], np.r_[slope, np.eye(size)[2:]]
    noise = np.r_[
        [params.noise] * count, params.values.get("survey_noise", []), [1e-5] * (size - 2)
    ]
    carried = params.values.get("persistence", 0.0) * (np.arange(len(noise)) < count)

    def block(later, earlier):
        if later < earlier:
            return block(earlier, later).T
        years = (later - earlier) * panel.dt
        lasting = np.diag(noise**2 * carried ** (12 * years))
        return slope @ linalg.expm(-kappa * years) @ stationary @ slope.T + lasting

    dates = range(len(panel.yields))
    return np.tile(mean, len(dates)), np.block([[block(i, j) for j in dates] for i in dates])


@jax.jit
def collapsed_loglik(target, params):
    position = target.unconstrain(params)
    return target.log_density(position) - target.space.evaluate(position)[1]


@pytest.mark.parametrize(
    "options",
    [{}, {"errors": "persistent"}, {"errors": "persistent", "surveys": SURVEYS, "macro": ["gdp"]}],
    ids=["plain", "persistent", "with series"],
)
def test_the_filter_and_the_target_give_the_dense_normal_density(options):
    model, params, panel = small(**options)
    series = {name: np.array(x) for name, x in panel.series.items()}
    for start, values in enumerate(series.values()):
        values[start::3] = np.nan
    panel = jt.Panel(panel.yields, panel.maturities, panel.dt, series=series)
    values = np.column_stack([panel.yields, *(series[x] for x in model.series_in(panel))]).ravel()
    (mean, covariance), seen = dense_law(model, params, panel), ~np.isnan(values)
    root = np.linalg.cholesky(covariance[seen][:, seen])
    surprises = linalg.solve_triangular(root, (values - mean)[seen], lower=True)
    exact = stats.norm.logpdf(surprises).sum() - np.log(np.diag(root)).sum()
    assert surprises.std() < 1.5, "the simulation has another law"
    assert jt.loglik(model, params, panel) == pytest.approx(exact, abs=1e-6)
    assert collapsed_loglik(jt.Target(model, panel), params) == pytest.approx(exact, abs=1e-6)


@pytest.mark.slow
def test_surveys_serve_the_exact_filters_of_cir():
    model = jt.CIR(surveys=SURVEYS)
    values = {"kappa": 0.6, "theta": 0.05, "sigma": 0.08, "kappa_q": 0.4, "noise": 1.5e-3}
    params = model.params(**values, survey_noise=[1e-3, 2e-3])
    panel = jt.simulate(model, params, [0.5, 5], 1, 0.5, key=0).panel
    grid = np.linspace(1e-6, 0.25, 20_001)
    (short, year), (short_slope, year_slope) = model.loadings(params, jnp.array([0.25, 1.0]))
    average = (np.exp(-0.6 * 2) - np.exp(-0.6 * 7)) / (0.6 * 5)
    ahead = short + short_slope * (0.05 + np.exp(-0.6) * (grid - 0.05))
    later = year + year_slope * (0.05 + average * (grid - 0.05))
    density = stats.gamma.pdf(grid, 2 * 0.03 / 0.08**2, scale=0.08**2 / 1.2)
    density *= stats.norm.pdf(
        panel.yields, model.yields(params, grid[:, None], [0.5, 5]), 1.5e-3
    ).prod(1)
    density *= stats.norm.pdf(panel.series["ahead"], ahead, 1e-3)
    density *= stats.norm.pdf(panel.series["average"], later, 2e-3)
    exact = np.log(integrate.trapezoid(density, grid))
    assert jt.loglik(model, params, panel) == pytest.approx(exact, abs=1e-3)
    assert jt.loglik(model, params, panel, key=0, particles=500) == pytest.approx(exact, abs=0.02)


def test_with_no_price_of_risk_the_measures_agree_and_a_floor_bounds_the_speeds():
    model = jt.Gaussian(2, fixed={"risk_slope": 0.0, "risk_level": 0.0})
    free = {"sigma": 0.01, "correlation": 0.6, "kappa_q": [0.1, 0.9], "drift_q": 0.004}
    params = model.params(**free, noise=1e-3)
    physical, pricing = (model.diffusion(params, x) for x in ("physical", "pricing"))
    np.testing.assert_allclose(physical.drift, pricing.drift, atol=1e-12)
    np.testing.assert_allclose(physical.speed_matrix(), pricing.speed_matrix(), atol=1e-10)

    space = ParameterSpace(jt.Gaussian(2), 4, {"joint": jt.priors.Shrinkage(0.98, 1 / 12)})
    points = 0.3 + 0.5 * np.random.default_rng(0).normal(size=(50, space.size))
    kappa = jax.jit(jax.vmap(lambda x: space.constrain(x).kappa))(points)
    assert np.linalg.eigvals(kappa).real.min() > -12 * np.log(0.98)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jt.Gaussian(7), "one to six"),
        (lambda: jt.Gaussian(2, nelson_siegel=True), "three"),
        (lambda: jt.Gaussian(1, macro="gdp", noise=[None, 0]), "every maturity needs an error"),
        (lambda: jt.Gaussian(1, macro="ahead", surveys=SURVEYS), "'ahead' is listed twice"),
        (lambda: jt.CIR(surveys=["BILL10"]), "jt.Survey"),
        (lambda: jt.Survey("BILL10", "3M"), "horizon or a span"),
        (lambda: jt.Survey("BILL10", "soon", 1), "BILL10"),
        (lambda: jt.Observed(jt.Gaussian()), "Vasicek"),
        (lambda: jt.Gaussian().params(**THREE, kappa_q=[0.1, 0.5j, 1]), "conjugate pairs"),
        (lambda: jt.Gaussian().params(**THREE | {"kappa": -1.0}, kappa_q=0.3), "must be positive"),
    ],
)
def test_misuse_names_the_remedy(call, words):
    with pytest.raises(jt.InputError, match=words):
        call()
