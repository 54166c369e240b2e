"""The diagnostics in NumPy against BlackJAX's."""

import jax
import numpy as np
import pytest
from blackjax import diagnostics
from scipy.signal import lfilter

from jaxterm.inference.convergence import POLICY
from jaxterm.inference.diagnostics import describe


@pytest.mark.parametrize("shape", [(4, 301), (1, 12)])
def test_they_are_blackjaxs_for_slow_antithetic_tied_and_broken_chains(shape):
    rng = np.random.default_rng(0)
    memories = np.repeat([-0.9, -0.4, 0.0, 0.5, 0.9, 1.0], 12)
    draws = np.stack([lfilter([1], [1, -c], rng.normal(size=shape)) for c in memories], axis=-1)
    draws[..., ::3] = draws[..., ::3].round()
    draws[0, :, 1::6] += 2
    draws[0, 3, 5] = np.nan
    table = describe(draws)
    for ours, theirs in (
        (table.r_hat, diagnostics.rhat),
        (table.ess_bulk, diagnostics.ess_bulk),
        (table.ess_tail, diagnostics.ess_tail),
    ):
        np.testing.assert_allclose(ours, jax.jit(theirs)(draws), rtol=1e-9)


def test_a_program_over_fits_describes_each_as_numpy_does():
    draws = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(2, 4, 301, 6)), axis=2)
    draws[..., ::3], draws[1, ..., 1] = draws[..., ::3].round(), 2.0
    traced = jax.jit(describe)(draws)
    for fit in range(2):
        np.testing.assert_allclose(np.array(traced)[:, fit], describe(draws[fit]), rtol=1e-9)


def test_a_run_is_lengthened_for_slow_tails_behind_a_quick_bulk():
    noise = np.random.default_rng(0).normal(size=(4, 300, 1))
    table = describe(lfilter([1], [1, 0.97], noise, axis=1))
    assert table.inefficiency < 1 and table.ess_tail < 400
    assert POLICY.needs_longer_run(table, 32)
    assert not POLICY.needs_longer_run(describe(noise[:, :50]), 32)
