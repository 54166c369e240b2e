"""Estimators refuse yields that never move, and what was stored before any refusal still opens."""

import dataclasses

import numpy as np
import pytest

import jaxterm as jt
from jaxterm.estimators.update import _can_lead
from jaxterm.models.validation import check_estimation
from jaxterm.storage.schema import from_recipe, to_recipe
from tests import small
from tests.models.test_high_rates import panel_around, with_short_end


@pytest.mark.parametrize("estimate", [jt.qml, jt.mle, lambda *given: jt.sample(*given, key=0)])
def test_yields_that_never_move_are_named(estimate):
    with pytest.raises(jt.InputError, match="yields never move"):
        estimate(jt.Vasicek(), jt.Panel(np.tile([0.02, 0.03], (60, 1)), [1, 5], 1 / 12))
    with pytest.raises(jt.InputError, match=r"6M yield never moves.*pegged"):
        estimate(jt.CIR(), with_short_end(np.full(small.DATES, 0.00375)))


def test_a_floor_explains_a_peg_and_a_template_is_no_data():
    pegged = with_short_end(np.zeros(small.DATES))
    design = jt.studies.Design(small.CIR, small.TRUTH, small.MATURITIES, 60, 1 / 12)
    assert check_estimation(jt.Vasicek(lower_bound=0.0), pegged) is None
    assert check_estimation(small.CIR, design.template) is None


def test_a_stored_floor_that_is_now_refused_is_rebuilt():
    recipe = to_recipe(jt.Vasicek(lower_bound=0.0))
    recipe["fields"]["lower_bound"] = -0.5
    assert from_recipe(recipe).lower_bound == -0.5
    dated = jt.Vasicek(lower_bound={"2014-06-11": -0.001, "2012-07-11": 0.0})
    assert from_recipe(to_recipe(dated)) == dated


def test_old_draws_do_not_lead_to_a_posterior_under_other_default_priors():
    fit = dataclasses.replace(small.fit(), panel=panel_around(0.1, 0.01))
    assert _can_lead(fit, panel_around(0.12, 0.01))
    assert not _can_lead(fit, panel_around(0.2, 0.01))
