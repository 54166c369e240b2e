"""Calibration of a strongly coupled A1(2), on paths that NumPy simulates in fine steps."""

import jax
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.models.priors import LogNormal, Normal
from jaxterm.models.priors.space import ParameterSpace
from tests.calibration import chain, draw_truth

MATURITIES, DATES, SUBSTEPS, REPLICATIONS = np.array([0.25, 2.0, 10.0]), 16, 300, 120
FIXED = {"kappa": [1.0, 0.3], "kappa_q": [1.5, 0.1], "theta": 0.02, "theta_q": 0.02, "shift": 0.02}
FIXED |= {"theta_gaussian": 0.0, "coupling_q": 0.0, "sigma": [None, 0.001]}
PRIOR = {"sigma": LogNormal(np.log(0.22), 0.15), "beta": LogNormal(np.log(8000.0), 0.5)}
PRIOR |= {"coupling": Normal(-0.5, 0.5), "noise": LogNormal(np.log(2e-4), 0.3)}


def fine_paths(rng, params, start):
    """The square-root factor by its chi-square law, and the other by the trapezoidal rule."""
    h, (root, other), path = 1 / 12 / SUBSTEPS, start.T, [start]
    sigma, beta, coupling = params.sigma[:, 0], params.beta[:, 0, 0], params.coupling[:, 0]
    scale = sigma**2 * -np.expm1(-h) / 4
    for _ in range(DATES - 1):
        for _ in range(SUBSTEPS):
            later = scale * rng.noncentral_chisquare(0.08 / sigma**2, root * np.exp(-h) / scale)
            middle, root = (root + later) / 2, later
            shock = 0.001 * np.sqrt((1 + beta * middle) * h) * rng.normal(size=len(root))
            other = other - (0.3 * other + coupling * (middle - 0.02)) * h + shock
        path.append(np.c_[root, other])
    return np.stack(path, 1)


def scores(transition):
    """Those of each parameter, and of the factors and the size of the Gaussian one's steps."""
    model = jt.Affine(1, 2, fixed=FIXED, transition=transition).settled()
    space, rng = ParameterSpace(model, len(MATURITIES), PRIOR), np.random.default_rng(0)

    def begin(key):
        truth = space.constrain(draw_truth(key, space))
        return truth, model.draw_initial(jax.random.fold_in(key, 2), truth).level

    keys = jax.random.split(jax.random.key(0), REPLICATIONS)
    truths, starts = jax.device_get(jax.jit(jax.vmap(begin))(keys))
    paths = fine_paths(rng, truths, starts)
    errors = truths.noise[:, None, None] * rng.normal(size=(REPLICATIONS, DATES, 3))

    @jax.jit
    def ranks_of(key, truth, states, errors):
        panel = jt.Panel(model.yields(truth, states, MATURITIES) + errors, MATURITIES, 1 / 12)
        target = jt.Target(model, panel, PRIOR)

        def watched(position):
            states = target.constrain(position)[1]
            changes = jax.numpy.diff(states[:, 1]) ** 2
            return jax.numpy.r_[
                position[: space.size], states[DATES // 2], changes @ states[1:, 0], changes.sum()
            ]

        drawn = jax.vmap(watched)(chain(jax.random.fold_in(key, 3), target, 100, thin=2))
        return (drawn < watched(target.unconstrain(truth, states))).mean(0)

    cases = keys, truths, paths, errors
    ranks = [ranks_of(*jax.tree.map(lambda x, i=i: x[i], cases)) for i in range(REPLICATIONS)]
    ranks = 2 * np.array(ranks) - 1
    moments = np.stack([ranks * 3**0.5, (3 * ranks**2 - 1) / 2 * 5**0.5])
    return moments.mean(1) * REPLICATIONS**0.5


@pytest.mark.validate
def test_ranks_are_uniform():
    found = scores("exact")
    print(found.round(1))
    assert np.abs(found).max() < 4
