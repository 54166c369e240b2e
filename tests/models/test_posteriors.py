"""Estimators on the wider family: calibration, mixing on real yields, and exact filters."""

import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxterm as jt
from jaxterm.models.priors import LogNormal, Normal
from tests.calibration import rank_scores
from tests.models.designs import CANONICAL, MATURITIES, PAPER, WEEK, canonical_params, paper_params
from tests.shared_data import data_file

pytestmark = pytest.mark.slow

# Up to 46 scores, each standard normal: all are within this with probability 0.997.
LIMIT = 4.0


def largest_score(model, prior):
    prior = prior | {"noise": LogNormal(np.log(1e-3), 0.3)}
    scores = rank_scores(jax.random.key(0), model, prior, [0.25, 1, 3, 10], 10, 1 / 12, 100, 100)
    print(f"largest of {scores.size} scores: {np.abs(scores).max():.2f}")
    return np.abs(scores).max()


@pytest.mark.validate
def test_vasicek_is_calibrated():
    prior = {
        "kappa": LogNormal(np.log(0.8), 0.4),
        "theta": Normal(0.02, 0.01),
        "sigma": LogNormal(np.log(0.01), 0.3),
        "kappa_q": Normal([0.0, 1.0], 0.1),
        "shared_drift_q": Normal(0.002, 0.001),
    }
    assert largest_score(jt.Vasicek(2, correlated=True), prior) < LIMIT


@pytest.mark.validate
def test_a1_3_is_calibrated():
    prior = {
        "kappa": LogNormal(np.log(0.8), 0.3),
        "kappa_q": LogNormal(np.log([0.3, 0.7, 1.5]), 0.15),
        "coupling": Normal(0.1, 0.2),
        "theta": LogNormal(np.log(0.015), 0.2),
        "theta_q": LogNormal(np.log(0.02), 0.2),
        "sigma": LogNormal(np.log([0.07, 0.005, 0.007]), 0.2),
        "shift": Normal(0.02, 0.003),
    }
    assert largest_score(jt.Affine.a1_3(noise="common"), prior) < LIMIT


def check_mixing(model, panel, prior=None):
    fit = jt.sample(model.settled(), panel, key=0, prior=prior)
    with warnings.catch_warnings(action="ignore", category=jt.IdentificationWarning):
        summary = fit.summary()
    r_hat, inefficiency = summary["r_hat"].max(), fit.thin * summary["inefficiency"].max()
    print(
        f"R-hat {r_hat:.4f}, {inefficiency:.1f} transitions per ESS, thin {fit.thin}, "
        f"{fit.stats['gradients'].mean():.1f} gradients a transition, {fit.divergent:.2%} divergent"
    )
    assert fit.converged and r_hat <= 1.01 and inefficiency <= 10
    return fit


@pytest.mark.validate
def test_a1_3_mixes_on_the_papers_simulated_design():
    truth = paper_params()
    fit = check_mixing(PAPER, jt.simulate(PAPER, truth, MATURITIES, 500, WEEK, key=0).panel)
    for name, value in truth.values.items():
        low, high = np.quantile(fit.draws[name], [0.001, 0.999], axis=(0, 1))
        assert np.all((low < value) & (value < high)), name


@pytest.mark.validate
def test_a1_3_mixes_on_the_papers_h15_window():
    panel = jt.read_yields(
        data_file("tidy/us_cmt_daily.csv"),
        maturities=list(MATURITIES),
        start="2001-07-30",
        end="2009-06-26",
        frequency="weekly",
        quote="par",
    )
    assert panel.yields.shape == (413, 10)
    fit = check_mixing(PAPER, panel)
    assert any("unit root" in str(caution) for caution in fit.cautions)


TERMS = [1, 2, 3, 5, 7, 10]


@pytest.mark.validate
def test_three_factor_vasicek_converges_on_the_fed_curve():
    path = data_file("tidy/us_gsw_zero_monthly.csv")
    check_mixing(jt.Vasicek(3), jt.read_yields(path, maturities=TERMS, start="1990", end="2021"))


@pytest.mark.validate
def test_three_factor_vasicek_converges_on_the_euro_curve():
    daily = jt.read_yields(data_file("tidy/euro_ecb_aaa_zero_daily.csv"), maturities=TERMS)
    assert np.nanmin(daily.yields) < -0.009 and np.nanmax(daily.yields) > 0.03
    check_mixing(jt.Vasicek(3), daily)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("model", "params"),
    [(PAPER, paper_params()), (CANONICAL, canonical_params(sigma=[0.02, 0.008, 0.012]))],
    ids=["preset", "canonical"],
)
def test_the_particle_filter_serves_the_affine_family(model, params):
    """So far from zero a square-root factor's steps are nearly normal, as Kalman takes them."""
    panel = jt.simulate(model, params, MATURITIES, 20, WEEK, key=0).panel
    found = jt.likelihood(model, params, panel, key=1)
    assert found.method == "particle" and found.ok
    assert abs(found.value - jt.loglik(model, params, panel, "kalman")) < 0.5
    with pytest.raises(jt.InputError, match='use method="particle"'):
        jt.loglik(model, params, panel, "quadrature")


def test_quadrature_integrates_euler_steps():
    model = jt.CIR(transition="euler")
    params = model.params(kappa=0.8, theta=0.03, sigma=0.1, kappa_q=0.5, noise=4e-3)
    panel = jt.Panel([[0.031, 0.036], [0.024, 0.037], [0.029, 0.035]], [1, 5], 0.5)
    grid, width = np.linspace(0, 0.08, 2001, retstep=True)
    grid = grid[1:]
    curves = np.asarray(model.yields(params, grid[:, None], [1, 5]))
    mean, sd = grid + 0.4 * (0.03 - grid), 0.1 * np.sqrt(0.5 * grid)
    step = stats.norm.pdf(grid[:, None], mean, sd) / stats.norm.cdf(mean / sd)
    density = stats.gamma.pdf(grid, 4.8, scale=0.01 / 1.6)
    for yields in panel.yields:
        mass = width * density * stats.norm.pdf(yields, curves, 4e-3).prod(1)
        density = step @ mass
    assert jt.loglik(model, params, panel) == pytest.approx(np.log(mass.sum()), abs=1e-4)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::jaxterm.JaxtermWarning")
def test_every_estimator_serves_a_model_with_no_closed_form():
    """Riccati loadings and numerical steps, with most parameters known."""
    values = {"kappa": [0.4, 1.5], "coupling": 0.3, "coupling_q": -0.2, "theta": 0.03}
    values |= {"theta_q": 0.04, "theta_gaussian": 0.01, "beta": 40.0, "sigma": [0.05, 0.008]}
    model, maturities = jt.Affine(1, 2, fixed=values), [0.25, 1, 3, 10]
    truth = model.params(kappa_q=[0.2, 1.0], shift=0.005, noise=5e-4)
    panel = jt.simulate(model, truth, maturities, 16, 1 / 12, key=0).panel
    fit = jt.sample(model, panel, key=0)
    assert fit.converged and model.has_numerical_steps
    mean, sd = fit.draws["kappa_q"].mean((0, 1)), fit.draws["kappa_q"].std((0, 1))
    assert np.all(np.abs(mean - truth.kappa_q) < 4 * sd)
    for estimate in (jt.qml(model, panel), jt.mle(model, panel, particles=100)):
        assert estimate.converged and np.all(np.abs(estimate.params.kappa_q - mean) < sd)
