"""The public kernels, under `jit`, `vmap` and `scan`, against `jt.sample`."""

import collections

import jax
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.inference.diagnostics import describe
from jaxterm.mcmc.maps.transport_map import TransportMap
from tests import calibration, small


def assert_agrees(fit, target, positions):
    """Means at (chains, draws) positions are the fit's, within 4.5 Monte Carlo errors."""
    params, _ = jax.jit(jax.vmap(jax.vmap(target.constrain)))(positions)
    for name, draws in params.values.items():
        ours, theirs = (describe(np.atleast_3d(x)) for x in (draws, fit.draws[name]))
        error = theirs.sd * np.sqrt(1 / ours.ess_bulk + 1 / theirs.ess_bulk)
        assert np.all(ours.ess_bulk > 25), name
        assert np.all(np.abs(ours.mean - theirs.mean) < 4.5 * error), name


@pytest.mark.parametrize(
    ("model", "most"),
    [(small.CIR, 3), pytest.param(jt.Vasicek(), 5, marks=pytest.mark.slow)],
    ids=["CIR", "V"],
)
def test_the_density_is_traced_a_few_times_however_many_panels_and_steps(model, most, monkeypatch):
    """Once for each move in warm-up and in the kernel, and once for the first state."""
    traces, log_density = collections.Counter(), TransportMap.log_density

    def counted(*arguments):
        traces[model] += 1
        return log_density(*arguments)

    def one(key, yields):
        target = jt.Target(model, jt.Panel(yields, small.MATURITIES, 1 / 12))
        return calibration.chain(key, target, 1000)

    monkeypatch.setattr(TransportMap, "log_density", counted)
    keys = jax.random.split(jax.random.key(0), 100)
    positions = jax.eval_shape(jax.vmap(one), keys, np.full((100, 9, 3), 0.04))
    assert positions.shape[:2] == (100, 1000)
    assert 0 < traces[model] <= most


@pytest.mark.validate
def test_the_kernel_over_100_panels_agrees_with_sample():
    def one(key):
        panel = jt.simulate(small.CIR, small.TRUTH, small.MATURITIES, small.DATES, 1 / 12, key=key)
        target = jt.Target(small.CIR, panel.panel)
        return panel.panel.yields, calibration.chain(jax.random.fold_in(key, 7), target, 1000)

    yields, positions = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 100))
    for index in range(0, 100, 5):
        panel = jt.Panel(yields[index], small.MATURITIES, 1 / 12)
        fit = jt.sample(small.CIR, panel, key=index)
        assert_agrees(fit, jt.Target(small.CIR, panel), positions[index][None])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "build", "method"),
    [
        (jt.Vasicek(), jt.mcmc.transport, "transport"),
        pytest.param(jt.Vasicek(), jt.mcmc.blocked, "blocked", marks=pytest.mark.validate),
        pytest.param(small.CIR, jt.mcmc.single_move, "single-move", marks=pytest.mark.validate),
        pytest.param(small.CIR, jt.mcmc.pmmh, "transport", marks=pytest.mark.validate),
    ],
    ids=["transport", "blocked", "single-move", "pmmh"],
)
def test_every_kernel_has_one_form_and_one_posterior(model, build, method):
    panel, prior = small.loosely_tied() if method == "single-move" else (small.panel(), None)
    target = jt.Target(model, panel, prior)
    state, tuning = jt.mcmc.warmup(0, target, method=method)
    kernel, thin = build(target, tuning), 1 if method == "transport" else 40

    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, state.position

    def chain(keys):
        return jax.lax.scan(step, kernel.init(state.position), keys)[1][::thin]

    keys = jax.random.split(jax.random.key(1), (4, 500 * thin))
    fit = jt.sample(model, panel, key=1, prior=prior)
    assert_agrees(fit, target, jax.jit(jax.vmap(chain))(keys))
