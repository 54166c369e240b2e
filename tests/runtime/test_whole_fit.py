"""A whole fit with the threads and the cache that users get, which the other tests turn off."""

import pytest

from tests.runtime.processes import entries, run

FIT = """
import hashlib, multiprocessing, numpy as np, jaxterm as jt
from jaxterm._runtime.provenance import is_code_unchanged

random = np.random.default_rng(0)
rates = 0.05 + np.cumsum(random.normal(0, 0.003, (16, 1)), axis=0)
panel = jt.Panel(rates + random.normal(0, 0.001, (16, 2)), [0.5, 2], 1 / 12)

def fit():
    return jt.sample(jt.CIR(), panel, key=1, draws=25, thin=1)

states = np.asarray(fit().states)
assert abs(states[..., 0].mean((0, 1)) - rates[:, 0]).max() < 0.01 and states.std(1).min() > 0
assert is_code_unchanged(), "a fit has changed the package's own state, which turns the cache off"
print(hashlib.sha256(states.tobytes()).hexdigest())
"""
FORK = """
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.apply_async(fit).get(timeout=60)
    except jt.InputError as error:
        print(error)
"""


@pytest.fixture(scope="module")
def cold(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    (draws,) = run(FIT, XDG_CACHE_HOME=home)
    return home, draws


def test_a_warm_fit_gives_the_same_draws_from_the_same_entries_and_refuses_a_fork(cold):
    home, draws = cold
    stored = entries(home)
    again, *refusal = run(FIT + FORK, XDG_CACHE_HOME=home)
    assert again == draws
    assert stored and entries(home) == stored
    assert "spawn" in refusal


@pytest.mark.slow
def test_the_draws_are_the_same_with_no_cache_and_after_jax_has_started(cold):
    assert run("import jax; jax.numpy.ones(2).sum()" + FIT) == [cold[1]]
