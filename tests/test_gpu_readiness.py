"""Every main kernel lowers for CUDA, and none calls back to the host."""

import functools
import re

import jax
import numpy as np
import pytest

import jaxterm as jt
from benchmarks.loops import loop_lengths, lowered
from jaxterm._runtime.batching import as_batch, row
from jaxterm._runtime.seeds import seed_of
from jaxterm.filters import kalman
from jaxterm.filters.routes import quasi_loglik, route
from jaxterm.filters.steady import is_steady, steady_loglik
from jaxterm.inference.diagnostics import describe
from jaxterm.mcmc.adaptation import start_chains
from jaxterm.mcmc.design import Blueprint
from jaxterm.mcmc.search import Candidate
from jaxterm.models import Observations, dynamics_by_date
from jaxterm.models.priors.space import ParameterSpace
from jaxterm.studies import QML
from tests import shadow, small
from tests.marks import slow_but

KEY, DATES = jax.random.key(0), 8
PANEL = jt.Panel(np.full((DATES, 4), 0.04), [*small.MATURITIES, 10], 1 / 12)
SPACE = ParameterSpace(small.CIR, 4)
OTHER_MODELS = {
    "CIR(2)": jt.CIR(2),
    "other errors": jt.CIR(errors="persistent", tails="student"),
    "Gaussian": jt.Gaussian(2),
    "moving volatility": jt.Gaussian(2, errors="persistent", volatility="moving"),
    "Nelson-Siegel": jt.Gaussian(3, nelson_siegel=True),
    "lower bound": jt.Gaussian(2, lower_bound="free"),
    "A1(2)": jt.Affine(1, 2),
    "A2(2)": jt.Affine(2, 2),
}


def lowered_for_two(function, argument, platform="cuda"):
    """Chains and replications run under `vmap`, which can make a loop depend on the values."""
    both = jax.tree.map(lambda x: np.stack([x, x]), argument)
    return lowered(jax.vmap(function), both, platform=platform)


def host_calls(function, argument):
    text = lowered_for_two(function, argument)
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
        given = as_batch((seed_of(KEY), target, start))
        tuning = row(start_chains(*given, 1, Blueprint.usual(target)).tuning)
    kernel = build(target, tuning)
    return kernel.step(KEY, kernel.init(x[0] * np.ones(target.size)))


def study_chunk(x):
    target = jt.Target(small.CIR, jt.Panel(x[0] * PANEL.yields, PANEL.maturities, PANEL.dt))
    return QML().solve(*as_batch((seed_of(KEY), target)), None)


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
    "diagnostics": lambda x: describe(x * np.ones((4, 20, 5))),
}


QUICK = "densities", "kalman", "particle", "transport, Vasicek"
# These take long to trace, and add little to the kernels that are left.
LONG = "transport, Gaussian", "transport, Nelson-Siegel", "transport, A2(2)", "blocked, Vasicek"


@pytest.mark.parametrize("name", slow_but(KERNELS, *QUICK, validate=LONG))
def test_kernel_lowers_for_cuda_with_no_host_callback(name):
    assert host_calls(KERNELS[name], np.ones(5)) == []


def test_a_host_callback_would_be_noticed():
    # A callback belongs to the back end that is running, so JAX refuses to export it.
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|backend"):
        host_calls(lambda x: jax.pure_callback(np.sin, x, x, vmap_method="expand_dims"), np.ones(5))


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


PERSISTENT = jt.Vasicek(2, correlated=True, errors="persistent")
PERSISTENT_PARAMS = jt.Params(TWO_PARAMS.values | {"persistence": np.array(0.9)})
SURVEYED = jt.Gaussian(1, errors="persistent", macro="gdp", surveys=jt.Survey("bill", "3M", "1Y"))
WITH_MEMORY = {
    "gaps": lambda: (PERSISTENT, PERSISTENT_PARAMS),
    "a bound and heavy tails": lambda: (
        model := jt.Vasicek(errors="persistent", tails="student", lower_bound=0.03),
        model.params(**shadow.VALUES, noise=2e-3, persistence=0.9, degrees=5),
    ),
    "further series": lambda: (
        SURVEYED,
        SURVEYED.params(
            kappa=[[0.3, -0.1], [0.1, 0.6]],
            theta=[0.04, 0.02],
            sigma=[0.01, 0.01],
            correlation=0.3,
            kappa_q=0.1,
            drift_q=0.005,
            noise=2e-3,
            persistence=0.98,
            survey_noise=3e-3,
        ),
    ),
}


