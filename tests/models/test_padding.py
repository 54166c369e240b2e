"""Blank dates change no likelihood and no posterior."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxterm as jt
from jaxterm.filters.routes import quasi_loglik, surrogate_loglik
from jaxterm.mcmc.target import join_position, padded
from jaxterm.models.observations import BLANK_LEVEL, BLANK_SD, room_for
from tests import small
from tests.marks import slow_but

DATES = 13
# A model, whether the panel has gaps, and whether its steps are uneven.
CASES = {
    "CIR": (jt.CIR(2), False, False),
    "CIR with gaps": (jt.CIR(2), True, True),
    "CIR with other errors": (jt.CIR(errors="persistent", tails="student"), False, False),
    "Vasicek, persistent": (jt.Vasicek(errors="persistent"), False, False),
    "Vasicek with gaps": (jt.Vasicek(), True, True),
    "Vasicek, persistent with gaps": (jt.Vasicek(errors="persistent"), True, False),
    "error-free": (jt.Vasicek(noise=[None, 0, 0]), False, False),
    "Gaussian": (jt.Gaussian(2), False, False),
    "A1(2)": (jt.Affine(1, 2), False, False),
    "bound by row": (jt.Vasicek(lower_bound=np.linspace(0.04, 0.03, DATES)), False, False),
}


@jax.jit
def likelihoods(target, vector, level):
    model, params = target.model, target.space.constrain(vector)
    exact = target.log_density(join_position(target, vector, level))
    return exact, *(one(model, params, target.data) for one in (quasi_loglik, surrogate_loglik))


@pytest.mark.parametrize(
    "name",
    slow_but(
        CASES,
        "CIR",
        "Vasicek, persistent",
        validate=["CIR with other errors", "Vasicek with gaps", "A1(2)", "bound by row"],
    ),
)
def test_each_likelihood_is_the_same(name):
    (model, has_gaps, is_uneven), rng = CASES[name], np.random.default_rng(0)
    yields = np.array(small.panel().yields[:DATES])
    if has_gaps:
        yields[4] = yields[-1, 0] = np.nan
    dt = rng.uniform(0.05, 0.1, DATES - 1) if is_uneven else 1 / 12
    target = jt.Target(model, jt.Panel(yields, small.MATURITIES, dt))
    longer = padded(target)
    assert longer.data.dates == 16 and longer.has_factors == target.has_factors

    vector, again = (
        jax.jit(type(x.space).draw_start)(x.space, jax.random.key(0), x.data)
        for x in (target, longer)
    )
    np.testing.assert_allclose(again, vector, atol=1e-6)
    level = rng.uniform(0.02, 0.025, (model.factors, DATES))
    blank = rng.normal(BLANK_LEVEL, BLANK_SD, (model.factors, 3))
    own = stats.norm.logpdf(blank, BLANK_LEVEL, BLANK_SD).sum()
    own += np.log(blank[: model.square_root_factors]).sum()
    found = np.array(likelihoods(longer, vector, np.c_[level, blank]))
    found[0] -= own * target.has_factors
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, likelihoods(target, vector, level), rtol=1e-10, atol=1e-7)


def test_there_are_few_lengths_and_little_waste():
    dates = np.arange(128, 20_000)
    rooms = np.array([room_for(int(count)) for count in dates])
    assert (rooms >= dates).all() and (rooms < 1.125 * dates + 1).all()
    assert len(set(rooms[(dates > 256) & (dates <= 512)])) == 8
