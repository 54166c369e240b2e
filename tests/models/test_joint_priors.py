"""The priors of the near-unit-root paper."""

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jaxterm as jt
from jaxterm.models.families.correlation import PartialCorrelations, resolved
from jaxterm.models.priors import (
    EigenvaluePenalty,
    Feller,
    Gamma,
    LogNormal,
    Rank,
    SchotmanVanDijk,
    Shrinkage,
    TruncatedInverseGamma,
)
from jaxterm.models.priors.space import ParameterSpace
from tests.models import designs
from tests.models.designs import MATURITIES, PAPER, WEEK

weight = jax.jit(lambda term, model, params: term.log_density(model, params))
VASICEK = jt.Vasicek(fixed={"kappa_q": 0.3, "drift_q": 0.0, "noise": 1e-3})


def test_schotman_van_dijk_is_the_papers_formula():
    model, term = jt.Affine(0, 2), SchotmanVanDijk(WEEK, mean=0.01)
    pricing = {"kappa_q": 1, "coupling_q": 0, "shift": 0, "noise": 1e-3}
    params = model.params(
        kappa=[0.8, 0.9], coupling=0.3, theta_gaussian=[3, -2], sigma=[0.004, 0.005], **pricing
    )
    inverse = np.linalg.inv(np.eye(2) - linalg.expm(-np.array([[0.8, 0], [0.3, 0.9]]) * WEEK))
    law = stats.multivariate_normal(
        [0.01] * 2, 1000 * inverse @ np.diag(params.sigma**2) @ inverse.T
    )
    assert weight(term, model, params) == pytest.approx(law.logpdf([3, -2]), rel=1e-9)

    in_percent = stats.norm(1.0, np.sqrt(1000) * 0.25 / (1 - np.exp(-0.7 * WEEK))).logpdf(1.5)
    assert weight(term, PAPER, designs.paper_params()) == pytest.approx(in_percent + np.log(100))


@pytest.mark.parametrize("lowest", [0.0, 0.9])
def test_eigenvalue_penalty_is_the_papers_formula(lowest):
    term, level = EigenvaluePenalty(0.99, WEEK, power=2, lowest=lowest), (1 - 0.99) ** 2
    for nu in (0.5, 0.95, 0.999):
        params = designs.paper_params().replace(kappa=-np.log([nu, 0.98, 0.995]) / WEEK)
        g = (1 - nu) ** 2 if nu > 0.99 else level
        g = nu ** (np.log(level) / np.log(lowest)) if nu < lowest else g
        assert weight(term, PAPER, params) == pytest.approx(np.log(g * 0.005**2 / level**2))


def test_shrinkage_acts_on_eigenvalues_not_on_the_diagonal():
    params = designs.two_root_params()
    slowest = np.linalg.eigvals([[0.5, -0.2], [-0.3, 1.2]]).real.min()
    for speed, expected in ((slowest - 0.01, 0), (slowest + 0.01, -np.inf)):
        assert weight(Shrinkage(np.exp(-speed), 1.0), designs.TWO_ROOTS, params) == expected


def test_rank_prior_vanishes_where_factors_coincide():
    model, term = jt.Vasicek(2), Rank(MATURITIES, threshold=1e-6, power=2)

    def at(gap):
        params = model.params(kappa=1, theta=0, sigma=0.01, kappa_q=[0.5, 0.5 + gap], noise=1e-3)
        return weight(term, model, params)

    x = np.outer(MATURITIES, [0.5, 0.5001])
    log_det = 2 * np.log(linalg.svdvals(-np.expm1(-x) / x)).sum()
    assert at(1e-4) == pytest.approx(2 * (log_det - np.log(1e-6)), abs=1e-5)
    assert at(0.5) == 0 and at(0.0) < -30


def test_truncated_inverse_gamma():
    prior, whole = TruncatedInverseGamma(1.0, 1.0, 0.05), stats.invgamma(1.0)
    density, sample = jax.jit(
        lambda: (prior.log_density(np.array(0.04)), prior.draw(jax.random.key(0), (2000,)))
    )()
    assert density == pytest.approx(whole.logpdf(0.04) - whole.logcdf(0.05))
    assert stats.kstest(sample, lambda x: whole.cdf(x) / whole.cdf(0.05)).pvalue > 1e-3


