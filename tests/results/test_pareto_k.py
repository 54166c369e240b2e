"""The limit on Pareto k depends on the number of weights (Vehtari and others, 2024)."""

import types
import warnings

import pytest

import jaxterm as jt
from jaxterm.estimators import evidence
from jaxterm.inference.marginal import Marginal
from tests.fits import given_fit


@pytest.mark.parametrize(("weights", "limit"), [(100, 0.5), (1000, 2 / 3), (10**5, 0.7)])
def test_the_evidence_is_doubted_just_above_the_limit(weights, limit, monkeypatch):
    model = jt.Vasicek()
    params = model.params(kappa=0.5, theta=0.04, sigma=0.01, kappa_q=0.3, noise=1e-3)
    fit = given_fit(model, params, [[0.02], [0.03]], draws=5)
    for k in (limit - 0.01, limit + 0.01):
        marginal = Marginal(0.0, 1e-4, weights, k, {}, largest_weight=50.0)
        found = types.SimpleNamespace(first=lambda x=marginal: x, fell_short=[False])
        monkeypatch.setattr(evidence, "by_importance", lambda *_, found=found: found)
        with warnings.catch_warnings(record=True, action="always") as caught:
            problems = jt.evidence(fit, key=0).problems
        assert len(problems) == len(caught) == (k > limit)
        assert all(f"Pareto k is {k:.2f}" in problem for problem in problems)
