"""The cases of `jaxterm speed`. They use only public names, as a user's script would."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import jaxterm as jt
from jaxterm.studies import QML, Design, Function, Sampler

Numbers = Float[np.ndarray, "rows quantities"]
# Rows from the start of each case, which both devices compute and which are compared.
_MOST_SHARED = 256
_PARAMETERS = ["kappa[0]", "sigma[0]", "kappa_q[0]", "noise"]


class Found(NamedTuple):
    """What one run of a case did. A row that failed is NaN."""

    amount: float  # of the case's units
    values: Numbers
    errors: Numbers  # the Monte Carlo standard errors of the values
    rounding: Numbers  # how far the values may differ besides


class Case(NamedTuple):
    """`prepare(size)` gives the function that is timed."""

    prepare: Callable[[int], Callable[[], Found]]
    unit: str
    sizes: dict[str, int]  # on a "gpu", on a "cpu", and when "small"


def _truth() -> jt.Params:
    return jt.CIR().params(kappa=0.6, theta=0.05, sigma=0.08, kappa_q=0.4, noise=1.5e-3)


def _design(months: int = 120) -> Design:
    return Design(jt.CIR(), _truth(), [0.25, 1, 5, 10], months, 1 / 12)


def _study(estimator: Any, replications: int, quantities: list[str]) -> tuple[Numbers, Numbers]:
    """The estimates and their standard errors in the first replications."""
    result = jt.study(_design(), estimator, key=0, replications=replications, progress=False)
    shared = range(min(replications, _MOST_SHARED))
    rows = result.estimates.query(f"status == 'ok' and replication < {len(shared)}")
    estimate, se = (
        rows.pivot(index="replication", columns="quantity", values=column)
        .reindex(index=shared, columns=quantities)
        .to_numpy(float)
        for column in ("estimate", "se")
    )
    return estimate, se


def _sampler_study(replications: int) -> Callable[[], Found]:
    def run() -> Found:
        estimate, sd = _study(Sampler(), replications, [*_PARAMETERS, "ess"])
        means, errors = estimate[:, :-1], sd[:, :-1] / np.sqrt(estimate[:, -1:])
        return Found(replications, means, errors, np.zeros_like(means))

    return run


def _qml_study(replications: int) -> Callable[[], Found]:
    def run() -> Found:
        estimate, se = _study(QML(starts=1, from_truth=True), replications, _PARAMETERS)
        # Rounding moves the step at which an ascent stops, by far less than a standard error.
        return Found(replications, estimate, np.zeros_like(se), 0.01 * se)

    return run


def _particle_study(replications: int) -> Callable[[], Found]:
    truth = _truth()

    def filter_twice(key: Any, panel: jt.Panel) -> dict[str, Any]:
        def loglik(key: Any) -> Any:
            return jt.loglik(jt.CIR(), truth, panel, "particle", key=key, particles=500)

        return {"loglik": jax.vmap(loglik)(jax.random.split(key))}

    estimator = Function(filter_twice, vectorized=True)

    def run() -> Found:
        pairs, _ = _study(estimator, replications, ["loglik[0]", "loglik[1]"])
        # The two filters of a panel are independent, so their difference shows their error.
        error = np.sqrt(np.nanmean(np.diff(pairs) ** 2) / 2)
        return Found(replications, pairs, np.full_like(pairs, error), np.zeros_like(pairs))

    return run


def _fit(chains: int, draws: int, months: int) -> Callable[[], Found]:
    design = _design(months)
    panel = jt.simulate(design.model, _truth(), design.maturities, months, 1 / 12, key=0).panel

    def run() -> Found:
        fit = jt.sample(design.model, panel, key=0, chains=chains, draws=draws, progress=False)
        table = fit.summary().loc[_PARAMETERS]
        means = np.where(fit.converged, table["mean"], np.nan)[None]
        errors = (table.sd / np.sqrt(table.ess_bulk)).to_numpy()[None]
        return Found(table.ess_bulk.min(), means, errors, np.zeros_like(means))

    return run


def _gradients(count: int) -> Callable[[], Found]:
    model = jt.Vasicek(2)
    truth = model.params(kappa=[0.2, 1.0], theta=0.03, sigma=0.01, kappa_q=[0.05, 0.8], noise=1e-3)
    maturities, months = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10]), np.arange(360)[:, None]
    # Any yields will do, and these need no simulation to be compiled.
    yields = 0.04 + 0.01 * np.sin(months / 30) + 0.001 * np.sin(months * maturities)
    panel = jt.Panel(yields, maturities, 1 / 12)

    @jax.jit
    @jax.vmap
    def gradients(scale: Any) -> Any:
        params = jax.tree.map(lambda x: scale * x, truth)
        slopes = jax.grad(lambda params: jt.loglik(model, params, panel, "kalman"))(params)
        return jax.numpy.hstack(jax.tree.leaves(slopes))

    scales, calls = 1 + 0.1 * np.sin(np.arange(count)), 10

    def run() -> Found:
        results = jax.block_until_ready([gradients(scales) for _ in range(calls)])
        values = np.asarray(results[-1][:_MOST_SHARED])
        rounding = np.broadcast_to(1e-7 * np.abs(values).max(0), values.shape)
        return Found(calls * count, values, np.zeros_like(values), rounding)

    return run


_REPLICATIONS, _DRAWS = "replications", "effective draws"
CASES = {
    "sampler-study": Case(_sampler_study, _REPLICATIONS, {"gpu": 10_000, "cpu": 32, "small": 4}),
    "study": Case(_qml_study, _REPLICATIONS, {"gpu": 10_000, "cpu": 512, "small": 8}),
    "particle-study": Case(_particle_study, _REPLICATIONS, {"gpu": 4096, "cpu": 64, "small": 16}),
    # A fit's size is its number of months.
    "few-chains": Case(lambda n: _fit(4, 1000, n), _DRAWS, {"gpu": 360, "cpu": 360, "small": 48}),
    "many-chains": Case(lambda n: _fit(256, 25, n), _DRAWS, {"gpu": 360, "cpu": 360, "small": 48}),
    "kalman": Case(_gradients, "gradients", {"gpu": 4096, "cpu": 128, "small": 4}),
}


def measure(name: str, small: bool) -> dict[str, Any]:
    """Run the case twice on JAX's default device: with compiling, and without."""
    device = jax.local_devices()[0]
    size = "small" if small else "cpu" if device.platform == "cpu" else "gpu"
    run, seconds = CASES[name].prepare(CASES[name].sizes[size]), []
    for _ in range(2):
        began = time.perf_counter()
        found = run()
        seconds.append(time.perf_counter() - began)
    numbers = {field: np.asarray(x).tolist() for field, x in found._asdict().items()}
    return {"platform": device.platform, "kind": device.device_kind, "seconds": seconds} | numbers


def main() -> None:
    """Measure the case that the process's arguments name, and print the result as JSON."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    print(json.dumps(measure(sys.argv[1], "small" in sys.argv[2:])))
