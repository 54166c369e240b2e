"""What keeps one mode from being warmed up twice, and brings far chains into it."""

import functools

import jax
import numpy as np
import pytest

import jaxterm as jt
from jaxterm._runtime.batching import as_batch, joined, row
from jaxterm.mcmc import learning, search, transport_kernel, warm_up
from jaxterm.mcmc.ascents import Climber
from jaxterm.mcmc.chains import Plan, advance
from jaxterm.special.lbfgs import Maximum
from tests import small
from tests.mcmc.warming import SEEDS, at_best_candidate


def test_an_end_is_a_new_mode_only_beyond_a_valley():
    def height(x):
        return np.maximum(-np.abs(x), -3 - np.abs(x - 10))

    def program(targets, starts, *_):
        return Maximum(starts, height(starts[..., 0]), starts, starts[..., 0] > 0)

    targets = jax.tree.map(lambda x: np.stack([x] * 3), jt.Target(small.CIR, small.panel()))
    peaks, ends = (
        search.Candidate(np.zeros((3, 1, 5)), np.zeros((3, 1)), None, None),
        [2, 10, -30.0],
    )
    points, climber = np.outer(ends, np.ones(5)), Climber(program, targets, 4, False)
    is_known = search._is_on_a_slope(climber, points, height(points[:, 0]), peaks)
    assert is_known.tolist() == [True, False, True]


def test_a_guess_spares_the_whole_search_only_if_random_starts_agree(monkeypatch):
    targets, _, whole = at_best_candidate(small.CIR)
    searches, ascents = [], search._random_ascents
    monkeypatch.setattr(search, "_random_ascents", lambda *x: searches.append(1) or ascents(*x))
    for guess, expected in ((whole.vector[:, 0] + 0.1, 0), (np.full((1, 5), np.nan), 1)):
        found = search.find_candidates(SEEDS, targets, 32, guesses=guess)
        assert len(searches) == expected
        np.testing.assert_allclose(found.value, whole.value, atol=0.01)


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
    differs, *found = search.relabelled(*as_batch((target, swapped, whitener)))
    np.testing.assert_allclose(found[0][0], standard)
    np.testing.assert_allclose(found[1][0], whitener[order], atol=1e-9)
    assert differs[0] and not search.relabelled(as_batch(target), *found)[0][0]


def test_each_row_of_a_lone_fit_advances_its_own_chains():
    targets, state, _ = at_best_candidate(small.CIR)
    rows = [state.chains, state.chains._replace(position=-state.chains.position)]
    together = advance(joined([targets] * 2), joined(rows), Plan())[1].vector
    alone = [advance(targets, chains, Plan())[1].vector for chains in rows]
    np.testing.assert_array_equal(together, np.concatenate(alone))
    assert not np.array_equal(*alone)


@pytest.mark.parametrize("is_far", [False, True])
def test_burn_in_lasts_for_as_long_as_chains_are_on_their_way(is_far):
    def moved(best):
        # Too narrow a guess at the spread makes the way long.
        away = best._replace(vector=best.vector + 0.5, whitener=1e-3 * best.whitener)
        return away if is_far else best

    targets, state, candidates = at_best_candidate(small.CIR, moved)
    best, centres = row(candidates.ranked(0)), []

    def noted(targets, state):
        state = warm_up.rebuild_map(targets, state)
        centres.append(state.chains.tuning.transport.centre[0])
        return state

    warm_up.run_stages(targets, state, [x._replace(finish=noted) for x in warm_up.burn_in(4)])
    has_arrived = search.is_same_mode(np.array(centres), best.vector, best.whitener)
    assert (len(centres) > 2) == is_far != has_arrived[1]
    assert has_arrived[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [small.CIR, jt.Vasicek()], ids=["cir", "vasicek with independence steps"]
)
def test_the_stages_give_the_same_chains_on_the_host_and_traced(model, monkeypatch):
    monkeypatch.setattr(transport_kernel, "_SLOW_STEP", np.inf)
    monkeypatch.setattr(transport_kernel, "_SLOW_STEP_ALONE", np.inf)
    targets, state, candidates = at_best_candidate(model)
    stages = warm_up.burn_in(4) + warm_up.tuning(4)
    if state.design.independence:
        state = state.replace(history=learning.history_for(state.chains, candidates))
        stages += learning.learning(targets, state)
    run = functools.partial(warm_up.run_stages, stages=stages)
    on_host, traced = run(targets, state).chains, jax.jit(run)(targets, state).chains
    np.testing.assert_array_equal(on_host.seed, traced.seed)
    assert (
        (on_host.tuning.independence or 0)
        == (traced.tuning.independence or 0)
        == 8 * state.design.independence
    )
    # Rounding differs between the programs, and the chains magnify it.
    np.testing.assert_allclose(on_host.position, traced.position, atol=1e-3)


@pytest.mark.parametrize("errors", ["independent", "persistent"])
def test_rounding_makes_no_mode_at_absurd_parameters(errors):
    target = jt.Target(jt.Vasicek(errors=errors), small.panel())
    points = (
        np.random.default_rng(0).normal(size=(3, 2000, target.size)) * np.c_[[3, 15, 60]][..., None]
    )
    values = jax.jit(jax.vmap(target.log_density))(np.concatenate(points))
    # Each of the 360 yields has an error near 15 bp, and so a log density near 5.
    assert np.isfinite(values).any() and values.max() < 2500
