"""Geweke's joint-distribution test of the papers' samplers.

Parameters, factors and yields are drawn from the model. Alternating a sweep of the sampler with a
fresh draw of the yields leaves that joint law as it is only if the sweep is right. Replications
are independent, so the change in any mean has an ordinary standard error.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.data.panel import Template
from jaxterm.mcmc.papers import PAPERS, composer
from jaxterm.mcmc.papers.chart import Chart
from jaxterm.models.observations import Observations
from jaxterm.models.priors import InverseGamma, LogNormal, Normal, OnSquare
from jaxterm.models.priors.space import ParameterSpace
from jaxterm.models.simulate import draw_panel

pytestmark = pytest.mark.slow

REPLICATIONS, SWEEPS, DATES, DT = 1500, 100, 6, 0.25
MATURITIES = np.array([0.5, 5.0])
# Up to 50 scores, each standard normal: all are within this with probability 0.999.
LIMIT = 4.3
NOISE = {"noise": OnSquare(InverseGamma(8, 8 * 6e-3**2))}
CIR_PRIOR = NOISE | {
    "kappa": LogNormal(np.log(0.8), 0.3),
    "drift": LogNormal(np.log(0.03), 0.2),
    "sigma": LogNormal(np.log(0.1), 0.2),
    "kappa_q": Normal(0.6, 0.15),
}
VASICEK_PRIOR = NOISE | {
    "kappa": LogNormal(np.log(0.8), 0.3),
    "theta": Normal(0.04, 0.01),
    "sigma": LogNormal(np.log(0.015), 0.2),
    "kappa_q": Normal(0.5, 0.1),
    "drift_q": Normal(0.02, 0.005),
}
AFFINE_PRIOR = NOISE | {
    "kappa": LogNormal(np.log(0.8), 0.3),
    "theta": LogNormal(np.log(0.04), 0.2),
    "sigma": LogNormal(np.log([0.08, 0.01]), 0.2),
    "kappa_q": LogNormal(np.log([0.3, 1.0]), 0.2),
    "theta_q": LogNormal(np.log(0.04), 0.2),
    "shift": Normal(0.0, 0.005),
}


def drift_scores(before, after):
    """z-scores of the changes in each column's mean and second moment."""
    assert np.mean(before != after) > 0.95, "the sampler hardly moved"
    before, after = ((np.asarray(x) - before.mean(0)) / before.std(0) for x in (before, after))
    changes = np.c_[after - before, after**2 - before**2]
    return changes.mean(0) / changes.std(0) * np.sqrt(len(changes))


def panel_scores(model, prior, method):
    paper = PAPERS[method]
    space = ParameterSpace(model, len(MATURITIES), prior)

    blank = Template(np.zeros((DATES, len(MATURITIES))), MATURITIES, DT)

    def target_for(yields):
        return paper.augment(space, Observations.from_arrays(yields, MATURITIES, jnp.asarray(DT)))

    def one(key):
        prior_key, panel_key, key = jax.random.split(key, 3)
        params = space.constrain(space.draw_prior(prior_key))
        path, yields, _ = draw_panel(panel_key, model, params, blank, None)
        chart = target_for(yields).chart

        def sweep(carry, key):
            (point, level, yields), (step_key, noise_key) = carry, key
            target = target_for(yields)
            kernel = paper.build(target)
            # Step sizes that followed the state would break the test, so they are held.
            scales = jax.eval_shape(kernel.init, (point, level)).scales
            scales = {
                name: jnp.full(x.shape, -5.5 if x.ndim == 2 else -3.5) for name, x in scales.items()
            }
            state = composer.GibbsState(point, level, target.log_density(point, level), scales, 0.0)
            state, _ = kernel.step(step_key, state)
            params = chart.params(state.point)
            noise = params.noise * jax.random.normal(noise_key, yields.shape)
            return (
                state.point,
                state.latent,
                model.yields(params, state.latent.T, MATURITIES) + noise,
            ), None

        start = (chart.point(params), path.level.T, yields)
        end, _ = jax.lax.scan(sweep, start, jax.random.split(key, (SWEEPS, 2)))
        return [
            jnp.r_[x[0], x[1][:, [0, 3, -1]].ravel(), x[1][:, 3] - x[1][:, 2]] for x in (start, end)
        ]

    return drift_scores(
        *jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), REPLICATIONS)))
    )


@pytest.mark.parametrize(
    "case",
    [
        (jt.CIR(2), CIR_PRIOR, "single-move"),
        (jt.CIR(first_state=(0.04, 0.02)), CIR_PRIOR, "single-move"),
        (jt.CIR(transition="euler"), CIR_PRIOR, "blocked"),
        (jt.Vasicek(), VASICEK_PRIOR, "blocked"),
        (jt.Affine(1, 2, separable=True), AFFINE_PRIOR, "near-unit-root"),
    ],
    ids=[
        "single-move",
        "single-move, normal start",
        "blocked CIR",
        "blocked Vasicek",
        "near-unit-root",
    ],
)
def test_the_joint_law_is_kept(case):
    assert np.abs(panel_scores(*case)).max() < LIMIT


def test_it_is_not_kept_without_the_charts_jacobian(monkeypatch):
    log_prior = Chart.log_prior

    def wrong(chart, point):
        return log_prior(chart, point) - jnp.log(chart.params(point).kappa).sum()

    monkeypatch.setattr(Chart, "log_prior", wrong)
    assert np.abs(panel_scores(jt.CIR(), CIR_PRIOR, "single-move")).max() > LIMIT


def test_the_euler_augmentation_keeps_its_joint_law():
    inner, first, paper = 3, 0.04, PAPERS["euler-augmentation"]
    prior = {name: CIR_PRIOR[name] for name in ("kappa", "drift")} | {
        "sigma": LogNormal(np.log(0.07), 0.2)
    }
    space = ParameterSpace(jt.Observed(jt.CIR(), conditional=True), 1, prior)
    step = DT / (inner + 1)

    def simulate(key, params):
        """An Euler path, as observations and the bridge's shocks."""

        def move(x, shock):
            x += (
                params.kappa * (params.theta - x) * step + params.sigma * jnp.sqrt(x * step) * shock
            )[0]
            return x, x

        _, path = jax.lax.scan(
            move, jnp.asarray(first), jax.random.normal(key, ((DATES - 1) * (inner + 1),))
        )
        path = jnp.append(first, path)
        shocks = jnp.diff(jnp.sqrt(path)).reshape(DATES - 1, -1).T / (
            params.sigma * np.sqrt(step) / 2
        )
        data = Observations.from_arrays(path[:: inner + 1, None], np.zeros(1), jnp.asarray(DT))
        return paper.augment(space, data), shocks

    def one(key):
        prior_key, key = jax.random.split(key)
        chart = Chart(space, ("drift",))
        start = chart.point(space.constrain(space.draw_prior(prior_key)))

        def sweep(point, key):
            target, shocks = simulate(key[0], chart.params(point))
            kernel = paper.build(target)
            state, _ = kernel.step(key[1], kernel.init((point, shocks)))
            skews = [jnp.sum((x - x.mean(0)) ** 2) for x in (shocks, state.latent)]
            return state.point, skews

        end, (drawn, kept) = jax.lax.scan(sweep, start, jax.random.split(key, (SWEEPS, 2)))
        return jnp.r_[start, drawn.mean()], jnp.r_[end, kept.mean()]

    before, after = jax.device_get(
        jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), REPLICATIONS))
    )
    assert np.abs(drift_scores(before, after)).max() < LIMIT
