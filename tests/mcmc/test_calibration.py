"""The default sampler targets the right distribution, and the test can tell when it does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.mcmc.maps import frozen
from jaxterm.models.priors import LogNormal, Normal
from tests.calibration import kernel_rank_scores, rank_scores
from tests.marks import validate_but

pytestmark = pytest.mark.slow

# Up to 42 scores, each standard normal: all are within this with probability 0.997.
LIMIT = 4.0
_CIR = {"sigma": LogNormal(np.log(0.15), 0.15)}
_COMMON = {
    "kappa": LogNormal(np.log(0.8), 0.3),
    "kappa_q": Normal(0.5, 0.1),
    "noise": LogNormal(np.log(2e-3), 0.3),
}


def scores(drift, replications=300):
    prior = {
        "kappa": LogNormal(np.log(0.8), 0.3),
        "sigma": LogNormal(np.log(0.15), 0.15),
        "drift": LogNormal(np.log(drift), 0.2),
        "kappa_q": Normal([-0.2, 1.5], 0.1),
        "noise": LogNormal(np.log(2e-3), 0.3),
    }
    model = jt.CIR(factors=2)
    return rank_scores(jax.random.key(0), model, prior, [0.5, 2.0, 7.0], 12, 1 / 12, replications)


@pytest.mark.parametrize("drift", [0.04, 0.002], ids=["q near 2.6", "q near -0.8"])
def test_ranks_are_uniform(drift):
    assert np.abs(scores(drift)).max() < LIMIT


def test_ranks_are_uniform_over_100_panels_under_vmap():
    prior = _CIR | _COMMON | {"drift": LogNormal(np.log(0.04), 0.2)}
    design = [0.5, 2.0, 7.0], 12, 1 / 12
    found = kernel_rank_scores(jax.random.key(0), jt.CIR(), prior, *design, 100)
    assert np.abs(found).max() < LIMIT


def test_ranks_are_not_uniform_without_a_jacobian_term(monkeypatch):
    place = frozen._place

    def without_the_left_tail_term(t, *arguments):
        return place(t, *arguments)._replace(jacobian=1 / jnp.sqrt(t**2 + 4))

    monkeypatch.setattr(frozen, "_place", without_the_left_tail_term)
    jax.clear_caches()
    try:
        assert np.abs(scores(0.002, 100)).max() > LIMIT
    finally:
        jax.clear_caches()


PROCESSES = {
    "CIR, q near 2.6": (jt.CIR, _CIR | {"drift": LogNormal(np.log(0.04), 0.2)}),
    "CIR, q near -0.6": (jt.CIR, _CIR | {"drift": LogNormal(np.log(0.005), 0.2)}),
    "Vasicek": (
        jt.Vasicek,
        {"sigma": LogNormal(np.log(0.01), 0.3), "drift_q": Normal(0.02, 0.003)},
    ),
}
ERRORS = {
    "persistent": {"errors": "persistent"},
    "student": {"tails": "student"},
    "both": {"errors": "persistent", "tails": "student"},
}


CASES = [f"{process}; {errors}" for process in PROCESSES for errors in ERRORS]


@pytest.mark.parametrize(
    "case", validate_but(CASES, "CIR, q near -0.6; both", "Vasicek; persistent")
)
def test_ranks_are_uniform_with_other_errors(case):
    process, errors = case.split("; ")
    kind, prior = PROCESSES[process]
    model, prior = kind(**ERRORS[errors]), prior | _COMMON
    found = rank_scores(jax.random.key(0), model, prior, [0.5, 2.0, 7.0], 12, 1 / 12, 200)
    assert np.abs(found).max() < LIMIT
