"""Leaps keep the posterior as it is, however wrong their proposal's weights are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.inference.learning import _leaping_share
from jaxterm.mcmc import adaptation
from jaxterm.mcmc.design import Design
from jaxterm.mcmc.kernels import Chain
from jaxterm.mcmc.leaps import fit_proposal, leaps
from jaxterm.mcmc.search import find_candidates
from jaxterm.mcmc.target import padded
from tests import small


def test_leaps_find_the_true_weights_of_two_far_lobes():
    chains, weight = 4000, 0.1
    rng = np.random.default_rng(0)
    points = rng.normal(size=(600, 2)) + np.repeat([[0, 0], [12, 0]], 300, axis=0)

    def density(position):
        lobes = -jnp.sum((position - np.array([[0, 0], [12, 0]])) ** 2, axis=-1) / 2
        return jax.nn.logsumexp(lobes + np.log([1 - weight, weight])), None

    kernel = leaps(density, fit_proposal(points, np.ones(600)), jnp.array(30))
    keys = jax.random.split(jax.random.key(0), chains)
    x, y = np.asarray(jax.vmap(kernel, (0, None))(keys, Chain.at(jnp.zeros(2)))[0].position).T
    assert abs(np.mean(x > 6) - weight) < 4 * np.sqrt(weight * (1 - weight) / chains)
    assert abs(y.var() - 1) < 4 * np.sqrt(2 / chains)


@pytest.mark.slow
def test_the_share_of_leaping_transitions_tells_a_good_proposal_from_a_bad_one():
    target, key = padded(jt.Target(jt.Vasicek(), small.panel())), jax.random.key(0)
    design, best = Design.usual(target), find_candidates(key, target, 32)[0]
    chains = adaptation.start_chains(key, target, best, 4, design)
    chains = adaptation.adapt(key, target, chains, design, adaptation.WHOLE)[0].tuned(leaps=8)
    good = chains.tuning.proposal
    bad = good._replace(roots=100 * good.roots)
    shares = [_leaping_share(key, target, chains.tuned(proposal=x)) for x in (good, bad)]
    assert shares[0] > 0.6 and shares[1] == 0


@pytest.mark.validate
def test_a_fit_that_leaps_agrees_with_one_that_does_not(monkeypatch):
    plain = small.fit(jt.Vasicek())
    monkeypatch.setattr(adaptation, "_LEAPING_STEP", np.inf)
    leaping = jt.sample(jt.Vasicek(), small.panel(), key=2)
    assert leaping.converged and "Learning to leap" in leaping.seconds.keys() - plain.seconds.keys()
    small.assert_same_posterior(leaping, plain)