def test_default_correlation_prior_treats_all_pairs_alike():
    prior, law = PartialCorrelations(4), stats.beta(3, 3, loc=-1, scale=2)

    @jax.jit
    @jax.vmap
    def draw(key):
        partial = prior.draw(key, (6,))
        correlation = resolved({"partial_correlation": partial}, 4)["correlation"]
        return partial, prior.log_density(partial), correlation

    partial, density, correlation = jax.device_get(draw(jax.random.split(jax.random.key(0), 5000)))
    assert all(stats.kstest(pair, law.cdf).pvalue > 1e-3 for pair in correlation.T)
    shapes = [3, 3, 3, 2.5, 2.5, 2]
    np.testing.assert_allclose(density, stats.beta(shapes, shapes, -1, 2).logpdf(partial))


def test_priors_compose_in_draws_density_and_mass():
    """A uniform nu, cut by shrinkage and weighted by the penalty, with theta given nu and sigma."""
    terms = [Shrinkage(0.9, 1.0), EigenvaluePenalty(0.6, 1.0), SchotmanVanDijk(1.0, scale=4)]
    prior = {"kappa": Gamma(1, 1), "sigma": LogNormal(-4, 0.5), "joint": terms}
    space = ParameterSpace(VASICEK, 3, prior)

    @jax.jit
    @jax.vmap
    def draw(key):
        return space.evaluate(space.draw_prior(key))

    params, density = jax.device_get(draw(jax.random.split(jax.random.key(0), 20_000)))
    kept = np.isfinite(density)
    kappa, theta, sigma = (params.values[name][kept, 0] for name in ("kappa", "theta", "sigma"))
    nu, grid = np.exp(-kappa), np.linspace(0, 0.9, 2001)

    def penalty(nu):
        return np.minimum(1, (1 - nu) / 0.4) ** 2

    mass = integrate.cumulative_trapezoid(penalty(grid), grid, initial=0)
    assert stats.kstest(nu, lambda x: np.interp(x, grid, mass / mass[-1])).pvalue > 1e-3
    assert stats.kstest(theta * (1 - nu) / (2 * sigma), "norm").pvalue > 1e-3
    assert stats.binomtest(kept.sum(), len(kept), mass[-1]).pvalue > 1e-3

    expected = np.log(nu * penalty(nu) * (kappa + np.log(0.9)))
    expected += stats.norm(0, 2 * sigma / (1 - nu)).logpdf(theta) + np.log(0.02)
    expected += stats.norm(-4, 0.5).logpdf(np.log(sigma))
    np.testing.assert_allclose(density[kept], expected, atol=1e-8)
    assert space.proper


def test_the_papers_whole_prior_has_no_walls():
    random = np.random.default_rng(0)
    panel = jt.Panel(random.normal(0.03, 0.005, (50, 10)), MATURITIES, WEEK)
    space = ParameterSpace(PAPER, 10, jt.priors.near_unit_root(panel))
    vectors = random.normal(-1, 1, (50, space.size))
    params, density = jax.device_get(jax.jit(jax.vmap(space.evaluate))(vectors))
    assert np.isfinite(density).all() and space.proper
    assert np.all(np.exp(-params.kappa * WEEK) <= 0.995)
    assert np.all(params.noise**2 <= np.var(panel.yields, axis=0, ddof=1))
    for kappa, theta in ((params.kappa, params.theta), (params.kappa_q, params.theta_q)):
        assert np.all(2 * kappa[:, 0] * theta[:, 0] >= params.sigma[:, 0] ** 2)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (lambda: {"kappa": Feller()}, 'under "joint"'),
        (lambda: {"joint": [Gamma(1, 1)]}, "must list joint priors"),
        (lambda: {"joint": Shrinkage(1.0, WEEK)}, "highest"),
        (lambda: {"joint": EigenvaluePenalty(0.9, WEEK, lowest=0.95)}, "lowest"),
        (lambda: {"joint": SchotmanVanDijk(WEEK), "theta": Gamma(1, 1)}, "drop one"),
        (lambda: {"joint": SchotmanVanDijk(WEEK), "drift": Gamma(1, 1)}, "drop one"),
        (lambda: {"noise": TruncatedInverseGamma(1, 1, 1e-6)}, "same units"),
    ],
)
def test_bad_input(prior, words):
    with pytest.raises(jt.InputError, match=words):
        ParameterSpace(jt.CIR(), 3, prior())
