"""NumPyro's NUTS on the parameters and log factors of CIR, started in the mode.

Its density is written for this one model and a panel without gaps, in as few operations as can be.
"""

import functools
import time
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from numpyro.infer.hmc import hmc

import jaxterm as jt
from jaxterm._runtime.batching import joined
from jaxterm._runtime.compiling import OLD_EMITTERS, ONE_THREAD, compiler_options, large_jit
from jaxterm._runtime.threads import free_threads, side_by_side
from jaxterm.inference.convergence import POLICY
from jaxterm.inference.diagnostics import describe
from jaxterm.special.bessel import poisson_gamma_logpdf

_CHUNK = 250
_PATIENCE = 60  # the seconds after which vmapped chains take no further round
# The default prior of log kappa, log sigma, log drift and kappa_q; and that of log noise.
_MEANS, _SDS = np.array([*np.log([0.5, 0.1, 0.01]), 0.3]), np.array([1.25, 0.75, 1.5, 1.5])
_NOISE = np.log(2e-3), 1.5


class PeerRun(NamedTuple):
    """Times are in seconds."""

    ess: float  # the smallest over the parameters
    r_hat: float
    steps: float  # per draw
    compiling: float
    warmup: float
    sampling: float


def energy(panel: jt.Panel, position: dict[str, jax.Array]) -> jax.Array:
    """Minus the log posterior, up to a constant."""
    table, log_noise = position["vector"][:-1].reshape(4, -1, 1), position["vector"][-1]
    (kappa, sigma, drift), kappa_q, logs = jnp.exp(table[:3]), table[3], position["logs"]
    level, years, shape = jnp.exp(logs), panel.maturities, 2 * drift / sigma**2
    root = jnp.sqrt(kappa_q**2 + 2 * sigma**2)
    faded = jnp.exp(-root * years)
    below = ((root + kappa_q) + (root - kappa_q) * faded) / (2 * root)
    intercept = jnp.sum(shape * ((root - kappa_q) / 2 + jnp.log(below) / years), axis=0)
    errors = panel.yields - intercept - level.T @ ((1 - faded) / (root * below * years))
    value = -jnp.sum(errors**2) / 2 * jnp.exp(-2 * log_noise) - errors.size * log_noise

    settled, decay = 2 * kappa / sigma**2, jnp.exp(-kappa * panel.dt)
    rate = settled / (1 - decay)
    scaled = decay * rate * level[:, :-1], rate * level[:, 1:], logs[:, 1:] + jnp.log(rate)
    value += poisson_gamma_logpdf(True, shape, *scaled).sum()
    first = shape * (logs[:, :1] + jnp.log(settled)) - settled * level[:, :1] - gammaln(shape)
    gaps = jnp.append((table[..., 0].T - _MEANS) / _SDS, (log_noise - _NOISE[0]) / _NOISE[1])
    return gaps @ gaps / 2 - value - first.sum()


def _position(params: dict, states: np.ndarray) -> dict[str, np.ndarray]:
    logged = [params[name] for name in ("kappa", "sigma", "drift")]
    vector = np.r_[np.log(logged).ravel(), params["kappa_q"], np.log(params["noise"])]
    return {"vector": vector, "logs": np.log(np.maximum(states.T, 1e-300))}


