"""Default fits to real panels, against an independent sampler's posteriors and evidence."""

import math
import warnings

import numpy as np
import pytest

import jaxterm as jt
from tests.marks import validate_but
from tests.reference import assert_matches, reference_case

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("key", validate_but(range(10), 0))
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


@pytest.mark.parametrize("name", validate_but(["A, one factor", "A, two factors"], "A, one factor"))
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
