"""Moments, densities and draws of every kind of step."""

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jaxterm as jt
from jaxterm.models.processes.dynamics import Coefficients
from jaxterm.models.processes.process import State
from jaxterm.special import small_matrix as sm
from tests.models import designs
from tests.models.designs import CANONICAL, PAPER, TWO_ROOTS, log_density

START = np.array([0.02, 0.01, -0.004])
CASES = {
    "preset": (PAPER, designs.paper_params().replace(kappa=[0.7, 0.8, 0.8])),
    "canonical": (CANONICAL, designs.canonical_params()),
    "two roots": (TWO_ROOTS, designs.two_root_params()),
}


@jax.jit
def moments(model, params, dt):
    step, (mean, covariance) = model.dynamics(params, dt), model.initial_moments(params)
    return step.mean(START), sm.dense(step.covariance(START)), mean, sm.dense(covariance)


@jax.jit
def draws(model, params, before, dt):
    state = State.from_level(before + np.zeros((200_000, 1)), model.square_root_factors)
    return model.draw_transition(jax.random.key(0), params, state, dt).level


def integrated_moments(model, params, dt):
    drift, kappa, covariance, slopes = designs.matrices(model, params, "physical")

    def rate(_, y):
        mean, spread = y[:3], y[3:].reshape(3, 3)
        change = covariance + np.tensordot(mean, slopes, 1) - kappa @ spread - spread @ kappa.T
        return np.r_[drift - kappa @ mean, change.ravel()]

    start = np.r_[START, np.zeros(9)]
    end = integrate.solve_ivp(rate, (0, dt), start, "DOP853", rtol=1e-13, atol=1e-20).y[:, -1]
    return end[:3], end[3:].reshape(3, 3)


@pytest.mark.parametrize("case", CASES)
def test_moments_solve_their_differential_equations(case):
    for dt in (1 / 252, 1.0, 200.0):
        found = moments(*CASES[case], dt)
        mean, covariance = integrated_moments(*CASES[case], dt)
        np.testing.assert_allclose(found[0], mean, 1e-10, 1e-14)
        accuracy = 1e-12 * (1 + 1.5 * dt) ** 2 * covariance.max()
        np.testing.assert_allclose(found[1], covariance, 0, accuracy)
    np.testing.assert_allclose(found[2], mean, 1e-10, 1e-14)
    np.testing.assert_allclose(found[3], covariance, 1e-10, 1e-18)