def run_nuts(panel: jt.Panel, params: dict, states: np.ndarray, warmup: int, draws: int) -> PeerRun:
    """One chain, which on a CPU is faster per draw than vmapped NUTS, from a posterior draw."""
    began, start = time.perf_counter(), _position(params, states)
    init, step = hmc(lambda position: energy(panel, position), algo="NUTS")

    def advance(state: object) -> tuple:
        def one(state: object, _: None) -> tuple:
            state = step(state)
            return state, (state.z["vector"], state.num_steps)

        return jax.lax.scan(one, state, length=_CHUNK)

    # It gets the options that jaxterm's own programs have.
    options = compiler_options(OLD_EMITTERS, ONE_THREAD)
    begin = jax.jit(lambda x: init(x, warmup, dense_mass=[("vector",)], rng_key=jax.random.key(0)))
    state = begin.lower(start).compile(options)(start)
    compiled = jax.jit(advance).lower(state).compile(options)
    times, kept = [began, time.perf_counter()], []
    for count in (warmup, draws):
        kept.clear()
        for _ in range(count // _CHUNK):
            state, chunk = jax.block_until_ready(compiled(state))
            kept.append(chunk)
        times.append(time.perf_counter())
    vectors, steps = map(np.concatenate, zip(*kept, strict=True))
    table = describe(vectors[None])
    return PeerRun(table.ess_bulk.min(), table.r_hat.max(), steps.mean(), *np.diff(times))


def vmapped_nuts(
    panels: Sequence[jt.Panel], truths: Sequence[jt.studies.Truth], warmup: int = 500
) -> dict[str, float]:
    """Converged posteriors a second, from four chains for each panel under one `vmap` on each core.

    The chains start at the truth, so there is no search. They run on in rounds of 250 draws, up to
    2,000, and the rate is that of the best round at which to have stopped.
    """
    init, step = hmc(potential_fn_gen=lambda panel: functools.partial(energy, panel), algo="NUTS")

    def begin(panel: jt.Panel, start: dict, seed: int) -> object:
        options = {"dense_mass": [("vector",)], "model_args": (panel,)}
        return init(start, warmup, rng_key=jax.random.PRNGKey(seed), **options)

    def advance(panel: jt.Panel, state: object) -> tuple:
        def one(state: object, _: None) -> tuple:
            state = step(state, model_args=(panel,))
            return state, (state.z["vector"], state.diverging)

        return jax.lax.scan(one, state, length=_CHUNK)

    def over_chains(function):
        return large_jit(lambda *given: jax.vmap(function)(*given))

    def stacked(rows):
        return jax.tree.map(lambda *x: np.repeat(np.stack(x), 4, axis=0), *rows)

    named = [x.params.values | {"drift": x.params.kappa * x.params.theta} for x in truths]
    starts = [_position(params, x.states) for params, x in zip(named, truths, strict=True)]
    cores, begin_all, advance_all = (
        free_threads(in_private=True),
        over_chains(begin),
        over_chains(advance),
    )
    data = [stacked(panels[core::cores]) for core in range(cores)]
    seeds = np.arange(4 * len(panels)).reshape(cores, -1)
    began = time.perf_counter()
    states = [begin_all(data[i], stacked(starts[i::cores]), seeds[i]) for i in range(cores)]

    def advance_cores(states: list) -> list:
        return side_by_side(
            [functools.partial(advance_all, *x) for x in zip(data, states, strict=True)]
        )

    # The first round of warm-up is run twice, so that its compiling can be told from its work.
    advance_cores(states)
    compiled, kept, best = time.perf_counter(), [], {"rate": 0.0, "converged": 0.0}
    for number in range((warmup + 2000) // _CHUNK):
        states, chunks = zip(*advance_cores(states), strict=True)
        seconds = time.perf_counter() - compiled
        if number == 0:
            compiling = compiled - began - seconds
        if (number + 1) * _CHUNK <= warmup:
            continue
        kept.append(joined(list(chunks)))
        vectors, diverged = (np.concatenate(x, axis=1) for x in zip(*kept, strict=True))
        table = describe(vectors.reshape(len(panels), 4, *vectors.shape[1:]))
        passed = POLICY.accepts(table, diverged.reshape(len(panels), -1).mean(1))
        if passed.sum() / seconds >= best["rate"]:
            best = {"rate": passed.sum() / seconds, "converged": passed.mean(), "seconds": seconds}
        if len(panels) / seconds < best["rate"] or seconds > _PATIENCE:
            break
    return {name: float(x) for name, x in (best | {"compiling": compiling}).items()}
