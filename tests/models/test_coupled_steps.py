"""Steps that have no closed form, against Fourier inversion and against their transform."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxterm as jt
from jaxterm.results.cautions import inexact_steps
from tests.marks import slow_but
from tests.models import affine_reference as reference
from tests.models import designs
from tests.models.designs import log_density
from tests.shared_data import FOLDER

STRONG = {"kappa": [1.0, 0.3], "theta": 0.02, "theta_gaussian": 0.0, "coupling": -0.5}
STRONG |= {"sigma": [0.25, 0.001], "beta": 8000.0}
FAMILIES = {"A1(2)": (1, 2), "A2(2)": (2, 2), "A1(3)": (1, 3), "A2(3)": (2, 3)}


def observed(roots, factors, transition="exact"):
    return jt.Observed(jt.Affine(roots, factors, transition=transition), conditional=True)


@jax.jit
def draws(model, params, before, dt):
    state = jt.State.from_level(before, model.square_root_factors)
    return model.draw_transition(jax.random.key(0), params, state, dt).level


def random_case(rng, roots, factors):
    """A model with strong stochastic volatility, its parameters, and a state."""

    def spread(low, high, *shape):
        return np.exp(rng.uniform(np.log(low), np.log(high), shape))

    model, gaussian = observed(roots, factors), factors - roots
    shapes = {p.name: p.shape for p in model.parameters()}
    kappa, theta = spread(0.8, 3, factors), spread(0.015, 0.03, roots)
    sigma = np.sqrt(kappa[:roots] * theta / spread(0.6, 6, roots))
    values = {"kappa": kappa, "theta": theta, "sigma": np.r_[sigma, spread(1e-3, 5e-3, gaussian)]}
    values |= {"theta_gaussian": np.zeros(gaussian), "feed": spread(0.05, 0.3, 2)}
    values |= {"beta": spread(100, 1e4, gaussian, roots), "correlation": rng.uniform(-0.7, 0.7)}
    values |= {"coupling": rng.normal(size=shapes.get("coupling"))}
    given = {n: x for n, x in values.items() if n in shapes or (n, gaussian) == ("correlation", 2)}
    return model, model.params(**given), np.r_[spread(1e-4, 0.05, roots), np.zeros(gaussian)]


def in_numpy(model, params):
    drift, speeds, covariance, slopes = designs.matrices(model, params, "physical")
    return reference.Process(drift, speeds, covariance, slopes[: model.square_root_factors])


def test_the_reference_values():
    path = FOLDER.parent / "reference" / "affine_steps.json"
    if not path.exists():
        pytest.skip("reference/affine_steps.json is absent; it belongs beside JAXTERM_DATA")
    model = observed(1, 2)
    for case in json.loads(path.read_text())["cases"]:
        points = np.array(case["start"]), np.array(case["ends"])
        found = log_density(model, model.params(**case["params"]), *points, 1 / 12)
        np.testing.assert_allclose(found, case["log_density"], atol=0.003)


@pytest.mark.parametrize("family", slow_but(FAMILIES, "A1(2)", "A2(2)"))
def test_densities_are_those_of_fourier_inversion_in_the_tails_too(family):
    rng, (roots, factors) = np.random.default_rng(0), FAMILIES[family]
    for dt in (1 / 52, 1 / 12, 1 / 12, 1 / 12, 1 / 4):
        model, params, start = random_case(rng, roots, factors)
        ends = np.asarray(draws(model, params, np.tile(start, (500, 1)), dt))
        ends = ends[[0, np.abs(stats.zscore(ends)).sum(1).argmax()]]
        grid = (50, 60) if factors == 2 else (30, 24)
        wanted = [reference.log_density(in_numpy(model, params), start, x, dt, *grid) for x in ends]
        np.testing.assert_allclose(log_density(model, params, start, ends, dt), wanted, atol=0.02)


@pytest.mark.parametrize("family", slow_but(FAMILIES, "A1(2)"))
def test_draws_have_the_true_transform(family):
    rng, dt = np.random.default_rng(1), 0.25
    model, params, start = random_case(rng, *FAMILIES[family])
    ends = np.asarray(draws(model, params, np.tile(start, (100_000, 1)), dt))
    waves = rng.normal(size=(len(start), 12)) / ends.std(0)[:, None]
    wanted = np.exp(reference.cumulant(in_numpy(model, params), start, dt, 1j * waves, 100))
    gaps = np.exp(1j * ends @ waves) - wanted
    assert np.all(np.abs(gaps.mean(0)) < 3.5 * gaps.std(0) / np.sqrt(len(ends)))


def test_moment_matching_is_far_off_there():
    start, end = np.array([2e-5, 0.0]), np.array([[2e-3, 4e-3]])
    exact, matched = (
        log_density(model, model.params(**STRONG), start, end, 1 / 12)
        for model in (observed(1, 2), observed(1, 2, "moment-matched"))
    )
    assert exact - matched > 1


@pytest.mark.parametrize("family", slow_but(["A1(2)", "A2(3)"], "A1(2)"))
def test_a_factor_below_the_smallest_float_has_a_density_and_a_gradient(family):
    model, params, start = random_case(np.random.default_rng(2), *FAMILIES[family])
    roots = model.square_root_factors

    def density(params, logs):
        level = jax.numpy.r_[jax.numpy.exp(logs), start[roots:]]
        return model.transition_logpdf(params, *[jt.State(level, logs)] * 2, 1 / 12)

    value, gradient = jax.jit(jax.value_and_grad(density, (0, 1)))(params, np.full(roots, -900.0))
    assert np.isfinite(value) and all(np.isfinite(x).all() for x in jax.tree.leaves(gradient))
    np.testing.assert_allclose(gradient[1], model.boundary_shape(params), rtol=0.01)


@pytest.mark.parametrize(("dt", "is_accurate"), [(1 / 12, True), (3.0, False)])
def test_a_likelihood_states_the_error_of_its_steps(dt, is_accurate):
    model = observed(1, 2)
    params = model.params(**STRONG | {"kappa": [2.0, 3.0], "sigma": [0.15, 1e-4], "coupling": -3.0})
    drawn = jt.simulate(model, params, [1, 2], 12, dt, key=0)
    steps = zip(np.array(drawn.states[:-1]), np.array(drawn.states[1:]), strict=True)
    wanted = sum(reference.log_density(in_numpy(model, params), *x, dt, 40, 200) for x in steps)
    found = jt.likelihood(model, params, drawn.panel, tolerance=0.02)
    assert found.ok == is_accurate and found.error > 0
    assert abs(found.value - wanted) < 2 * found.error + 0.002


def test_a_fit_cautions_against_steps_that_are_too_long():
    model = observed(1, 2)
    params = model.params(**STRONG | {"kappa": [8.0, 9.0], "sigma": [0.15, 1e-4], "coupling": -9.0})
    for dt, count in ((1 / 52, 0), (5.0, 1)):
        drawn = jt.simulate(model, params, [1, 2], 12, dt, key=0)
        assert len(list(inexact_steps(model, drawn.panel, params, drawn.states))) == count


class Own(jt.DiffusionModel):
    """Three square-root factors in a chain of feeds, of which the last moves a variance."""

    def parameters(self, named=()):
        return (jt.Parameter("feed", (), jt.priors.LogNormal(-1, 1), low=0),)

    def diffusion(self, params, measure):
        return jt.Diffusion(
            [0.02, 0.01, 0.01, 0.0],
            [1.0, 0.5, 2.0, 0.3],
            [0.15, 0.1, 0.2, 0.002],
            coupling={(1, 0): -params.feed, (2, 1): -params.feed},
            beta={(3, 2): 2000.0},
        )


@pytest.mark.slow
def test_a_users_diffusion_has_the_true_density_on_uneven_steps_that_broadcast():
    model, start = Own(4, 3), np.array([0.02, 0.03, 0.01, 0.0])
    params, dt = model.params(feed=0.5, noise=1e-3), np.array([1 / 52, 1 / 12])
    ends = np.asarray(draws(model, params, np.tile(start, (2, 1)), dt))
    found = log_density(model, params, np.array([start, 1.1 * start])[:, None], ends, dt)
    wanted = [
        reference.log_density(in_numpy(model, params), start, end, step, 18, 12)
        for end, step in zip(ends, dt, strict=True)
    ]
    assert found.shape == (2, 2) and np.isfinite(found).all()
    np.testing.assert_allclose(found[0], wanted, atol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxterm.JaxtermWarning")
def test_smoothing_and_forecasts_of_coupled_factors_have_the_true_moments():
    model, params = designs.TWO_ROOTS, designs.two_root_params()
    drawn = jt.simulate(model, params, [0.25, 1, 3, 10], 6, [1 / 12, 1 / 12, 0.25, 1 / 52, 1 / 12])
    smoothed = jt.smooth(model, params, drawn.panel, particles=200)
    assert np.all(np.abs(smoothed.mean - drawn.states) < 4 * smoothed.sd)
    fit = jt.at(model, params, drawn.panel)
    rates = fit.scenarios("6M", paths=1000).short_rate[:, -1]
    wanted = np.ravel(fit.expected_short_rate("6M").mean)[-1]
    assert abs(rates.mean() - wanted) < 5 * stats.sem(rates)
