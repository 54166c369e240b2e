import datetime

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxterm as jt
from jaxterm.results.pricing.options import bond_option, discount_factors
from tests.fits import cir_fit, given_fit, unconverged
from tests.models import designs

ql = pytest.importorskip("QuantLib")
RATE, KAPPA, THETA = 0.04, 0.3, 0.05


@pytest.fixture(params=["cir", "vasicek"])
def pair(request):
    """A fit with one factor, and QuantLib's model of its pricing measure."""
    if request.param == "cir":
        model, reference = jt.CIR(), ql.CoxIngersollRoss(RATE, THETA, KAPPA, 0.1)
        own = {"theta": KAPPA * THETA / 0.9, "sigma": 0.1}
    else:
        model, reference = jt.Vasicek(), ql.Vasicek(RATE, KAPPA, THETA, 0.015)
        own = {"theta": 0.01, "sigma": 0.015, "drift_q": KAPPA * THETA}
    params = model.params(kappa=0.9, kappa_q=KAPPA, noise=1e-3, **own)
    return given_fit(model, params, [[0.02], [RATE]]), reference


def test_bonds_match_quantlib(pair):
    fit, reference = pair
    times = np.array([0.25, 0.75, 1.25])
    berlin = datetime.datetime.fromisoformat("2020-01-01T00:00+01:00")
    for date, rate in [(None, RATE), ("2020-01-01", 0.02), (0, 0.02), (berlin, 0.02)]:
        zeros = np.array([reference.discountBond(0, t, rate) for t in times])
        assert fit.bond_price(times, date=date).mean == pytest.approx(zeros, abs=1e-12)
        price = fit.bond_price("15M", coupon=0.06, date=date).mean
        assert price == pytest.approx(0.03 * zeros.sum() + zeros[-1], abs=1e-12)


def test_options_on_zeros_match_quantlib(pair):
    fit, reference = pair
    # QuantLib's CIR formula gives 0 for a call very far in the money; a later test has those.
    for expiry, maturity in [(0.25, 0.5), (1, 5), (10, 30)]:
        forward = reference.discountBond(0, maturity, RATE) / reference.discountBond(
            0, expiry, RATE
        )
        strikes = forward ** np.array([2.0, 1.1, 1.0, 0.9, 0.5])
        for kind, side in [("call", ql.Option.Call), ("put", ql.Option.Put)]:
            expected = [reference.discountBondOption(side, k, expiry, maturity) for k in strikes]
            prices = fit.option_price(kind, expiry, maturity, strikes, draws=4).mean
            assert prices == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kind", ["cap", "floor"])
def test_caps_and_floors_match_quantlib(pair, kind):
    fit, reference = pair
    today, count, calendar = ql.Date(15, 1, 2020), ql.SimpleDayCounter(), ql.NullCalendar()
    ql.Settings.instance().evaluationDate = today
    dates = [today + ql.Period(3 * quarter, ql.Months) for quarter in range(13)]
    zeros = [reference.discountBond(0, quarter / 4, RATE) for quarter in range(13)]
    curve = ql.YieldTermStructureHandle(ql.DiscountCurve(dates, zeros, count))
    index = ql.IborIndex(
        "3M", ql.Period("3M"), 0, ql.USDCurrency(), calendar, ql.Unadjusted, False, count, curve
    )
    for first, start in [(1, None), (0, 0), (4, "1Y")]:
        leg = ql.IborLeg([1.0], ql.Schedule(dates[first:], calendar, ql.Unadjusted), index)
        for strike in (0.03, 0.05):
            contract = (ql.Cap if kind == "cap" else ql.Floor)(leg, [strike])
            contract.setPricingEngine(ql.AnalyticCapFloorEngine(reference, curve))
            price = fit.cap_price(kind, "3Y", strike, start=start, draws=4).mean
            assert price == pytest.approx(contract.NPV(), abs=1e-9)


@pytest.mark.slow
def test_options_on_coupon_bonds_match_jamshidians_sum(pair):
    fit, reference = pair
    times, sizes = np.arange(3.0, 8.0), np.array([0.05] * 4 + [1.05])

    def zeros(rate):
        return np.array([reference.discountBond(2, t, rate) for t in times])

    for strike in (0.95, 1.0, 1.04):
        parts = zeros(optimize.brentq(lambda r, k=strike: zeros(r) @ sizes - k, -1, 1, xtol=1e-15))
        puts = [
            reference.discountBondOption(ql.Option.Put, k, 2, t)
            for k, t in zip(parts, times, strict=True)
        ]
        price = fit.option_price("put", 2, 7, strike, coupon=0.05, frequency=1, draws=4).mean
        assert price == pytest.approx(sizes @ puts, abs=1e-9)