@pytest.mark.parametrize(
    "name", slow_but(WITH_MEMORY, "gaps", validate=["a bound and heavy tails"])
)
def test_with_persistent_errors_they_agree_too(name, monkeypatch):
    (model, params), rng = WITH_MEMORY[name](), np.random.default_rng(0)
    yields = np.array(small.panel().yields[:101])
    yields[rng.uniform(size=yields.shape) < 0.3] = yields[40:50] = np.nan
    quarterly = np.where(np.arange(101) % 3, np.nan, rng.normal(0.03, 0.003, 101))
    series = dict.fromkeys(model.series_in(None), quarterly)
    steps = rng.uniform(0.004, 0.2, 100)
    data = Observations.from_arrays(yields, np.array(small.MATURITIES), steps, series)

    def on_branches(branches):
        def run(params):
            result = route(model).filter(model, params, data)
            return result.loglik.sum(), result

        monkeypatch.setenv("JAXTERM_BRANCHES", branches)
        program = jax.jit(jax.value_and_grad(run, has_aux=True)).lower(params)
        assert (len(yields) in loop_lengths(program.as_text())) == (branches == "auto")
        return jax.tree.leaves(program.compile()(params))

    for a, b in zip(on_branches("gpu"), on_branches("auto"), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-8 * np.abs(b).max(), equal_nan=False)


@pytest.mark.parametrize(("platform", "steps"), [("cuda", 10), ("cpu", 1000)])
@pytest.mark.parametrize(
    ("model", "params"),
    [(TWO, TWO_PARAMS), (PERSISTENT, PERSISTENT_PARAMS)],
    ids=["independent", "persistent"],
)
def test_the_device_chooses_the_kalman_filter(model, params, platform, steps, monkeypatch):
    monkeypatch.delenv("JAXTERM_BRANCHES", raising=False)
    panel = jt.Panel(np.full((1000, 3), 0.04), small.MATURITIES, 1 / 12)
    gradient = jax.grad(lambda params: jt.loglik(model, params, panel, "kalman"))
    assert max(loop_lengths(lowered_for_two(gradient, params, platform))) == steps


def test_all_the_doublings_give_the_sequential_likelihood_and_gradient(monkeypatch):
    data = Observations.of(small.panel())
    assert is_steady(TWO, data)

    def value_and_gradient(loglik):
        found = jax.jit(jax.value_and_grad(lambda params: loglik(TWO, params, data)))(TWO_PARAMS)
        return np.hstack(jax.tree.leaves(found))

    theirs = value_and_gradient(quasi_loglik)
    monkeypatch.setenv("JAXTERM_BRANCHES", "gpu")
    np.testing.assert_allclose(value_and_gradient(steady_loglik), theirs, rtol=1e-7)


@functools.cache
def lowered_gradient(name):
    target = jt.Target({"Vasicek": TWO, "Gaussian(3)": jt.Gaussian(3), **OTHER_MODELS}[name], PANEL)
    return lowered_for_two(jax.grad(target.log_density), np.ones(target.size))


@pytest.mark.parametrize(
    "name", slow_but(["Vasicek", "Gaussian(3)", *OTHER_MODELS], "Vasicek", "Gaussian(3)")
)
def test_only_the_riccati_solver_has_a_loop_of_unknown_length_in_a_gradient(name):
    assert (None in loop_lengths(lowered_gradient(name))) == (name in {"A1(2)", "A2(2)"})


def test_a_gaussian_gradient_has_no_long_loop_and_calls_a_solver_only_for_cholesky_factors():
    text = lowered_gradient("Gaussian(3)")
    assert max(loop_lengths(text)) == 24
    assert all("potrf" in name for name in re.findall(r"custom_call @(cu\w+)", text))
