"""Independence steps keep the posterior as it is, however wrong their proposal's weights are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.inference import short_cuts
from jaxterm.mcmc import learning, transport_kernel, warm_up
from jaxterm.mcmc.chains import Plan
from jaxterm.mcmc.independence import fit_proposal, independence_steps
from jaxterm.mcmc.kernels import Chain
from tests import small
from tests.mcmc.warming import at_best_candidate


def test_they_find_the_true_weights_of_two_far_lobes():
    chains, weight = 4000, 0.1
    rng = np.random.default_rng(0)
    points = rng.normal(size=(600, 2)) + np.repeat([[0, 0], [12, 0]], 300, axis=0)

    def density(position):
        lobes = -jnp.sum((position - np.array([[0, 0], [12, 0]])) ** 2, axis=-1) / 2
        return jax.nn.logsumexp(lobes + np.log([1 - weight, weight])), None

    kernel = independence_steps(density, fit_proposal(points, np.ones(600)), jnp.array(30))
    keys = jax.random.split(jax.random.key(0), chains)
    x, y = np.asarray(jax.vmap(kernel, (0, None))(keys, Chain.at(jnp.zeros(2)))[0].position).T
    assert abs(np.mean(x > 6) - weight) < 4 * np.sqrt(weight * (1 - weight) / chains)
    assert abs(y.var() - 1) < 4 * np.sqrt(2 / chains)


@pytest.mark.slow
def test_the_share_of_moving_transitions_tells_a_good_proposal_from_a_bad_one():
    targets, state, candidates = at_best_candidate(jt.Vasicek())
    chains = warm_up.run_stages(targets, state, warm_up.burn_in(4) + warm_up.tuning(4)).chains
    state = state.replace(chains=chains, history=learning.history_for(chains, candidates))

    def share(proposal):
        trial = [warm_up.Stage(1, plan=Plan(most_steps=0))]
        return warm_up.run_stages(
            targets, state.tuned(proposal=proposal, independence=8), trial
        ).history.moved

    good = chains.tuning.proposal
    bad = good._replace(roots=100 * good.roots)
    assert share(good) > 0.6 and share(bad) == 0


@pytest.mark.slow
def test_a_fit_that_makes_them_agrees_with_one_that_does_not(monkeypatch):
    plain = small.fit(jt.Vasicek())
    monkeypatch.setattr(short_cuts, "_PROMISING", np.inf)
    monkeypatch.setattr(transport_kernel, "_SLOW_STEP_ALONE", np.inf)
    moving = jt.sample(jt.Vasicek(), small.panel(), key=2)
    assert moving.converged and "Fitting a proposal" in moving.seconds.keys() - plain.seconds.keys()
    small.assert_same_posterior(moving, plain)