def test_negative_coupons_match_an_integral_over_the_short_rate():
    kappa, theta, sigma, rate, model = 0.1, -0.002, 0.006, -0.006, jt.Vasicek()
    params = model.params(kappa=kappa, theta=theta, sigma=sigma, kappa_q=kappa, noise=1e-3)
    fit, terms = given_fit(model, params, [[rate]]), {"frequency": 1, "draws": 4}
    swaption = fit.option_price("put", 1, 6, 1.0, coupon=-0.005, **terms)
    assert swaption.mean == pytest.approx(0.00909621, abs=5e-9)

    def bond(rate, coupon):
        zeros = [ql.Vasicek(rate, kappa, theta, sigma).discountBond(0, t, rate) for t in range(6)]
        return coupon * sum(zeros[1:]) + zeros[-1]

    # The short rate in one year, under the measure whose numeraire is the bond that matures then.
    slope, variance = -np.expm1(-kappa) / kappa, sigma**2 * -np.expm1(-2 * kappa) / (2 * kappa)
    law = stats.norm(
        rate + (theta - rate) * kappa * slope - (sigma * slope) ** 2 / 2, variance**0.5
    )
    discount = ql.Vasicek(rate, kappa, theta, sigma).discountBond(0, 1, rate)
    for coupon, strike in [
        (-0.005, 0.97),
        (-0.005, 1.03),
        (-0.1, 0.5),
        (-0.19, 0.06),
        (-0.21, 0.01),
    ]:
        price = fit.bond_price(5, coupon=coupon, frequency=1).mean
        assert price == pytest.approx(bond(rate, coupon), abs=1e-12)

        def gain(r, coupon=coupon, strike=strike):
            return bond(r, coupon) - strike

        kink = optimize.brentq(gain, -0.07, 0.06) if gain(0.06) < 0 < gain(-0.07) else -0.07
        for kind, sign in [("call", 1), ("put", -1)]:
            expected = (
                discount
                * integrate.quad(
                    lambda r, sign=sign: law.pdf(r) * max(sign * gain(r), 0),
                    -0.07,
                    0.06,
                    points=[kink],
                )[0]
            )
            price = fit.option_price(kind, 1, 6, strike, coupon=coupon, **terms).mean
            assert price == pytest.approx(expected, abs=1e-9), (kind, coupon, strike)


def cir_call(rate, drift, kappa, sigma, expiry, maturity, strike):
    """Equation 32 of Cox, Ingersoll and Ross (1985)."""
    gamma = np.sqrt(kappa**2 + 2 * sigma**2)

    def bond(time):
        below = (gamma + kappa) * np.expm1(gamma * time) + 2 * gamma
        log_a = 2 * drift / sigma**2 * (np.log(2 * gamma / below) + (gamma + kappa) * time / 2)
        return log_a, 2 * np.expm1(gamma * time) / below

    log_a, b = bond(maturity - expiry)
    phi, psi = 2 * gamma / (sigma**2 * np.expm1(gamma * expiry)), (kappa + gamma) / sigma**2

    def leg(time, total):
        centre = 2 * phi**2 * rate * np.exp(gamma * expiry) / total
        chance = stats.ncx2.cdf(
            2 * (log_a - np.log(strike)) / b * total, 4 * drift / sigma**2, centre
        )
        return np.exp(bond(time)[0] - bond(time)[1] * rate) * chance

    return leg(maturity, phi + psi + b) - strike * leg(expiry, phi + psi)


def test_calls_match_the_cir_formula_far_from_the_feller_condition_and_from_the_money():
    rng, model, count = np.random.default_rng(1), jt.CIR(), 2000

    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    rate, drift, sigma = spread(1e-6, 0.2), spread(1e-5, 0.1), spread(0.02, 0.8)
    kappa, expiry, life = rng.uniform(-0.2, 2, count), spread(0.004, 10), spread(0.1, 20)

    @jax.jit
    @jax.vmap
    def price(rate, drift, kappa, sigma, expiry, life, moneyness):
        params = model.params(kappa=1.0, theta=drift, sigma=sigma, kappa_q=kappa, noise=1e-3)
        near, far = discount_factors(model, params, rate[None], expiry + life * np.arange(2))
        strike, due = (far / near) ** moneyness, (expiry + life)[None]
        return bond_option(model, params, rate[None], expiry, due, np.ones(1), strike).call, strike

    moneyness = np.exp(rng.normal(size=count) * spread(0.01, 1))
    calls, strike = map(np.asarray, price(rate, drift, kappa, sigma, expiry, life, moneyness))
    expected = cir_call(rate, drift, kappa, sigma, expiry, expiry + life, strike)
    assert np.mean(2 * drift < sigma**2) > 0.5
    np.testing.assert_allclose(calls, expected, atol=1e-8, rtol=0)


