"""The papers' samplers agree with the default one on the same model, prior and data."""

import functools

import numpy as np
import pytest
from scipy import stats

import jaxterm as jt
from tests import small

SERIES = jt.Observed(jt.CIR(), conditional=True)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (small.CIR, "blocked"),
        (jt.Vasicek(), "blocked"),
    ],
    ids=lambda x: x if isinstance(x, str) else type(x).__name__,
)
def test_the_posterior_is_the_default_samplers(model, method):
    fit = jt.sample(model, small.panel(), key=1, method=method, max_thin=256)
    assert fit.converged
    small.assert_same_posterior(fit, small.fit(model))
    assert fit.stats["acceptance_factors"].shape == fit.states.shape


@pytest.mark.validate
@pytest.mark.parametrize("method", ["single-move", "near-unit-root"])
def test_one_parameter_at_a_time_gives_the_default_samplers_posterior(method):
    panel, prior = small.loosely_tied()
    options = {"key": 1, "prior": prior}
    fit = jt.sample(small.CIR, panel, method=method, max_thin=128, **options)
    assert fit.converged
    small.assert_same_posterior(fit, jt.sample(small.CIR, panel, **options))


@pytest.mark.slow
def test_single_moves_report_acceptance_by_parameter_and_date_from_either_start():
    with pytest.warns(jt.ConvergenceWarning):
        fit = jt.sample(
            small.CIR, small.panel(), key=0, method="single-move", start="both", thin=1, warmup=500
        )
    # The paper reports 0.79 to 0.999 for parameters, and a median of 0.97 or more over dates.
    for name in ("kappa", "theta", "sigma", "lambda"):
        assert fit.stats[f"acceptance_{name}"].mean() > 0.75
    assert np.median(fit.stats["acceptance_factors"].mean((0, 1))) > 0.9
    noise = fit.draws["noise"].mean(1)
    assert np.all(np.abs(noise - small.fit().draws["noise"].mean()) < fit.draws["noise"].std())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (jt.Vasicek(), {"method": "single-move"}, "serves CIR"),
        (jt.CIR(2), {"method": "blocked"}, "one-factor"),
        (jt.CIR(), {"method": "blocked", "start": "truth"}, "start"),
        (jt.CIR(), {"method": "euler-augmentation"}, "Observed"),
    ],
)
def test_a_method_refuses_what_it_cannot_serve(model, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.sample(model, small.panel(), key=0, **options)


@functools.cache
def yearly_rates():
    """Steps so long that one Euler step is plainly wrong."""
    truth = small.TRUTH.replace(kappa=[0.7], sigma=[0.1])
    return jt.Panel(jt.simulate(small.CIR, truth, [0.0], 100, 1.0, key=3).states, [0.0], 1.0)


@functools.cache
def augmented(inner_points):
    return jt.sample(
        SERIES, yearly_rates(), key=0, method="euler-augmentation", inner_points=inner_points
    )


@pytest.mark.validate
def test_the_euler_posterior_approaches_the_exact_one_and_mixing_holds():
    exact = jt.sample(SERIES, yearly_rates(), key=0)
    sigma = exact.summary().loc["sigma[0]"]
    rows = {m: augmented(m).summary().loc["sigma[0]"] for m in (0, 5, 50)}
    gaps = [abs(row["mean"] - sigma["mean"]) / sigma.sd for row in rows.values()]
    assert gaps[0] > 2
    assert gaps[0] > gaps[1] > gaps[2]
    # The Euler error falls as 1 / (M + 1); the rest is Monte Carlo error.
    assert gaps[2] < 2 * gaps[0] / 51 + 4 * np.sqrt(1 / rows[50].ess_bulk + 1 / sigma.ess_bulk)
    effort = {m: row.inefficiency * augmented(m).thin for m, row in rows.items()}
    assert effort[50] < 1.5 * effort[5]


@pytest.mark.validate
def test_rao_blackwellised_densities_match_the_draws():
    fit = augmented(5)
    densities, ess = jt.euler_densities(fit), min(fit.summary().ess_bulk.min(), 1000)
    variances = fit.draws["sigma"].ravel() ** 2
    grid = np.linspace(variances.min() / 2, variances.max() * 1.5, 500)
    heights = densities.variance(grid)
    cdf = np.cumsum(heights) * (grid[1] - grid[0])
    assert cdf[-1] == pytest.approx(1, abs=1e-3)
    assert stats.kstest(variances, lambda x: np.interp(x, grid, cdf)).statistic < 2 / np.sqrt(ess)
    assert densities.variance(densities.map["variance"]) >= heights.max() * (1 - 1e-6)

    drift, kappa = np.meshgrid(np.linspace(1e-3, 0.12, 120), np.linspace(0.01, 2.2, 120))
    joint = densities.drifts(drift, kappa)
    draws = fit.draws["kappa"]
    assert abs(np.sum(joint * kappa) / joint.sum() - draws.mean()) < 4 * draws.std() / np.sqrt(ess)
    assert densities.drifts(densities.map["drift"], densities.map["kappa"]) >= joint.max()
