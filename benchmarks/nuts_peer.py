"""NumPyro's NUTS on the parameters and log factors of CIR, started in the mode.

Its density is written for this one model and a panel without gaps, in as few operations as can be.
"""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from numpyro.infer.hmc import hmc

import jaxterm as jt
from jaxterm._runtime.compiling import OLD_EMITTERS, ONE_THREAD, compiler_options
from jaxterm.inference.diagnostics import describe
from jaxterm.special.bessel import poisson_gamma_logpdf

_CHUNK = 250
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


def run_nuts(panel: jt.Panel, params: dict, states: np.ndarray, warmup: int, draws: int) -> PeerRun:
    """One chain, which on a CPU is faster per draw than vmapped NUTS, from a posterior draw."""
    began, logged = time.perf_counter(), [params[name] for name in ("kappa", "sigma", "drift")]
    vector = np.r_[np.log(logged).ravel(), params["kappa_q"], np.log(params["noise"])]
    start = {"vector": vector, "logs": np.log(np.maximum(states.T, 1e-300))}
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