def assert_priced_as_simulated(fit, coupon, paths):
    """A bond, calls on it in one year, and a caplet and a floorlet, against discounted payoffs."""
    lives = np.array([0.5, 1, 1.5, 2])
    futures = fit.scenarios(1, lives, dt=1, paths=paths, measure="pricing", key=1)
    discount, zeros = futures.discount[:, 1], np.exp(-lives * futures.yields[:, 1])
    bond, simple = zeros[:, -1] + coupon / 2 * zeros.sum(1), 2 * (1 / zeros[:, 0] - 1)
    strikes, rate = np.quantile(bond, [0.1, 0.5, 0.9]), simple.mean()
    terms = {"frequency": 2, "draws": 4}
    for price, payoff in [
        (fit.bond_price(3), zeros[:, -1:]),
        (fit.option_price("call", 1, 3, strikes, coupon=coupon, **terms), bond[:, None] - strikes),
        (
            fit.cap_price("cap", 1.5, rate, start=1, **terms),
            zeros[:, :1] * (simple - rate)[:, None] / 2,
        ),
        (
            fit.cap_price("floor", 1.5, rate, start=1, **terms),
            zeros[:, :1] * (rate - simple)[:, None] / 2,
        ),
    ]:
        values = discount[:, None] * np.maximum(payoff, 0)
        errors = (price.mean - values.mean(0)) / stats.sem(values)
        assert np.abs(errors).max() < 4, (price, errors)


@pytest.mark.slow
@pytest.mark.parametrize("coupon", [0.0, pytest.param(-0.03, marks=pytest.mark.validate)])
def test_two_factor_prices_match_simulation(coupon):
    assert_priced_as_simulated(cir_fit(), coupon, 20_000)


@pytest.mark.validate
@pytest.mark.parametrize("name", ["correlated", "separable", "canonical"])
def test_prices_in_richer_models_match_simulation(name):
    if name == "correlated":
        model, state = jt.Vasicek(2, correlated=True), [0.03, 0.01]
        params = model.params(
            kappa=1, theta=0.02, sigma=[0.01, 0.02], kappa_q=[0, 1], correlation=-0.7, noise=1e-3
        )
    elif name == "separable":
        model, params, state = designs.PAPER, designs.paper_params(), [0.02, 0.005, -0.01]
    else:
        model, params, state = designs.CANONICAL, designs.canonical_params(), [0.02, 0.005, -0.01]
    fit = given_fit(model, params, state)
    assert_priced_as_simulated(fit, 0.05 if name == "correlated" else 0.0, 20_000)


def test_each_draw_is_priced_with_its_own_parameters_and_factors():
    fit = cir_fit(spread=0.1)
    calls = fit.option_price("call", 1, 3, 1e-3, draws=40).draws
    zeros = fit.bond_price([1, 3]).draws[:, ::100]
    assert zeros.std() > 0.01
    np.testing.assert_allclose(calls[..., 0], zeros[..., 1] - 1e-3 * zeros[..., 0], atol=1e-10)


def test_an_option_that_expires_today_is_worth_its_payoff():
    fit = cir_fit()
    (bond,), strikes = fit.bond_price(3).mean, np.array([0.5, 1.0])
    puts = fit.option_price("put", 0, 3, strikes, draws=4).mean
    assert puts == pytest.approx(np.maximum(strikes - bond, 0), abs=1e-12)


def test_prices_from_an_unconverged_fit_say_so():
    fit = unconverged(cir_fit())
    for ask in (
        lambda: fit.bond_price(3),
        lambda: fit.option_price("put", 1, 3, 0.9, draws=4),
        lambda: fit.cap_price("cap", 1, 0.03, draws=4),
    ):
        with pytest.warns(jt.ConvergenceWarning, match="stuck"):
            assert "NOT CONVERGED" in repr(ask())


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.bond_price(5, coupon=5), "looks like percent"),
        (lambda fit: fit.bond_price(5, coupon=[0.01, 0.02]), "one yearly rate"),
        (lambda fit: fit.bond_price(5, frequency=0), "frequency"),
        (lambda fit: fit.bond_price(5, date="2020-02-10"), "nearest date is 2020-02-01"),
        (lambda fit: fit.bond_price(5, date="soon"), "write it like"),
        (lambda fit: fit.bond_price(5, date=3), "from 0 to 2"),
        (lambda fit: fit.option_price("cap", 1, 5, 0.9), "'call', 'put'"),
        (lambda fit: fit.option_price("put", 5, 1, 0.9), "maturity later"),
        (lambda fit: fit.option_price("put", 1, 5, 95), "face value of 1"),
        (lambda fit: fit.option_price("put", 1, 5, np.nan), "finite"),
        (lambda fit: fit.cap_price("cap", 5, 4), "looks like percent"),
        (lambda fit: fit.cap_price("cap", 1.1, 0.04), "3.4 periods"),
        (lambda fit: fit.cap_price("cap", 0.25, 0.04), "0 periods"),
    ],
)
def test_bad_terms_are_refused(ask, message):
    with pytest.raises(jt.InputError, match=message):
        ask(cir_fit())
