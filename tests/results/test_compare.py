"""What `jt.compare` makes of given evidence."""

import numpy as np
import pytest

import jaxterm as jt
from jaxterm.estimators import compare
from tests.fits import cir_fit


def test_each_prior_has_its_own_table_problems_and_keys(monkeypatch):
    fits, keys = {"a": cir_fit(), "b": cir_fit(spread=0.1)}, []

    def evidence(fit, *, key, prior_variance=1.0, se=None, method=None):
        keys.append(str(key))
        value, problems = (-prior_variance, ("Poor.",)) if fit is fits["a"] else (0.0, ())
        return jt.Evidence(value, se, method, "kalman", 100, 0.3, {}, problems)

    monkeypatch.setattr(compare, "evidence", evidence)
    result = jt.compare(fits, key=0, se=0.02, lags=0)
    assert result.problems == ("a: Poor.", "a, with 10 times the prior variance: Poor.")
    assert len(set(keys)) == 4
    assert result.table.loc["a", ["log_bayes_factor", "se"]].tolist() == [-1, 0.02]
    assert result.sensitivity.loc[(10, "a"), ["log_bayes_factor", "se"]].tolist() == [-10, 0.1]
    losses = fits["a"].residuals().mean ** 2 - fits["b"].residuals().mean ** 2
    statistic = losses.mean(0) / losses.std(0) * np.sqrt(len(losses))
    assert result.diebold_mariano.statistic.tolist() == pytest.approx(statistic)
