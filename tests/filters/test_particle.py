import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special

import jaxterm as jt
from jaxterm.filters.boundary import CutNormal, Spike, draw_mixture
from jaxterm.filters.particle import systematic_resample
from jaxterm.filters.proposals import PROPOSALS
from tests.filters.cases import case, dense_normal, one_factor_quadrature, over_keys, quick_jit
from tests.marks import slow_but


def assert_unbiased(estimates, truth):
    ratios = np.exp(estimates - truth)
    error = ratios.std() / np.sqrt(len(ratios))
    assert error < 0.06, "too noisy to show a bias"
    assert abs(ratios.mean() - 1) < 4 * error


@pytest.mark.parametrize("proposal", slow_but(PROPOSALS, "lookahead"))
def test_each_proposal_is_unbiased_with_gaps_and_negative_q(proposal):
    _, model, params, panel, truth = case(2)
    count = {"lookahead": 16, "adapted": 64}.get(proposal, 600)
    runs = over_keys(
        lambda key: jt.likelihood(
            model, params, panel, key=key, particles=count, proposal=proposal
        ),
        400,
    )
    assert_unbiased(runs.value, truth.loglik)
    assert runs.resamplings.sum() > 0
    assert np.all((runs.ess > 1 - 1e-9) & (runs.ess < count + 1e-9))
    np.testing.assert_array_equal(runs.resamplings, (runs.ess[:, :-1] < count / 2).sum(1))


def test_the_lookahead_filter_is_exact_for_a_gaussian_model():
    model, panel = jt.Vasicek(2), case(2).panel
    params = model.params(
        kappa=[0.3, 1.0],
        theta=0.015,
        sigma=[0.01, 0.02],
        kappa_q=[0.0, 1.5],
        drift_q=0.005,
        noise=3e-3,
    )
    values = over_keys(lambda key: jt.loglik(model, params, panel, particles=4, key=key), 3)
    np.testing.assert_allclose(values, dense_normal(model, params, panel)[0], atol=1e-8, rtol=0)


@quick_jit
def particle_scores(params, panel, keys):
    def value(params, key):
        result = jt.likelihood(jt.CIR(1), params, panel, particles=200, threshold=0.9, key=key)
        return result.value, result

    return jax.vmap(jax.grad(value, has_aux=True), (None, 0))(params, keys)


KEYS = np.arange(200, dtype=np.uint32).reshape(100, 2)


@pytest.mark.validate
def test_the_score_agrees_with_the_gradient_of_the_quadrature():
    _, _, params, panel, truth = case(1)
    scores, runs = particle_scores(params, panel, KEYS)
    assert runs.resamplings.min() > 0
    assert_unbiased(runs.value, truth.loglik)
    assert 0.5 < runs.error.mean() / runs.value.std() < 2
    for name, exact in one_factor_quadrature(params, panel)[1].values.items():
        error = scores.values[name].std() / 10
        assert error < 0.03 * abs(exact), "too noisy to show a bias"
        assert abs(scores.values[name].mean() - exact) < 4 * error, name


@pytest.mark.slow
def test_vanished_weights_give_minus_infinity_and_a_status_but_no_nan():
    _, _, params, panel, _ = case(1)
    scores, runs = particle_scores(params.replace(noise=1e-200), panel, KEYS)
    assert np.all(runs.value == -np.inf)
    assert set(runs.status) == {"vanished"}
    assert "-inf" in runs.message
    assert not np.isnan(ravel_pytree((scores, runs.ess, runs.error))[0]).any()


def test_systematic_resampling_gives_each_particle_its_share_to_within_one():
    resample = quick_jit(jax.vmap(lambda w, u: systematic_resample(w, u, 50), (None, 0)))
    rng = np.random.default_rng(0)
    for _ in range(10):
        weights = rng.gamma(0.3, size=50) * (rng.random(50) < 0.7)
        parents = resample(weights, (np.arange(1000) + 0.5) / 1000)
        counts = np.array([np.bincount(row, minlength=50) for row in parents])
        expected = 50 * weights / weights.sum()
        assert np.abs(counts - expected).max() < 1
        np.testing.assert_allclose(counts.mean(0), expected, atol=2e-3)


@pytest.mark.parametrize("centre", [-500.0, -2.0, 0.0, 3.0])
def test_the_mixture_near_zero_reports_the_density_of_its_draws(centre):
    uniforms = (np.arange(200_000) + 0.5) / 200_000
    x, log_x, log_density = _draw(uniforms, centre)
    # Importance weights for a gamma law with the spike's power average to one.
    scale = np.median(x[100_000:])
    target = 0.01 * (log_x - np.log(scale)) - x / scale
    assert np.exp(target - log_density).mean() == pytest.approx(special.gamma(0.01), rel=1e-3)
    assert log_x.min() < -750


@quick_jit
def _draw(uniforms, centre):
    body = CutNormal.of(centre, 1.0)
    typical = body.moments()[0]
    return draw_mixture(uniforms, body, Spike(0.01, typical / 2, 0.3), 0.1, 2 * typical)
