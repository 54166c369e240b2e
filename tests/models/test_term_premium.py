"""`model.term_premium`, the premium as a pure function."""

import jax
import numpy as np
import pytest

import jaxterm as jt
from tests import shadow
from tests.fits import MATURITIES, cir_fit, given_fit
from tests.marks import slow_but
from tests.models import designs

VASICEK, KAPPA, SIGMA = jt.Vasicek(), 0.3, 0.02
PARAMS = VASICEK.params(
    kappa=KAPPA, theta=0.04, sigma=SIGMA, kappa_q=KAPPA, drift_q=KAPPA * 0.06, noise=1e-3
)


def gaussian_fit():
    model = jt.Gaussian(2)
    params = model.params(
        kappa=[[0.9, -0.6], [0.1, 0.2]],
        theta=[0.03, 0.045],
        sigma=[0.009, 0.008],
        correlation=0.7,
        kappa_q=[0.05, 0.5],
        drift_q=0.005,
        noise=1e-3,
    )
    return given_fit(model, params, [[0.02, 0.03], [0.05, 0.04]], spread=0.05, draws=10)


def bounded_fit(bound=0.0, **values):
    model = jt.Vasicek(lower_bound=bound)
    params = shadow.TRUTH if not values else jt.Params(shadow.TRUTH.values | values)
    return given_fit(model, params, [[0.02], [0.0], [-0.02]], spread=0.05, draws=250)


FITS = {
    "CIR": lambda: cir_fit(spread=0.1),
    "bound": bounded_fit,
    "free bound": lambda: bounded_fit("free", lower_bound=np.array(-0.004)),
    "bound by date": lambda: bounded_fit({"2020-01-01": 0.002, "2020-03-01": -0.003}),
    "Gaussian": gaussian_fit,
    "affine": lambda: given_fit(
        designs.CANONICAL, designs.canonical_params(), [[0.02, 0.005, -0.01]], draws=10
    ),
}


@pytest.mark.parametrize("name", slow_but(FITS, "CIR", "bound"))
def test_it_is_the_fits_premium_draw_by_draw(name):
    fit = FITS[name]()
    params = jt.Params({key: x[1, :5] for key, x in fit.params.values.items()})
    by_draw = jax.vmap(lambda params, last: fit.model.term_premium(params, last, MATURITIES))
    ours = jax.jit(by_draw)(params, fit.states[1, :5, -1])
    assert np.abs(ours).max() > 1e-4
    np.testing.assert_allclose(ours, fit.term_premium().draws[1, :5, -1], rtol=0, atol=1e-13)


def test_vasiceks_premium_and_its_gradient_have_their_textbook_forms():
    """With one speed under both measures, a yield moves with the mean by 1 - B / maturity."""
    t, states = MATURITIES, np.full((2, 3, 1), 0.03)
    b = -np.expm1(-KAPPA * t) / KAPPA
    jensen = SIGMA**2 * (t - b - KAPPA * b**2 / 2) / (2 * KAPPA**2 * t)

    @jax.jit
    def found(params):
        slopes = jax.jacrev(VASICEK.term_premium)(params, [0.03], list(t))
        return VASICEK.term_premium(params, states, t, convexity=False), slopes

    premium, slopes = found(PARAMS)
    assert premium.shape == (2, 3, 4)
    np.testing.assert_allclose(premium[1, 2], 0.02 * (1 - b / t) - jensen, rtol=0, atol=1e-13)
    np.testing.assert_allclose(slopes.drift_q.ravel(), (1 - b / t) / KAPPA, rtol=1e-9)


@pytest.mark.slow
def test_with_a_bound_it_solves_the_pricing_equation_and_has_its_slope():
    rows, premium = np.array([280, 240, 200]), shadow.zero_yields(7) - shadow.zero_yields(7, False)
    at = jax.value_and_grad(lambda x: shadow.MODEL.term_premium(shadow.TRUTH, x, [7])[0])
    values, slopes = jax.jit(jax.vmap(at))(shadow.GRID[rows, None])
    np.testing.assert_allclose(values, premium[rows], atol=1e-4)
    np.testing.assert_allclose(slopes[:, 0], np.gradient(premium, shadow.GRID)[rows], atol=5e-3)


@pytest.mark.parametrize(
    ("model", "factors", "maturities", "message"),
    [
        (VASICEK, [0.03, 0.01], [10], "last axis must hold 1 factors"),
        (VASICEK, [0.03], [-1], "0 or more"),
        (jt.CIR(), [-0.01], [10], "below 0"),
        (jt.Observed(VASICEK), [0.03], [10], "say nothing of bond prices"),
    ],
)
def test_what_has_no_premium_is_refused(model, factors, maturities, message):
    with pytest.raises(jt.InputError, match=message):
        model.term_premium(PARAMS, factors, maturities)