@pytest.mark.parametrize("years", [1e-9, 1.0, 50.0, 300.0])
def test_coupled_gaussian_moments_hold_however_stiff_or_are_nan(years):
    kappa, drift = np.array([[100.0, 0.0], [3.0, 0.02]]), np.array([1.0, 0.1])
    covariance = np.array([[1.0, 0.3], [0.3, 2.0]])
    moments = jax.jit(Coefficients(drift, kappa, covariance, None).moments)
    change = linalg.expm(np.block([[-kappa, np.eye(2)], [np.zeros((2, 4))]]) * years)
    matrix, integral = change[:2, :2], change[:2, 2:]
    step, whole = moments(years), linalg.solve_continuous_lyapunov(kappa, covariance)
    spread = whole - matrix @ whole @ matrix.T if years > 1e-3 else covariance * years
    np.testing.assert_allclose(step.matrix, matrix, rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(step.offset, integral @ drift, rtol=1e-9)
    np.testing.assert_allclose(step.base_covariance, spread, rtol=1e-5)
    assert np.isnan(moments(400.0).base_covariance).all()


def test_each_model_states_its_law():
    laws = [model.transition_law for model in (jt.CIR(2), PAPER, jt.Affine(0, 2), CANONICAL)]
    assert laws == ["exact", "exact", "exact", "exact"]
    matched = (jt.Affine(*sizes, transition="moment-matched") for sizes in ((0, 2), (1, 2)))
    assert [model.transition_law for model in matched] == ["exact", "moment-matched"]
    assert jt.CIR(transition="euler").transition_law == "euler"


def test_the_preset_has_the_exact_density():
    params, dt, after = designs.paper_params(), 0.25, np.array([0.018, 0.007, -0.001])
    scale = 0.025**2 * (1 - np.exp(-0.7 * dt)) / (4 * 0.7)
    root = stats.ncx2(4 * 0.7 * 0.015 / 0.025**2, START[0] * np.exp(-0.7 * dt) / scale, scale=scale)
    kappa = np.array([[0.8, 0], [0.1, 0.9]])
    decay = linalg.expm(-kappa * dt)
    stationary = linalg.solve_continuous_lyapunov(kappa, np.diag([0.004, 0.005]) ** 2)
    block = stats.multivariate_normal(decay @ START[1:], stationary - decay @ stationary @ decay.T)
    expected = root.logpdf(after[0]) + block.logpdf(after[1:])
    assert log_density(PAPER, params, START, after, dt) == pytest.approx(expected, abs=1e-9)

    # With its extra entries at zero, the general laws must be this one.
    general = designs.canonical_params(kappa=params.kappa, sigma=params.sigma, theta=0.015).replace(
        coupling=[0, 0, 0.1], beta=[[0], [0]], correlation=[0], theta_gaussian=[0, 0]
    )
    for model in (CANONICAL, CANONICAL.with_transition("moment-matched")):
        assert log_density(model, general, START, after, dt) == pytest.approx(expected, abs=1e-8)


def check_sample_moments(sample, mean, covariance, pairs):
    errors = np.asarray(sample) - mean
    statistics = [*errors.T, *(errors[:, i] * errors[:, j] - covariance[i, j] for i, j in pairs)]
    for values in statistics:
        assert abs(values.mean()) < 4.5 * stats.sem(values)


@pytest.mark.parametrize("case", ["preset", "canonical"])
def test_draws_have_the_exact_moments(case):
    mean, covariance = integrated_moments(*CASES[case], 1.0)
    pairs = list(zip(*np.triu_indices(3), strict=True))
    check_sample_moments(draws(*CASES[case], START, 1.0), mean, covariance, pairs)


def test_coupled_square_root_factors_are_drawn_from_their_density():
    model, params = CASES["two roots"]
    sample = np.asarray(draws(model, params, START, 0.5))
    mean, covariance = integrated_moments(model, params, 0.5)
    check_sample_moments(sample, mean, covariance, [(0, 0), (1, 1)])
    # Weighted by 1 / density, draws integrate any other density to one.
    narrow = stats.multivariate_normal(mean, np.diag(np.diag(covariance)) / 25)
    ratios = np.exp(narrow.logpdf(sample) - log_density(model, params, START, sample, 0.5))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1


def test_euler_steps_of_cir_are_normal_and_positive():
    model, before = jt.CIR(transition="euler"), np.array([0.002])
    params = model.params(kappa=0.5, theta=0.02, sigma=0.3, kappa_q=0.5, noise=1e-3)
    mean, sd = 0.002 + 0.5 * 0.018 * 0.25, 0.3 * np.sqrt(0.002 * 0.25)
    law, points = stats.truncnorm(-mean / sd, np.inf, mean, sd), np.array([1e-9, 0.004, 0.03])
    found = log_density(model, params, before, points[:, None], 0.25)
    np.testing.assert_allclose(found, law.logpdf(points), rtol=1e-12)
    assert stats.kstest(np.ravel(draws(model, params, before, 0.25)), law.cdf).pvalue > 1e-3


def test_euler_steps_of_the_canonical_model():
    model, params = jt.Affine(1, 3, transition="euler"), designs.canonical_params()
    drift, kappa, covariance, slopes = designs.matrices(model, params, "physical")
    rate = covariance + np.tensordot(START, slopes, 1)
    law = stats.multivariate_normal(START + (drift - kappa @ START) / 52, rate / 52)
    after = START + np.array([1e-3, -2e-3, 5e-4])
    assert log_density(model, params, START, after, 1 / 52) == pytest.approx(law.logpdf(after))


def test_euler_does_not_touch_the_pricing_measure():
    model = jt.Vasicek(transition="euler")
    params = model.params(kappa=2.0, theta=0.02, sigma=0.01, kappa_q=2.0, noise=1e-3)
    steps = jax.jit(lambda: [model.dynamics(params, 0.25, m) for m in ("physical", "pricing")])()
    decays = [step.matrix.entries.item() for step in steps]
    assert decays == pytest.approx([0.5, np.exp(-0.5)])
