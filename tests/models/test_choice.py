"""What "auto" means to each entry point, and how often an estimator's choice is right."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.models.choice import chosen
from jaxterm.storage.schema import from_recipe, to_recipe
from tests import small
from tests.fits import cir_fit
from tests.small import SIMPLEST

MATURITIES, PANELS = [0.25, 0.5, 1, 2, 5, 10], 200
VALUES = {"kappa": 0.4, "theta": 0.04, "sigma": 0.01, "kappa_q": 0.2, "noise": 1e-3}
MOVING = {"noise_weight": 0.8, "shock_weight": 0.8, "volatility_decay": 0.7}


def shares(model, values, missing=0.0):
    """Those of simulated panels on which persistent errors are chosen, and moving volatility."""
    params, keys = model.params(**values), jax.random.split(jax.random.key(0), PANELS)
    yields = jax.vmap(
        lambda key: jt.simulate(model, params, MATURITIES, 240, 1 / 12, key=key).panel.yields
    )(keys)
    yields = np.where(np.random.default_rng(0).uniform(size=yields.shape) < missing, np.nan, yields)
    found = [chosen(model, jt.Panel(x, MATURITIES, 1 / 12, units="decimal")) for x in yields]
    return np.mean([(x.errors == "persistent", x.volatility == "moving") for x in found], axis=0)


@pytest.mark.parametrize(
    ("model", "values", "missing"),
    [
        (jt.Vasicek(), VALUES, 0.0),
        (jt.Vasicek(), VALUES, 0.2),
        (jt.Vasicek(noise="per_maturity"), VALUES | {"noise": np.geomspace(3e-3, 2e-4, 6)}, 0.0),
        (jt.Vasicek(tails="student"), VALUES | {"degrees": 3.0}, 0.0),
        (jt.CIR(2), VALUES | {"theta": 0.01, "sigma": 0.12, "kappa_q": [0.1, 1.0]}, 0.0),
    ],
    ids=["plain", "gaps", "uneven noise", "heavy tails", "factors that reach zero"],
)
def test_a_true_simple_law_is_seldom_rejected(model, values, missing):
    # At a rate of 0.3%, more than 4 of 200 has a chance of 0.04%.
    assert shares(model, values, missing).max() <= 0.02


def test_each_departure_is_found_alone():
    persistent, moving = shares(jt.Vasicek(), VALUES | {"persistence": 0.3}, missing=0.05)
    assert persistent == 1 and moving <= 0.02
    persistent, moving = shares(jt.Vasicek(), VALUES | MOVING)
    assert persistent <= 0.02 and moving > 0.9


def lasting_panel(dates=small.DATES):
    params = jt.Vasicek().params(**VALUES, persistence=0.9)
    return jt.simulate(jt.Vasicek(), params, small.MATURITIES, dates, 1 / 12).panel


def test_a_stated_law_is_kept_and_names_in_a_prior_or_fixed_state_one():
    assert chosen(jt.Vasicek(), lasting_panel()).errors == "persistent"
    assert chosen(jt.Vasicek(errors="independent"), lasting_panel()).errors == "independent"
    assert chosen(jt.CIR(fixed={"persistence": 0.5}), small.panel()).errors == "persistent"
    prior = {"noise_weight": jt.priors.Uniform(0, 0.5)}
    assert chosen(jt.CIR(), small.panel(), prior).volatility == "moving"
    assert jt.Target(jt.Vasicek(), lasting_panel()).model == jt.Vasicek(**SIMPLEST)


def test_given_parameters_state_the_law():
    model, stated = jt.Vasicek(), jt.Vasicek(errors="persistent", volatility="constant")
    params = model.params(**VALUES, persistence=0.9)
    assert jt.at(model, params, lasting_panel(), draws=10).model == stated
    assert jt.studies.Design(model, params, [1, 5], 10, 0.1).model == stated
    by_group = jt.Vasicek(noise="per_maturity")
    params = by_group.params(**VALUES | {"noise": [1e-3] * 2}, persistence=[0.1, 0.9])
    assert by_group.settled(params).errors == "persistent_by_group"


@pytest.mark.parametrize("volatility", ["auto", "constant", "moving"])
@pytest.mark.parametrize("errors", ["auto", "independent"])
def test_each_choice_is_stored(errors, volatility):
    model = jt.Gaussian(errors=errors, volatility=volatility)
    assert from_recipe(to_recipe(model)) == model


def test_an_estimate_has_its_choice_and_says_it():
    estimate = jt.qml(jt.Vasicek(), lasting_panel())
    assert estimate.model == jt.Vasicek(errors="persistent", volatility="constant")
    assert "persistent errors, constant volatility" in " ".join(repr(estimate).split())


def test_a_backtest_chooses_with_no_later_data_and_an_old_one_keeps_its_law(tmp_path):
    white = jt.simulate(jt.Vasicek(), jt.Vasicek().params(**VALUES), small.MATURITIES, 120, 1 / 12)
    yields = np.r_[white.panel.yields, lasting_panel(600).yields]
    panel, options = jt.Panel(yields, small.MATURITIES, 1 / 12), {"method": "qml", "horizons": "1M"}
    assert chosen(jt.Vasicek(), panel).errors == "persistent"
    tests = [
        jt.backtest(model, panel, start=118, end=118, **options).forecasts
        for model in (jt.Vasicek(), jt.Vasicek(**SIMPLEST))
    ]
    assert tests[0].equals(tests[1])
    options |= {"start": 118, "end": 118, "out": tmp_path}
    begun = jt.backtest(jt.Vasicek(**SIMPLEST), lasting_panel(), **options)
    assert jt.backtest(jt.Vasicek(), lasting_panel(), **options).forecasts.equals(begun.forecasts)


@pytest.mark.slow
def test_a_checkpoint_that_was_begun_with_the_simplest_laws_keeps_them(tmp_path):
    with warnings.catch_warnings(action="ignore", category=jt.ConvergenceWarning):
        begun, resumed = (
            jt.sample(model, lasting_panel(), draws=50, thin=1, checkpoint=tmp_path)
            for model in (jt.Vasicek(**SIMPLEST), jt.Vasicek())
        )
    assert resumed.model == begun.model
    np.testing.assert_array_equal(resumed.draws["kappa"], begun.draws["kappa"])


@pytest.mark.slow
def test_a_study_chooses_for_each_panel_and_resumes_one_begun_with_the_simplest_laws(tmp_path):
    white = jt.simulate(jt.Vasicek(), jt.Vasicek().params(**VALUES), small.MATURITIES, 120, 1 / 12)
    panel = jt.Panel(np.r_[white.panel.yields, lasting_panel().yields], small.MATURITIES, 1 / 12)

    def persistence(model, out=None):
        windows = jt.studies.Windows(model, panel, 120, 120)
        rows = jt.study(windows, jt.studies.QML(starts=1), out=out).estimates
        return rows[rows.quantity == "persistence"].estimate.to_numpy()

    first, second = persistence(jt.Vasicek())
    assert np.isnan(first) and second > 0.7
    assert not persistence(jt.Vasicek(**SIMPLEST), tmp_path).size
    assert not persistence(jt.Vasicek(), tmp_path).size


def test_a_comparison_says_when_its_fits_have_different_laws():
    def notes(other):
        fits = {"a": cir_fit(draws=10), "b": dataclasses.replace(cir_fit(draws=10), model=other)}
        return jt.Comparison(*[None] * 5, fits, ()).notes

    assert notes(jt.Vasicek(2)) == ()
    assert "b has persistent errors" in notes(jt.CIR(2, errors="persistent"))[0]
