"""Every main kernel lowers for CUDA, and none calls back to the host."""

import functools
import re

import jax
import numpy as np
import pytest

import jaxterm as jt
from benchmarks.loops import loop_lengths, lowered
from jaxterm.filters import kalman
from jaxterm.mcmc.adaptation import start_chains
from jaxterm.mcmc.design import Design as Moves
from jaxterm.mcmc.search import Candidate
from jaxterm.models import Observations, dynamics_by_date
from jaxterm.models.space import ParameterSpace
from jaxterm.studies import QML, Design
from jaxterm.studies.batch import Batch
from tests import small
from tests.marks import slow_but

KEY, DATES = jax.random.key(0), 8
PANEL = jt.Panel(np.full((DATES, 4), 0.04), [*small.MATURITIES, 10], 1 / 12)
SPACE = ParameterSpace(small.CIR, 4)
OTHER_MODELS = {
    "CIR(2)": jt.CIR(2),
    "other errors": jt.CIR(errors="persistent", tails="student"),
    "Gaussian": jt.Gaussian(2),
    "Nelson-Siegel": jt.Gaussian(3, nelson_siegel=True),
    "lower bound": jt.Gaussian(2, lower_bound="free"),
    "A1(2)": jt.Affine(1, 2),
    "A2(2)": jt.Affine(2, 2),
}


def host_calls(function, *arguments):
    text = lowered(function, *arguments)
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
        start = Candidate(
            np.ones(size), np.zeros(()), np.eye(size), np.ones((model.factors, DATES))
        )
        tuning = start_chains(KEY, target, start, 1, Moves.usual(target)).tuning
    kernel = build(target, tuning)
    return kernel.step(KEY, kernel.init(x[0] * np.ones(target.size)))


def study_chunk(x):
    design = Design(small.CIR, small.TRUTH, PANEL.maturities, DATES, 1 / 12)
    keys = jax.random.split(KEY, 2)
    yields, truth = design.batch(keys, np.arange(2))
    return QML().solve(Batch(design, keys, x[0] * yields, truth, PANEL, 2))


KERNELS = {
    "densities": densities,
    **{name: functools.partial(likelihood, name) for name in ("kalman", "quadrature", "particle")},
    "warm-up, CIR": functools.partial(warmup, small.CIR),
    "warm-up, Gaussian": functools.partial(warmup, jt.Gaussian(3)),
    "transport, Vasicek": functools.partial(step, jt.mcmc.transport, jt.Vasicek()),
    **{
        f"transport, {name}": functools.partial(step, jt.mcmc.transport, model)
        for name, model in OTHER_MODELS.items()
    },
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


TWO = jt.Vasicek(2, correlated=True)
TWO_PARAMS = TWO.params(
    kappa=[0.1, 0.9], theta=0.04, sigma=0.01, correlation=-0.5, kappa_q=[0.02, 0.5], noise=1e-3
)


def test_the_associative_filter_and_its_gradient_are_the_sequential_ones():
    rng, yields = np.random.default_rng(0), np.array(small.panel().yields[:101])
    yields[rng.uniform(size=yields.shape) < 0.3] = yields[40:50] = np.nan
    data = Observations.of(jt.Panel(yields, small.MATURITIES, rng.uniform(0.01, 0.2, 100)))

    def run(filter, params):
        inputs = dynamics_by_date(TWO, params, data), *TWO.measure(params, data)[:2]
        result = filter(*inputs)
        fit = TWO.measured_log_density(params, data, result.filtered.mean)
        return (result.loglik + fit).sum(), result

    ours, theirs = (
        jax.jit(jax.value_and_grad(functools.partial(run, filter), has_aux=True))(TWO_PARAMS)
        for filter in (kalman.all_at_once, functools.partial(kalman.date_by_date, TWO))
    )
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9 * np.abs(b).max())


@pytest.mark.parametrize(("platform", "steps"), [("cuda", 10), ("cpu", 1000)])
def test_the_device_chooses_the_kalman_filter(platform, steps):
    panel = jt.Panel(np.full((1000, 3), 0.04), small.MATURITIES, 1 / 12)
    gradient = jax.grad(lambda params: jt.loglik(TWO, params, panel, "kalman"))
    assert max(loop_lengths(lowered(gradient, TWO_PARAMS, platform=platform))) == steps


@pytest.mark.parametrize("name", slow_but(["Vasicek", *OTHER_MODELS], "Vasicek", "Nelson-Siegel"))
def test_only_the_riccati_solver_has_a_loop_of_unknown_length_in_a_gradient(name):
    target = jt.Target(OTHER_MODELS.get(name, TWO), PANEL)
    lengths = loop_lengths(lowered(jax.grad(target.log_density), np.ones(target.size)))
    assert (None in lengths) == (name in {"A1(2)", "A2(2)"})
