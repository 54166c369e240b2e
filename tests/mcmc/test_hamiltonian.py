"""Second tries with shorter steps leave the target as it is, and reach where long steps cannot."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxterm.mcmc.hamiltonian import hamiltonian
from jaxterm.mcmc.kernels import Chain

CHAINS, WIDTH = 20_000, 1.5


def funnel(position):
    """x is standard normal, and y given x is normal with the log standard deviation WIDTH x."""
    x, y = position
    return -(x**2) / 2 - WIDTH * x - (y * jnp.exp(-WIDTH * x)) ** 2 / 2, None


@jax.jit
def run(position, retry):
    kernel = hamiltonian(funnel, jnp.array(0.4), jnp.array(5), retry)
    end, info = jax.lax.scan(
        lambda chains, keys: jax.vmap(kernel)(keys, chains),
        jax.vmap(Chain.at)(position),
        jax.random.split(jax.random.key(0), (30, CHAINS)),
    )
    return end.position, info.is_divergent.mean()


def test_a_funnel_stays_exact_and_its_neck_is_no_trap():
    x, z = np.random.default_rng(0).normal(size=(2, CHAINS))
    start = np.c_[x, z * np.exp(WIDTH * x)]
    (plain, plain_divergent), (retried, divergent) = run(start, False), run(start, True)
    new_x, new_y = np.asarray(retried).T
    for draws in (new_x, new_y * np.exp(-WIDTH * new_x)):
        assert stats.kstest(draws, "norm").pvalue > 1e-3
    # Steps of 0.4 are unstable below x = -1.07, and steps of 0.1 below -2.
    neck = (x > -1.9) & (x < -1.5)
    stuck_before, stuck = (np.mean(end[neck, 0] == x[neck]) for end in (plain, retried))
    assert stuck < stuck_before / 5
    assert divergent < plain_divergent / 3


def test_a_chain_that_waits_for_longer_trajectories_ends_where_it_would_alone():
    def move(steps, key):
        chain, info = hamiltonian(funnel, jnp.array(0.1), steps, True)(key, Chain.at(jnp.ones(2)))
        return chain.position, info.evaluations

    steps, keys = np.array([0, 2, 9]), jax.random.split(jax.random.key(0), 3)
    together, evaluations = jax.vmap(move)(steps, keys)
    np.testing.assert_allclose(together, jax.lax.map(lambda x: move(*x), (steps, keys))[0])
    assert evaluations.tolist() == [1, 3, 10] and together[0].tolist() == [1, 1]
