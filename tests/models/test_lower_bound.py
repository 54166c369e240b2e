"""Shadow-rate models: their yields, likelihoods and arguments."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from scipy.stats import norm

import jaxterm as jt
from jaxterm.models import Observations
from jaxterm.models.processes.lower_bound import LowerBound
from jaxterm.special.elementary import normal_tail
from jaxterm.storage.schema import from_recipe, to_recipe
from tests import shadow
from tests.shadow import GRID, MATURITIES, MODEL, TRUTH, VALUES

NEAR = np.abs(GRID) < 0.05


def test_the_normal_tail_is_scipys():
    z = np.linspace(-40, 40, 4001)
    np.testing.assert_allclose(normal_tail(z), [ndtr(-z), norm.pdf(z)], atol=1e-11, rtol=0)


def test_yields_are_within_a_basis_point_of_the_pricing_equation():
    years = np.array([0.0, 0.25, 1.0, 3.0, 10.0])
    found = jax.jit(lambda x: MODEL.yields(TRUTH, x, years))(GRID[NEAR, None])
    exact = np.c_[np.maximum(GRID, 0.0), np.transpose([shadow.zero_yields(x) for x in years[1:]])]
    assert np.abs(found - exact[NEAR]).max() < 1e-4
    assert np.abs(found - exact[NEAR])[:, 0].max() < 1e-9
    assert np.min(found) >= 0


@pytest.mark.slow
def test_a_distant_bound_leaves_the_gaussian_prices_and_likelihood():
    far, plain, panel = (
        jt.Vasicek(lower_bound=LowerBound(-1.0)),
        jt.Vasicek(),
        shadow.simulation().panel,
    )
    assert jt.Vasicek(lower_bound=-np.inf) == plain
    np.testing.assert_allclose(*(x.yields(TRUTH, [-0.02], MATURITIES) for x in (far, plain)), 1e-12)
    values = [float(jt.loglik(x, TRUTH, panel, "kalman")) for x in (far, plain)]
    assert values[0] == pytest.approx(values[1], rel=1e-10)


def grid_loglik(model, params, panel):
    """The exact likelihood with independent errors, by summing over a grid of the factor."""
    grid = np.linspace(-0.08, 0.08, 1601)
    curves = np.asarray(model.yields(params, grid[:, None], MATURITIES))
    kept, sd = np.exp(-VALUES["kappa"] / 2), VALUES["sigma"] / np.sqrt(2 * VALUES["kappa"])
    means = VALUES["theta"] + kept * (grid - VALUES["theta"])
    steps = norm.pdf(grid[:, None], means, sd * np.sqrt(1 - kept**2)) * 1e-4
    mass, total = norm.pdf(grid, VALUES["theta"], sd) * 1e-4, 0.0
    for row in np.asarray(panel.yields):
        mass = mass * norm.pdf(row, curves, params.noise).prod(1)
        total, mass = total + np.log(mass.sum()), steps @ mass / mass.sum()
    return total


@pytest.mark.slow
def test_the_likelihoods_agree_with_a_grid():
    panel = shadow.simulation().panel
    exact, found = grid_loglik(MODEL, TRUTH, panel), jt.likelihood(MODEL, TRUTH, panel, key=0)
    assert found.method == "particle"
    assert abs(float(found.value) - exact) < 4 * found.error < 0.2
    # The yields nearly fix the factor, so the extended filter is close too.
    assert 0 < abs(float(jt.loglik(MODEL, TRUTH, panel, "kalman")) - exact) < 0.05


@pytest.mark.validate
def test_with_every_option_a_distant_bound_leaves_the_likelihoods_and_a_near_one_is_smooth():
    options = {"errors": "persistent", "surveys": jt.Survey("bill", "3M", "1Y", "2Y")}
    plain, far, near = (jt.Vasicek(lower_bound=x, **options) for x in (None, LowerBound(-1.0), 0.0))
    params = near.params(**VALUES, noise=5e-4, persistence=0.9, survey_noise=1e-3)
    panel = jt.simulate(near, params, MATURITIES, 16, 0.5, key=0, start=-0.01).panel
    exact = float(jt.loglik(plain, params, panel))
    assert float(jt.loglik(far, params, panel, "kalman")) == pytest.approx(exact, rel=1e-9)
    found = jt.likelihood(far, params, panel, key=0)
    assert float(found.value) == pytest.approx(exact, abs=4 * float(found.error) + 1e-6)
    found = jt.likelihood(near, params, panel, key=0)
    assert float(found.value) > exact + 20
    assert float(jt.loglik(near, params, panel, "kalman")) == pytest.approx(
        float(found.value), abs=0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "horizon", "span"), [(0.25, 1, 0), (7, 2, 0), (0.25, 0, 10)])
def test_surveys_expect_the_bounded_yield(rate, horizon, span):
    model = jt.Vasicek(lower_bound=0.0, surveys=jt.Survey("s", rate, horizon, span))
    params = model.params(**VALUES, noise=5e-4, survey_noise=1e-3)
    waits = horizon + span * (np.arange(40) + 0.5) / 40 if span else [horizon]
    exact = np.mean([shadow.value(x, shadow.zero_yields(rate), False, False) for x in waits], 0)
    (found,) = (
        model.equations[1].observable.rates(model, params, np.zeros(1)).at(GRID[None, NEAR], 0.0)
    )
    assert np.abs(found - exact[NEAR]).max() < 1e-4


def monthly(yields):
    months = np.datetime64("2015-01") + np.arange(len(yields)).astype("m8[M]")
    return jt.Panel(yields, MATURITIES, 1 / 12, months, units="decimal")


def test_a_bound_by_date_holds_from_each_date_on_and_is_stored():
    moves = pd.Series([-0.002, 0.0], pd.to_datetime(["2015-03-01", "2015-02-01"]))
    days = Observations.of(monthly(np.full((4, 3), 0.01))).days
    for given in (
        moves,
        moves.to_dict(),
        [0, 0, -0.002, -0.002],
        pd.Series([0, 0, -0.002, -0.002]),
    ):
        model = jt.Gaussian(1, lower_bound=given)
        np.testing.assert_array_equal(model.bound.by_date(None, days), [0, 0, -0.002, -0.002])
        assert from_recipe(to_recipe(model)) == model
    assert "lower_bound" not in to_recipe(jt.Vasicek())["fields"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jt.Vasicek(lower_bound=0.25), "0.25% as 0.0025"),
        (lambda: jt.Vasicek(lower_bound=np.nan), "finite"),
        (lambda: jt.Vasicek(lower_bound="zero"), '"free"'),
        (lambda: jt.Vasicek(lower_bound=True), '"free"'),
        (lambda: jt.Vasicek(lower_bound=[]), '"free"'),
        (lambda: jt.Vasicek(lower_bound={2014: 0.0}), "by date"),
        (lambda: jt.Vasicek(lower_bound=0, noise=[None, 1, 1]), "an error at every maturity"),
        (lambda: jt.Observed(MODEL), "lower bound"),
        (lambda: jt.qml(jt.Vasicek(lower_bound=[0, 0]), shadow.simulation().panel), "2 values"),
        (
            lambda: jt.qml(jt.Vasicek(lower_bound={"2015": 0}), shadow.simulation().panel),
            "no dates",
        ),
        (lambda: jt.loglik(MODEL, TRUTH, shadow.simulation().panel, "quadrature"), "particle"),
        (lambda: jt.sample(MODEL, shadow.simulation().panel, key=0, method="blocked"), "default"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(jt.InputError, match=message):
        build()


def test_yields_well_below_a_fixed_bound_are_named_by_date():
    def dipping(depth):
        return monthly(np.r_[np.full((3, 3), 0.01), np.full((5, 3), -depth)])

    message = 'on 5 dates from 2015-04-01 to 2015-08-01.*lower_bound="free"'
    with pytest.raises(jt.InputError, match=message):
        jt.Target(MODEL, dipping(0.005))
    with pytest.warns(jt.DataWarning, match=message):
        jt.Target(MODEL, dipping(0.002))
    jt.Target(jt.Vasicek(lower_bound="free"), dipping(0.005))


def test_a_traced_panel_keeps_its_dates():
    bound = jt.Vasicek(lower_bound={"2015-01": 0.0, "2015-03": -0.002}).bound
    by_date = jax.jit(lambda panel: bound.by_date(None, Observations.of(panel).days))
    np.testing.assert_array_equal(by_date(monthly(np.full((3, 3), 0.01))), [0, 0, -0.002])


def test_a_concrete_panel_is_checked_under_a_transformation_too():
    panel = shadow.simulation().panel
    assert (
        jax.eval_shape(lambda params: jt.loglik(MODEL, params, panel, "kalman"), TRUTH).shape == ()
    )
