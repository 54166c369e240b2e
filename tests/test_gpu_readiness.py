"""Every main kernel lowers for CUDA, and none calls back to the host."""

import functools
import re

import jax
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.mcmc.design import Design as Moves
from jaxterm.mcmc.adaptation import start_chains
from jaxterm.mcmc.search import Candidate
from jaxterm.models.space import ParameterSpace
from jaxterm.studies import QML, Design
from jaxterm.studies.batch import Batch
from tests import small
from tests.marks import slow_but

KEY, DATES = jax.random.key(0), 8
PANEL = jt.Panel(np.full((DATES, 3), 0.04), small.MATURITIES, 1 / 12)
SPACE = ParameterSpace(small.CIR, 3)


def host_calls(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo" in text
    return re.findall(r"custom_call @\w*callback|stablehlo\.(?:send|recv|infeed|outfeed)", text)


def densities(x):
    return jax.grad(lambda x: jt.special.ncx2_logpdf(*x[:3]) + jt.special.log_bessel_i(*x[3:]))(x)


def likelihood(method, x):
    return jax.grad(jt.loglik, 1)(small.CIR, SPACE.constrain(x), PANEL, method, key=KEY)


def warmup(model, x):
    """It holds the search, and the chains of `jt.sample` with all their moves."""
    panel = jt.Panel(x[0] * PANEL.yields, PANEL.maturities, PANEL.dt)
    return jt.mcmc.warmup(KEY, jt.Target(model, panel), starts=1)


def step(build, model, x):
    panel = jt.Panel(PANEL.yields[:, 0], [0.0], 1 / 12) if model.error_free else PANEL
    target, tuning = jt.Target(model, panel), None
    if build in (jt.mcmc.transport, jt.mcmc.pmmh):
        size = target.space.size
        start = Candidate(np.ones(size), np.zeros(()), np.eye(size), np.ones((1, DATES)))
        tuning = start_chains(KEY, target, start, 1, Moves.usual(target)).tuning
    kernel = build(target, tuning)
    return kernel.step(KEY, kernel.init(x[0] * np.ones(target.size)))


def study_chunk(x):
    design = Design(small.CIR, small.TRUTH, small.MATURITIES, DATES, 1 / 12)
    keys = jax.random.split(KEY, 2)
    yields, truth = design.batch(keys, np.arange(2))
    return QML().solve(Batch(design, keys, x[0] * yields, truth, PANEL, 2))


KERNELS = {
    "densities": densities,
    **{name: functools.partial(likelihood, name) for name in ("kalman", "quadrature", "particle")},
    "warm-up, CIR": functools.partial(warmup, small.CIR),
    "transport, Vasicek": functools.partial(step, jt.mcmc.transport, jt.Vasicek()),
    "pmmh": functools.partial(step, jt.mcmc.pmmh, small.CIR),
    "single-move": functools.partial(step, jt.mcmc.single_move, small.CIR),
    "blocked, CIR": functools.partial(step, jt.mcmc.blocked, small.CIR),
    "blocked, Vasicek": functools.partial(step, jt.mcmc.blocked, jt.Vasicek()),
    "near-unit-root": functools.partial(step, jt.mcmc.near_unit_root, small.CIR),
    "euler": functools.partial(step, jt.mcmc.euler_augmentation, jt.Observed(jt.CIR())),
    "study chunk": study_chunk,
}


@pytest.mark.parametrize(
    "name", slow_but(KERNELS, "densities", "kalman", "particle", "transport, Vasicek")
)
def test_kernel_lowers_for_cuda_with_no_host_callback(name):
    assert host_calls(KERNELS[name], np.ones(5)) == []


def test_a_host_callback_would_be_noticed():
    # A callback belongs to the back end that is running, so JAX refuses to export it.
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|backend"):
        host_calls(lambda x: jax.pure_callback(np.sin, x, x), np.ones(5))
