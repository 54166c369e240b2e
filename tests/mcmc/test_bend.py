"""The bend is a bijection with the Jacobian that it states, and straightens a curved law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxterm as jt
from jaxterm._runtime.batching import as_batch, row
from jaxterm.inference import short_cuts
from jaxterm.mcmc import transport_kernel, warm_up
from jaxterm.mcmc.bending import Scores, bent, straightened
from jaxterm.mcmc.chains import Chains, start_adaptation
from jaxterm.mcmc.maps.bend import Bend, fit_bend
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.transport_kernel import Tuning
from tests import small
from tests.mcmc.warming import at_best_candidate

SIZE = 4


def curved(count, seed=0):
    """Draws and gradients of a law with a ridge, a funnel and a skew, none of the bend's form."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, count))
    points = np.c_[
        a, b + np.exp(a / 2), c * np.sqrt(1 + jax.nn.sigmoid(a) * 3), rng.gumbel(size=count)
    ]

    def log_density(x):
        variance = 1 + jax.nn.sigmoid(x[0]) * 3
        squares = x[0] ** 2 + (x[1] - jnp.exp(x[0] / 2)) ** 2 + x[2] ** 2 / variance
        return -(squares + jnp.log(variance)) / 2 - x[3] - jnp.exp(-x[3])

    return points, np.asarray(jax.jit(jax.vmap(jax.grad(log_density)))(points))


def test_it_has_an_inverse_and_its_jacobian_is_right_far_from_the_centre_too():
    rng, below = np.random.default_rng(0), np.tri(SIZE, k=-1)
    masks = Bend(1, 1, below, 0.05, 1, below, below[:, :, None] * below[:, None])
    bend = jax.tree.map(lambda x, y: 0.3 * rng.normal(size=x.shape) * y, Bend.identity(SIZE), masks)

    @jax.jit
    @jax.vmap
    def round_trip(z):
        (x, log_jacobian), jacobian = bend.forward(z), jax.jacfwd(bend.forward)(z)[0]
        return bend.inverse(x), log_jacobian, jnp.linalg.det(jacobian)

    z = rng.normal(size=(40, SIZE)) * np.geomspace(0.1, 100, 40)[:, None]
    back, log_jacobian, determinant = round_trip(z)
    np.testing.assert_allclose(back, z, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(np.exp(log_jacobian), determinant, rtol=1e-9)


def test_it_leaves_little_of_the_mismatch_in_draws_that_it_has_not_seen():
    bend, (points, gradients) = jax.jit(fit_bend)(*curved(400)), curved(2000, seed=1)
    z = jax.jit(jax.vmap(bend.inverse))(points)
    centred = (points - points.mean(0)) / points.std(0) + gradients * points.std(0)
    assert np.mean(jax.vmap(bend.mismatch)(z, gradients) ** 2) < np.mean(centred**2) / 5


def chains_at(points, gradients):
    """Four chains with three more coordinates, under a map whose whitener is not triangular."""
    rng, (values, vectors) = np.random.default_rng(2), np.linalg.eigh(np.cov(points.T))
    transport = TransportMap(
        points.mean(0),
        vectors * np.sqrt(values),
        np.zeros(3),
        np.ones(3),
        None,
        rng.normal(size=(SIZE, 3)),
        Bend.identity(SIZE),
    )
    tuning = Tuning(transport, np.array(0.7), np.ones(()), np.array(False), None, None, None)
    position, adaptation = rng.normal(size=(4, SIZE + 3)), start_adaptation(tuning.step)
    chains = Chains(tuning, position, adaptation, np.zeros(2, np.uint32))
    return as_batch(chains), as_batch(Scores(points, gradients))


def places(chains):
    transport, position = row((chains.tuning.transport, chains.position))
    heads, _ = jax.vmap(transport.head)(position)
    return np.c_[
        transport.vector(position), jax.vmap(transport.mean_noise)(heads) + position[:, SIZE:]
    ]


def test_no_chain_moves_as_its_map_is_bent_or_straightened():
    before, scores = chains_at(*curved(500))
    after = bent(before, scores)
    again = straightened(after)
    assert [x.tuning.transport.is_bent[0] for x in (before, after, again)] == [False, True, False]
    for chains in (after, again):
        np.testing.assert_allclose(places(chains), places(before), atol=1e-9)


@pytest.mark.parametrize("spoil", [np.nan, 0.0], ids=["not finite", "mere noise"])
def test_a_bend_that_does_not_help_is_not_kept(spoil):
    points, noise = np.random.default_rng(3).normal(size=(2, 500, SIZE))
    chains, scores = chains_at(points, noise - points + spoil)
    after = bent(chains, scores)
    assert not after.tuning.transport.is_bent[0]
    np.testing.assert_array_equal(after.position, chains.position)


@pytest.mark.slow
@pytest.mark.parametrize("is_slow", [False, True])
def test_only_chains_that_are_still_slow_lose_their_bend(is_slow, monkeypatch):
    monkeypatch.setattr(warm_up, "_STRAIGHT_STEP", np.inf)
    monkeypatch.setattr(transport_kernel, "_SLOW_STEP_ALONE", np.inf if is_slow else 0.0)
    targets, state, _ = at_best_candidate(jt.Vasicek())
    state = warm_up.run_stages(targets, state, warm_up.burn_in(4) + warm_up.tuning(4))
    tuning = state.chains.tuning
    assert transport_kernel.needs_proposal(tuning) == is_slow != tuning.transport.is_bent


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxterm.IdentificationWarning")
def test_a_fit_with_a_bend_agrees_with_one_without(monkeypatch):
    for threshold in ("_PROMISING", "_FAIR"):
        monkeypatch.setattr(short_cuts, threshold, np.inf)
    monkeypatch.setattr(warm_up, "_STRAIGHT_STEP", np.inf)
    with_bend = jt.sample(jt.Vasicek(), small.panel(), key=2)
    monkeypatch.setattr(warm_up, "bent", lambda chains, _: chains)
    without = jt.sample(jt.Vasicek(), small.panel(), key=2)
    assert with_bend.summary().ess_bulk.min() != without.summary().ess_bulk.min()
    small.assert_same_posterior(with_bend, without)
    masses = [fit.modes[0] for fit in (with_bend, without)]
    error = np.hypot(*(mode.log_mass_se for mode in masses))
    assert abs(masses[0].log_mass - masses[1].log_mass) < 4 * error
