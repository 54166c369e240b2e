"""Maps that are fitted with no chain, and independence steps from them, against a quadrature."""

import functools

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import jaxterm as jt
from jaxterm._runtime.batching import as_batch
from jaxterm.inference import short_cuts
from jaxterm.inference.diagnostics import describe
from jaxterm.inference.driver import Settings
from jaxterm.inference.progress import Progress
from jaxterm.mcmc.importance import Walks, walk_on
from jaxterm.mcmc.maps.bend import Bend
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.target import FitTarget, padded
from jaxterm.mcmc.variational import fit_maps
from tests import small

# The two free parameters have a skewed posterior, in which each depends on the other.
FIXED = {"theta": 0.05, "kappa_q": 0.4, "drift_q": 0.03, "noise": 1.5e-3}
MODEL = jt.Vasicek(fixed=FIXED, **small.SIMPLEST)
SEEDS = np.array([[0, 1]], np.uint32)


@functools.cache
def panel():
    truth = jt.Vasicek().params(kappa=0.6, sigma=0.015, **FIXED)
    return jt.simulate(jt.Vasicek(), truth, small.MATURITIES, 16, 0.25, key=0).panel


@functools.cache
def target():
    return padded(FitTarget(MODEL, panel()))


@functools.cache
def quadrature():
    """The log mass, the mean and the standard deviations of the vector, from a grid."""
    axes = np.linspace(-9, 4, 131), np.linspace(-6, -2.5, 71)
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    values = np.asarray(jax.jit(jax.vmap(target().log_density))(points))
    weights = softmax(values)
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    assert weights[np.any((points == points.min(0)) | (points == points.max(0)), 1)].sum() < 1e-6
    return logsumexp(values) + np.log(0.1 * 0.05), mean, sd


def linear_map(shift, stretch):
    """One that is so many standard deviations off, and so many times too wide."""
    _, mean, sd = quadrature()
    centre, none = mean + shift * sd, np.zeros(0)
    return as_batch(
        TransportMap(centre, np.diag(stretch * sd), none, none, None, None, Bend.identity(2))
    )


def assert_right_moments(vectors):
    (_, mean, sd), table = quadrature(), describe(vectors)
    size = np.minimum(table.ess_bulk, table.ess_tail)
    assert size.min() > 400
    assert np.all(np.abs(table.mean - mean) < 4.5 * sd / np.sqrt(size))
    # The error of a standard deviation, for a kurtosis of up to 5.
    assert np.all(np.abs(table.sd / sd - 1) < 4.5 / np.sqrt(size))


@pytest.mark.parametrize("steps", [1, 3])
def test_independence_steps_correct_a_poor_map_and_find_the_mass(steps):
    walks, transport, vectors = Walks.start(SEEDS, 4, 2), linear_map(-0.7, 1.6), []
    for _ in range(41):
        walks, trace = walk_on(as_batch(target()), transport, steps, walks)
        vectors.append(trace.vector[0])
    assert_right_moments(np.concatenate(vectors[1:], axis=1))
    assert 0.2 < walks.efficiency[0] < 0.7
    assert abs(walks.mass.value[0] - quadrature()[0]) < 4.5 * walks.mass.se[0] < 0.15


def test_a_map_is_found_from_one_that_is_far_off_and_far_too_narrow():
    transport, efficiency = fit_maps(SEEDS, as_batch(target()), linear_map(1.5, 0.01))
    walks, _ = walk_on(as_batch(target()), transport, 20, Walks.start(SEEDS, 4, 2))
    assert min(efficiency[0], walks.efficiency[0]) > 0.9


def test_the_draws_of_a_map_that_misses_a_tail_are_dropped():
    def served(transport):
        settings = Settings(4, 250, 1, 1, Progress(False))
        return short_cuts.draw_by_importance(
            SEEDS, as_batch(target()), transport, np.ones(1), settings
        )

    assert served(linear_map(0.0, 0.6)) is None
    assert served(fit_maps(SEEDS, as_batch(target()), linear_map(0.0, 1.0))[0]) is not None


@pytest.mark.filterwarnings("ignore::jaxterm.IdentificationWarning")
@pytest.mark.parametrize(
    "promising", [0.85, pytest.param(2.0, marks=pytest.mark.slow)], ids=["steps", "trajectories"]
)
def test_a_fit_by_either_short_cut_has_the_right_posterior_and_mass(promising, monkeypatch):
    monkeypatch.setattr(short_cuts, "_PROMISING", promising)
    fit = jt.sample(MODEL, panel())
    assert fit.converged and (fit.stats["gradients"].mean() == 1) == (promising < 1)
    assert_right_moments(np.log(np.concatenate([fit.draws["kappa"], fit.draws["sigma"]], axis=2)))
    (mode,) = fit.modes
    assert abs(mode.log_mass - quadrature()[0]) < 4.5 * mode.log_mass_se + 0.01
