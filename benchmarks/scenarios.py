"""Scenario sets beside a vectorised NumPy simulation, and their memory as they are written."""

import itertools
import tempfile
import warnings
from dataclasses import fields
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.linalg import expm

import jaxterm as jt
from benchmarks.harness import Report, in_new_process, peak_gigabytes, simplest, timed

PATHS, STEPS, DT = 10_000, 360, 1 / 12
MATURITIES = np.array([0.25, 1, 2, 3, 5, 10, 20, 30])
CURVE = pd.Series({1: -0.004, 2: -0.002, 5: 0.001, 10: 0.006, 30: 0.01})


def given_fit(name: str, is_posterior: bool) -> jt.Fit:
    """Three factors, with one set of parameters or with 4,000 that scatter by 1%."""
    values: dict[str, Any] = {"kappa": [0.1, 0.5, 1.5], "theta": 0.012, "sigma": [0.08, 0.08, 0.15]}
    model, values = simplest(jt.CIR(3)), values | {"kappa_q": [0.02, 0.4, 1.2]}
    if name == "Gaussian":
        model, values = simplest(jt.Gaussian(3)), {"kappa": 0.3, "theta": 0.04, "sigma": 0.008}
        values |= {"correlation": [0.8, 0.6, 0.85], "kappa_q": [0.03, 0.5, 0.6], "drift_q": 8e-4}
    params = model.params(**values, noise=5e-4)
    fit = jt.at(model, params, jt.simulate(model, params, MATURITIES, 12, DT).panel, draws=4000)
    if not is_posterior:
        return fit
    rng = np.random.default_rng(0)
    draws = {name: x * np.exp(0.01 * rng.normal(size=x.shape)) for name, x in fit.draws.items()}
    return jt.Fit(**{x.name: getattr(fit, x.name) for x in fields(fit)} | {"draws": draws})


def coefficients(fit: jt.Fit) -> Any:
    """What the peer is given, untimed: the dynamics and the loadings of each distinct draw."""

    def of_draw(params: jt.Params) -> Any:
        process = fit.model.diffusion(params, "pricing")
        drift, kappa, covariance, _ = process.coefficients(fit.model.square_root_factors)
        moves = (
            (process.kappa, process.sigma) if fit.model.square_root_factors else (kappa, covariance)
        )
        rates = fit.model.loadings(params, np.append(0.0, MATURITIES))
        return drift, *moves, *rates

    count = 1 if fit.uncertainty == "factors" else None
    return jax.device_get(
        jax.jit(jax.vmap(of_draw))(jax.tree.map(lambda x: x[0, :count], fit.params))
    )


def in_numpy(fit: jt.Fit, given: Any) -> np.ndarray:
    """Exact steps under the pricing measure, the trapezoidal rule, and the yields."""
    (drift, kappa, shocks, intercept, slope), rng = given, np.random.default_rng(0)
    draws = np.arange(PATHS if len(drift) > 1 else 1) % len(drift)
    states = np.empty((STEPS + 1, PATHS, 3))
    states[0] = fit.states[0, np.arange(PATHS) % fit.states.shape[1], -1]

    def times(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
        return x @ matrix[0].T if len(matrix) == 1 else np.einsum("pij,pj->pi", matrix, x)

    if fit.model.square_root_factors:
        scale = -(shocks**2) * np.expm1(-kappa * DT) / (4 * kappa)
        terms = 4 * drift / shocks**2, np.exp(-kappa * DT) / scale, scale
        degrees, carried, scale = (x[draws] for x in terms)
        for t in range(STEPS):
            states[t + 1] = scale * rng.noncentral_chisquare(degrees, states[t] * carried)
    else:
        whole = expm(DT * np.block([[kappa, shocks], [0 * kappa, -kappa.mT]]))
        matrix = whole[:, 3:, 3:].mT
        offset = np.linalg.solve(kappa, (np.eye(3) - matrix) @ drift[..., None])[draws, :, 0]
        matrix, root = matrix[draws], np.linalg.cholesky(matrix @ whole[:, :3, 3:])[draws]
        for t in range(STEPS):
            normals = rng.standard_normal((PATHS, 3))
            states[t + 1] = offset + times(matrix, states[t]) + times(root, normals)
    if len(draws) == 1:
        rates = states @ slope[0].T
        rates += intercept[0]
    else:
        rates = states.swapaxes(0, 1) @ slope[draws].mT
        rates += intercept[draws, None]
        rates = rates.swapaxes(0, 1)
    discount = np.exp(-DT / 2 * np.cumsum(rates[1:, :, 0] + rates[:-1, :, 0], axis=0))
    return np.append(rates[-1, :, 1:].mean(0), discount[-1].mean())


def in_jaxterm(fit: jt.Fit, curve: object = None) -> np.ndarray:
    paths = fit.scenarios(30, paths=PATHS, measure="pricing", curve=curve, progress=False)
    assert paths.discount is not None
    return np.append(paths.yields[:, -1].mean(0), paths.discount[:, -1].mean())


def memory_when_writing(paths: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        found = given_fit("Gaussian", True).scenarios(
            30, paths=paths, measure="pricing", curve=CURVE
        )
        seconds = timed(found.to_parquet, Path(folder) / "paths.parquet", repeats=1).seconds
        print(f"{paths:,} paths to Parquet: {seconds:.1f} s, in {peak_gigabytes():.2f} GB")
    return peak_gigabytes()


def main() -> None:
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    report = Report("10,000 monthly paths of 30 years, at 8 maturities")
    for family, is_posterior in itertools.product(("Gaussian", "CIR"), (True, False)):
        fit = given_fit(family, is_posterior)
        name = f"{family}, {'a posterior' if is_posterior else 'one set of parameters'}"
        peer, ours = (
            timed(in_numpy, fit, coefficients(fit), repeats=3),
            timed(in_jaxterm, fit, repeats=3),
        )
        shifted = timed(in_jaxterm, fit, CURVE, repeats=3)
        print(
            f"{name}: NumPy {peer.seconds:.2f} s; jaxterm {ours.seconds:.2f} s after "
            f"{ours.compile_seconds:.1f} s of compiling, or {shifted.seconds:.2f} s on a curve."
        )
        gap = np.abs(ours.result / peer.result - 1).max()
        report.at_most(f"{name}: relative gap between their last means", gap, 0.05)
        report.at_least(f"{name}: times as fast", peer.seconds / ours.seconds, 2)
    few, many = (in_new_process(memory_when_writing, n) for n in (PATHS, 10 * PATHS))
    report.at_most("Peak memory at ten times the paths", many / few, 1.05)
    report.finish()


if __name__ == "__main__":
    main()
