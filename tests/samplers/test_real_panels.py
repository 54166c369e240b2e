"""Default fits to real panels, against an independent sampler's posteriors and evidence."""

import math
import warnings

import numpy as np
import pytest

import jaxterm as jt
from tests.reference import reference_case

pytestmark = pytest.mark.slow


def assert_matches(fit, case, reference_ess):
    """Means and standard deviations agree within four combined Monte Carlo errors."""
    summary = fit.summary()
    for name, record in case["posterior"].items():
        draws = fit.draws[name].reshape(fit.states.shape[0] * fit.states.shape[1], -1)
        rows = summary[summary.index.str.fullmatch(rf"{name}(\[\d\])?")]
        mean, sd = np.atleast_1d(record["mean"]), np.atleast_1d(record["sd"])
        error = np.sqrt(1 / rows.ess_bulk.to_numpy() + 1 / reference_ess)
        # The reference quotes four figures of a mean and two of a standard deviation.
        assert np.all(np.abs(draws.mean(0) - mean) < 4 * error * sd + 5e-4 * np.abs(mean)), name
        kurtosis = np.mean(((draws - draws.mean(0)) / draws.std(0)) ** 4, axis=0)
        assert np.all(np.abs(draws.std(0) / sd - 1) < 2 * error * np.sqrt(kurtosis - 1) + 0.05), (
            name
        )


@pytest.mark.parametrize("key", range(10))
@pytest.mark.parametrize(
    "name", ["A, one factor", "A, two factors", "Fed curve 1990-2021, two factors"]
)
def test_every_key_converges_in_the_best_mode(name, key):
    case, model, panel = reference_case(name)
    fit = jt.sample(model, panel, key=key)
    summary = fit.summary()
    assert fit.converged
    assert summary.r_hat.max() <= 1.01
    assert min(summary.ess_bulk.min(), summary.ess_tail.min()) >= 400
    assert fit.divergent < 1e-3
    assert_matches(fit, case, reference_ess=400)
    best = fit.modes[0]
    log_evidence = best.log_mass + math.lgamma(model.factors + 1)
    assert abs(log_evidence - case["log_evidence"]) < 0.1 + 5 * best.log_mass_se


@pytest.mark.parametrize("key", range(3))
def test_three_factors_reach_the_best_mode(key):
    case, model, panel = reference_case("A, three factors")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.ConvergenceWarning)
        assert_matches(jt.sample(model, panel, key=key, max_thin=2), case, reference_ess=79)


@pytest.mark.parametrize("name", ["A, one factor", "A, two factors"])
def test_qml_is_near_the_posterior_only_while_no_factor_reaches_zero(name):
    case, model, panel = reference_case(name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = jt.qml(model, panel)
    distrusted = any(warning.category is jt.ApproximationWarning for warning in caught)
    assert distrusted == (model.factors == 2)
    if not distrusted:
        assert estimate.converged
        for parameter in ("kappa", "sigma", "kappa_q", "noise"):
            record = case["posterior"][parameter]
            assert np.all(np.abs(estimate.params.values[parameter] - record["mean"]) < record["sd"])
