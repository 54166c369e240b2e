"""The Gaussian model on real yields: independent maxima, published estimates, and convergence."""

import json

import jax
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.models.priors import LogNormal, Normal
from jaxterm.results.curves import component_weights
from tests.calibration import rank_scores
from tests.models import discrete_gaussian
from tests.shared_data import data_file

pytestmark = pytest.mark.slow

YEARS = ["1Y", "2Y", "3Y", "5Y", "7Y", "10Y"]


def read(name, **options):
    return jt.read_yields(data_file(f"tidy/{name}.csv"), **{"quote": "zero", **options})


@pytest.mark.parametrize(
    ("number", "keys"),
    [(0, 1), *(pytest.param(number, 10, marks=pytest.mark.validate) for number in range(4))],
)
def test_every_key_reaches_the_reference_maximum(number, keys):
    case = json.loads(data_file("../reference/gaussian.json").read_text())["cases"][number]
    panel = read(case["file"][:-4], **{x: case[x] for x in ("maturities", "start", "end")})
    for key in range(keys):
        estimate = jt.qml(jt.Gaussian(errors=case["errors"], volatility="constant"), panel, key=key)
        assert estimate.converged
        assert estimate.loglik > case["loglik"] - 0.05
    if estimate.loglik < case["loglik"] + 0.05:
        premium = estimate.term_premium([10]).mean[-1, 0]
        assert premium == pytest.approx(case["last_premium_10Y"], abs=2e-4)


@pytest.mark.validate
def test_the_estimates_of_joslin_singleton_and_zhu():
    model = jt.Gaussian(noise=[None, 0, None, 0, 0, 0, None], conditional=True).settled()
    params = jt.qml(model, read("us_jsz_zero_monthly"), starts=4).params
    speeds = model.pricing_speeds(params)
    np.testing.assert_allclose(speeds, [0.023567, 0.49533, 1.12732], rtol=0.005)
    assert params.noise == pytest.approx(7.2017e-4, rel=0.005)


@pytest.mark.validate
def test_the_pricing_roots_of_bauer_and_rudebusch():
    """Their first three principal components have no error, so the yields are rotated to those.

    Their third root is 0.0015 from the maximum, where the likelihood is nearly flat.
    """
    yields = read("us_bauer_rudebusch_zero_monthly")
    turn = component_weights(np.asarray(yields.yields), len(yields.maturities))

    class OnComponents(jt.Gaussian):
        def loadings(self, params, maturities):
            return jax.tree.map(lambda x: turn @ x, super().loadings(params, maturities))

    panel = jt.Panel(
        yields.yields @ turn.T, yields.maturities, yields.dt, yields.dates, units="decimal"
    )
    panel = jt.add_series(panel, data_file("tidy/us_bauer_rudebusch_macro.csv"))
    groups = [0] * 3 + [1] * (len(turn) - 3)
    model = OnComponents(macro=["GRO", "INF"], noise=groups, fixed={"noise": [1e-5, None]})
    params = jt.qml(model, panel, starts=2).params
    roots = np.exp(-model.pricing_speeds(params) / 12)
    published, macro = [0.996820, 0.959447, 0.871740], [panel.series[x] for x in model.macro]
    months = np.rint(12 * np.asarray(yields.maturities)).astype(int)
    monthly = np.asarray(yields.yields) / 12, months, np.transpose(macro) / 12
    best, highest = discrete_gaussian.maximum(*monthly)
    np.testing.assert_allclose(roots, best, atol=2e-4, rtol=0)
    np.testing.assert_allclose(roots[:2], published[:2], atol=0.001, rtol=0)
    assert 0 < highest - discrete_gaussian.maximum(*monthly, published)[1] < 0.5
    assert params.noise[1] == pytest.approx(6.553e-4, rel=0.01)


CURVES = {
    "Fed": (3, "us_gsw_zero_monthly", {"maturities": YEARS, "start": "1972", "end": "2022"}),
    "Liu-Wu": (3, "us_liu_wu_zero_monthly", {"maturities": ["3M", "6M", *YEARS], "start": "1985"}),
    "Japan": (3, "japan_cmt_monthly", {"maturities": YEARS, "start": "1987", "quote": "par"}),
    "euro": (3, "euro_ecb_aaa_zero_daily", {"maturities": ["3M", "6M", *YEARS]}),
    "five": (
        5,
        "us_gsw_zero_monthly",
        {"maturities": [*range(1, 11)], "start": "1972", "end": "2022"},
    ),
}


def test_one_key_converges_on_the_federal_reserves_curve():
    factors, file, options = CURVES["Fed"]
    assert not jt.sample(jt.Gaussian(factors).settled(), read(file, **options), key=0).problems


@pytest.mark.validate
@pytest.mark.parametrize("name", CURVES)
def test_the_default_posterior_converges_and_keys_agree(name):
    factors, file, options = CURVES[name]
    fits = [
        jt.sample(jt.Gaussian(factors).settled(), read(file, **options), key=key)
        for key in range(5)
    ]
    assert [fit.problems for fit in fits] == [()] * 5
    tables = [fit.summary().drop([f"theta[{k}]" for k in range(factors)]) for fit in fits]
    means, errors = np.array([(t["mean"], t.sd / np.sqrt(t.ess_bulk)) for t in tables]).swapaxes(
        0, 1
    )
    assert np.abs((means - means.mean(0)) / errors).max() < 4.5


@pytest.mark.validate
@pytest.mark.parametrize(
    "options",
    [{"factors": 2}, {"factors": 1, "macro": "gdp", "surveys": jt.Survey("bill", "3M", "1Y")}],
    ids=["plain", "with a survey and a macro series"],
)
def test_ranks_are_uniform(options):
    prior = {
        "sigma": LogNormal(np.log(0.01), 0.2),
        "correlation": Normal(0.5, 0.15),
        "characteristic": Normal([1.0, 0.2], [0.1, 0.03])
        if options["factors"] > 1
        else Normal(0.3, 0.05),
        "drift_q": Normal(0.01, 0.002),
        "risk_slope": Normal(0.0, 0.2),
        "risk_level": Normal(0.0, 0.3),
        "noise": LogNormal(np.log(1e-3), 0.3),
    }
    model, maturities = jt.Gaussian(**options), [0.5, 2.0, 7.0]
    scores = rank_scores(jax.random.key(0), model, prior, maturities, 12, 0.5, 100, draws=100)
    assert np.abs(scores).max() < 4


@pytest.mark.validate
def test_the_bias_correction_slows_the_dynamics_and_keeps_the_prices():
    estimate = jt.qml(jt.Gaussian().settled(), read("us_gsw_zero_monthly", **CURVES["Fed"][2]))
    corrected = estimate.bias_corrected()
    assert 0 < corrected.derived["speed"][0] < estimate.derived["speed"][0]
    assert corrected.loglik < estimate.loglik
    np.testing.assert_allclose(corrected.fitted().mean, estimate.fitted().mean, atol=2e-5)
