import dataclasses

import numpy as np
import pytest
from scipy import integrate, linalg

import jaxterm as jt
from jaxterm.results import posterior
from tests.fits import MATURITIES, cir_fit, given_fit, unconverged
from tests.models import designs

STATES = np.array([[0.02, 0.005, -0.01], [0.05, 0.02, 0.0]])


def with_equal_measures(name):
    """A fit whose pricing parameters repeat the physical ones in every draw."""
    if name == "cir":
        fit = cir_fit(spread=0.2)
    elif name == "vasicek":
        model = jt.Vasicek()
        params = model.params(kappa=0.3, theta=0.04, sigma=0.02, kappa_q=0.1, noise=1e-3)
        fit = given_fit(model, params, STATES[:, :1], spread=0.2)
        fit.draws["drift_q"] = fit.draws["kappa"] * fit.draws["theta"]
    else:
        params = designs.canonical_params(theta_gaussian=0.0)
        fit = given_fit(designs.CANONICAL, params, STATES, spread=0.1, draws=10)
        fit.draws.update(theta_q=fit.draws["theta"], coupling_q=fit.draws["coupling"])
    fit.draws["kappa_q"] = fit.draws["kappa"]
    return fit


@pytest.mark.parametrize("name", ["cir", "vasicek", pytest.param("affine", marks=pytest.mark.slow)])
def test_the_term_premium_is_zero_when_the_measures_agree(name):
    assert np.abs(with_equal_measures(name).term_premium().draws).max() < 1e-14


def test_vasiceks_premium_has_its_textbook_form():
    """With one speed under both measures, a yield moves with the mean by 1 - B / maturity."""
    model, kappa, sigma, t = jt.Vasicek(), 0.3, 0.02, MATURITIES
    params = model.params(
        kappa=kappa, theta=0.04, sigma=sigma, kappa_q=kappa, drift_q=kappa * 0.06, noise=1e-3
    )
    fit, b = given_fit(model, params, [[0.03]]), -np.expm1(-kappa * t) / kappa
    premium = (0.06 - 0.04) * (1 - b / t)
    jensen = sigma**2 * (t - b - kappa * b**2 / 2) / (2 * kappa**2 * t)
    assert fit.term_premium().mean[0] == pytest.approx(premium, abs=1e-13)
    assert fit.term_premium(convexity=False).mean[0] == pytest.approx(premium - jensen, abs=1e-13)


@pytest.mark.parametrize("name", ["cir", pytest.param("affine", marks=pytest.mark.slow)])
def test_expectations_follow_the_matrix_exponential(name):
    fit = cir_fit()
    if name == "affine":
        fit = given_fit(designs.CANONICAL, designs.canonical_params(), STATES, draws=10)
    params = jt.Params({key: x[0, 0] for key, x in fit.params.values.items()})

    def expected(time, measure="physical"):
        drift, kappa, *_ = designs.matrices(fit.model, params, measure)
        mean = np.linalg.solve(kappa, drift)
        gap = (fit.states[0, 0] - mean) @ linalg.expm(-kappa * time).T
        return params.values.get("shift", 0.0) + (mean + gap).sum(1)

    for measure in ("physical", "pricing"):
        rates = np.stack([expected(time, measure) for time in MATURITIES], axis=1)
        assert fit.expected_short_rate(MATURITIES, measure=measure).mean == pytest.approx(rates)
    averages = np.stack([integrate.quad_vec(expected, 0, t)[0] / t for t in MATURITIES], axis=1)
    assert fit.expected_yields(convexity=False).mean == pytest.approx(averages)


def test_the_parts_add_up_draw_by_draw():
    fit = cir_fit(spread=0.1)
    yields = np.array(fit.panel.yields)
    yields[1, 2] = np.nan
    fit = dataclasses.replace(fit, panel=jt.Panel(yields, MATURITIES, fit.panel.dt))
    fitted, loadings = fit.fitted().draws, fit.loadings().draws[2, 7]
    params = jt.Params({name: x[2, 7] for name, x in fit.params.values.items()})
    direct = fit.model.yields(params, fit.states[2, 7], MATURITIES)
    np.testing.assert_allclose(fitted[2, 7], direct)
    np.testing.assert_allclose(loadings[:, 0] + fit.states[2, 7] @ loadings[:, 1:].T, direct)
    np.testing.assert_allclose(fit.residuals().draws, fit.panel.yields - fitted)
    np.testing.assert_allclose(fit.term_premium().draws + fit.expected_yields().draws, fitted)
    np.testing.assert_array_equal(fit.factors().draws, fit.states)


def test_summaries_made_piece_by_piece_are_those_of_all_draws(monkeypatch):
    monkeypatch.setattr(posterior, "_BLOCK", 2 * 4000 * 4)
    premium = cir_fit(spread=0.1).term_premium(["3M", 1, "5Y", 10.0])
    draws, table = premium.draws, premium.summary(0.9)
    np.testing.assert_allclose(premium.band(0.9), np.quantile(draws, [0.05, 0.95], axis=(0, 1)))
    np.testing.assert_allclose(premium.at(-1).draws, draws[:, :, -1:])
    assert list(table)[:6] == ["mean", "sd", "5%", "50%", "95%", "converged"]
    one = draws[:, :, 2, 1]
    expected = [one.mean(), one.std(), *np.quantile(one, [0.05, 0.5, 0.95]), True]
    assert table.loc[("2020-03-01", 1.0)].tolist()[:6] == pytest.approx(expected)


@pytest.mark.parametrize(
    "name", ["factors", "fitted", "residuals", "loadings", "expected_yields", "term_premium"]
)
def test_results_of_an_unconverged_fit_say_so(name):
    with pytest.warns(jt.ConvergenceWarning, match="stuck") as caught:
        result = getattr(unconverged(cir_fit()), name)()
    assert caught[0].filename == __file__
    assert "NOT CONVERGED" in repr(result)
    assert not result.summary()["converged"].any()


def test_observed_factors_give_no_prices():
    model = jt.Observed(jt.Vasicek())
    fit = given_fit(model, model.params(kappa=0.5, theta=0.04, sigma=0.01), [[0.02]])
    assert fit.expected_short_rate(2).mean[0] == pytest.approx([0.04 - 0.02 / np.e])
    for ask in (
        fit.term_premium,
        lambda: fit.fitted([10]),
        lambda: fit.bond_price(1),
        lambda: fit.forecast(1, [10]),
        lambda: fit.scenarios(1, measure="pricing"),
    ):
        with pytest.raises(jt.InputError, match="say nothing of bond prices"):
            ask()


def test_rates_that_explode_are_refused():
    model = jt.Vasicek()
    params = model.params(kappa=0.5, theta=0.04, sigma=0.01, kappa_q=-2.0, noise=1e-3)
    with pytest.raises(jt.InputError, match=r"4000 of 4000 draws.* 500 years"):
        given_fit(model, params, [[0.02]]).fitted([1, 900, 500, 2])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.fitted([]), "flat list"),
        (lambda fit: fit.fitted([-1]), "not a maturity"),
        (lambda fit: fit.term_premium(3650), "at most 1000"),
        (lambda fit: fit.expected_short_rate(1, measure="Q"), "'physical', 'pricing'"),
        (lambda fit: fit.factors().band(95), "such as 0.95"),
        (lambda fit: fit.factors().quantile(50), r"\[0, 1\]"),
        (lambda fit: fit.factors().at(3), "from 0 to 2"),
    ],
)
def test_bad_requests_are_refused(ask, message):
    with pytest.raises(jt.InputError, match=message):
        ask(cir_fit())
