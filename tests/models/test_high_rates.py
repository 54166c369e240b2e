"""Default priors follow the level of rates, and what no prior can mend is named."""

import jax
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.models import ParameterSpace
from jaxterm.models.validation import free_parameters
from jaxterm.results.cautions import estimate_cautions, posterior_cautions
from tests import small

MODELS = [jt.Vasicek(2), jt.Gaussian(2), jt.Affine(1, 2), jt.CIR(shift="free")]


def panel_around(mean, sigma=0.06):
    """Yields of a Vasicek model whose speeds are both 0.5, simulated without jaxterm."""
    rng, years, kept = np.random.default_rng(0), np.array(small.MATURITIES), np.exp(-0.5 / 12)
    rates = np.full(small.DATES, mean)
    for row in range(1, small.DATES):
        rates[row] += kept * (rates[row - 1] - mean) + sigma * np.sqrt(1 - kept**2) * rng.normal()
    span = -np.expm1(-0.5 * years) / 0.5
    intercept = (mean - 2 * sigma**2) * (years - span) + sigma**2 * span**2 / 2
    yields = (intercept + span * rates[:, None]) / years + 1e-3 * rng.normal(size=(len(rates), 3))
    return jt.Panel(yields, years, 1 / 12, units="decimal")


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_ordinary_panels_have_the_stated_priors_to_the_bit(model):
    stated, found = ParameterSpace(model, 3), free_parameters(model, panel_around(0.13, 0.02))
    jax.tree.map(
        np.testing.assert_array_equal, (stated.priors, stated.starts), (found.priors, found.starts)
    )


def test_high_rates_widen_the_defaults_and_not_the_users_priors():
    panel, own = panel_around(1.0), jt.priors.Normal(0.04, 0.05)
    theta = free_parameters(jt.Vasicek(), panel).priors["theta"]
    assert abs(theta.mean - 1) < theta.sd
    assert free_parameters(jt.Vasicek(), panel, {"theta": own}).priors["theta"].sd == 0.05

    def traced(yields):
        return jt.Target(jt.Vasicek(), jt.Panel(yields, panel.maturities, 1 / 12)).space.priors

    assert jax.jit(traced)(panel.yields)["theta"].sd == theta.sd


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.85, 1.0])
def test_the_mean_of_very_high_rates_is_found(mean):
    fit = jt.sample(jt.Vasicek(), panel_around(mean), key=0)
    low, median, high = np.quantile(fit.draws["theta"], [0.025, 0.5, 0.975])
    assert fit.converged and low < mean < high
    # Ten years fix the mean to sigma / (kappa sqrt(10)), or 0.038.
    assert abs(median - mean) < 3 * 0.038
    assert "conflict" not in str(fit.cautions)


def draws_at(**values):
    return jt.Params({name: np.full((2, 5, 1), value) for name, value in values.items()})


def test_a_prior_that_holds_the_mean_away_from_the_yields_is_named():
    panel, draws = panel_around(0.85), draws_at(kappa=0.02, theta=0.055)
    narrow = {"theta": jt.priors.Normal(0.04, 0.05)}
    caution = str(posterior_cautions(jt.Vasicek(), panel, draws, narrow)[0])
    assert "prior and the data conflict" in caution and "mean at 5.5%" in caution
    assert "conflict" not in str(posterior_cautions(jt.Vasicek(), panel, draws))


@pytest.mark.parametrize(
    "law",
    [
        jt.priors.Normal(0.01, 0.002),
        jt.priors.LogNormal(np.log(0.01), 0.2),
        jt.priors.Gamma(25, 2500),
        jt.priors.OnSquare(jt.priors.InverseGamma(10, 1e-3)),
        jt.priors.Uniform(0, 0.03),
    ],
    ids=lambda law: type(law).__name__,
)
def test_so_is_one_that_the_data_push_a_parameter_out_of(law):
    def cautions(sigma):
        draws = draws_at(kappa=2.0, theta=0.04, sigma=sigma)
        return posterior_cautions(jt.Vasicek(), panel_around(0.04, 0.01), draws, {"sigma": law})

    assert "conflict: the data put sigma[0] at 0.03" in str(cautions(0.02999))
    assert not cautions(0.013)


def with_short_end(values):
    yields = np.array(panel_around(0.04, 0.01).yields)
    yields[: len(values), 0] = values
    return jt.Panel(yields, small.MATURITIES, 1 / 12)


def test_a_short_end_that_is_mostly_pegged_gets_a_caution():
    estimate, errors = (jt.Params({"kappa": np.array([x])}) for x in (2.0, 0.1))
    for values in (np.full(80, 0.03), 0.03 + 1e-5 * np.sin(np.arange(120))):
        (caution,) = estimate_cautions(jt.Vasicek(), with_short_end(values), estimate, errors)
        assert "6M yield hardly moves" in str(caution)
    assert not estimate_cautions(jt.Vasicek(), with_short_end([]), estimate, errors)
