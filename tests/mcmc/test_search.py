"""What keeps one mode from being warmed up twice, and brings far chains into it."""

import jax
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.inference import learning
from jaxterm.inference.driver import key_stream
from jaxterm.mcmc import adaptation, search
from jaxterm.mcmc.design import Design
from jaxterm.mcmc.target import padded
from jaxterm.special.lbfgs import Maximum
from tests import small


@pytest.mark.parametrize(("end", "is_known"), [(2.0, True), (10.0, False), (-30.0, True)])
def test_an_end_is_a_new_mode_only_beyond_a_valley(monkeypatch, end, is_known):
    def height(x):
        return np.maximum(-np.abs(x), -3 - np.abs(x - 10))

    monkeypatch.setattr(search, "climb", lambda _, x, *__: Maximum(x, height(x[:, 0]), x, True))
    peak = search.Candidate(np.zeros(5), 0.0, np.eye(5), None)
    target = jt.Target(small.CIR, small.panel())
    assert search._is_on_a_slope(target, np.full(5, end), height(end), [peak]) == is_known


def test_a_mode_with_its_factors_swapped_is_relabelled_with_its_spread():
    model = jt.CIR(2)
    target = jt.Target(model, small.panel())
    values = {"kappa": [0.2, 0.9], "theta": [0.03, 0.01], "sigma": [0.05, 0.1], "kappa_q": [0.1, 1]}
    standard, swapped = (
        np.asarray(target.space.unconstrain(model.params(**named, noise=1e-3)))
        for named in (values, {name: x[::-1] for name, x in values.items()})
    )
    order = np.abs(standard[:, None] - swapped).argmin(1)
    whitener = 0.01 * np.tril(np.random.default_rng(0).uniform(1, 2, (9, 9)))
    found = search.relabelled(target, search.Candidate(swapped, 0.0, whitener, None))
    np.testing.assert_allclose(found.vector, standard)
    np.testing.assert_allclose(found.whitener, whitener[order], atol=1e-9)
    assert search.relabelled(target, found) is None


@pytest.mark.parametrize("is_far", [False, True])
def test_chains_settle_for_as_long_as_they_are_on_their_way(monkeypatch, is_far):
    target, keys = padded(jt.Target(small.CIR, small.panel())), key_stream(jax.random.key(0))
    best, design = search.find_candidates(next(keys), target, 32)[0], Design.likely(target)
    # Too narrow a guess at the spread makes the way long.
    away = best._replace(vector=best.vector + 0.5, whitener=1e-3 * best.whitener)
    chains = adaptation.start_chains(next(keys), target, away if is_far else best, 4, design)
    calls = []

    def adapt(*arguments):
        calls.append(adaptation.adapt(*arguments))
        return calls[-1]

    monkeypatch.setattr(learning, "adapt", adapt)
    schedule = adaptation.Schedule.of((1, 1), ()) if is_far else adaptation.schedules(4)[0]
    chains = learning.settle(keys, target, chains, design, schedule, lambda: False)
    first, last = (found.tuning.transport.centre for found in (calls[0][0], chains))
    assert (len(calls) > 1) == is_far != search.is_same_mode(first, best.vector, best.whitener)
    assert search.is_same_mode(last, best.vector, best.whitener)


@pytest.mark.parametrize("errors", ["independent", "persistent"])
def test_rounding_makes_no_mode_at_absurd_parameters(errors):
    target = jt.Target(jt.Vasicek(errors=errors), small.panel())
    points = (
        np.random.default_rng(0).normal(size=(3, 2000, target.size)) * np.c_[[3, 15, 60]][..., None]
    )
    values = jax.jit(jax.vmap(target.log_density))(np.concatenate(points))
    # Each of the 360 yields has an error near 15 bp, and so a log density near 5.
    assert np.isfinite(values).any() and values.max() < 2500
