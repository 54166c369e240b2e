"""Monte Carlo studies: speed against NumPy and Numba, memory, and scaling."""

import os
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import jaxterm as jt
from benchmarks import qml_peers
from benchmarks.harness import Report, peak_gigabytes, simplest
from jaxterm._runtime.settings import programs_at_once
from jaxterm.studies.chunks import local_capacity

# The design of the paper on CIR by particle filter.
MODEL, MATURITIES, WEEKS = simplest(jt.CIR()), np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10]), 250
KAPPA, THETA, SIGMA, NOISE = 0.1862, 0.0654, 0.0481, 1e-3
KAPPA_Q = KAPPA - 32.03 * SIGMA**2
TRUTH = MODEL.params(kappa=KAPPA, theta=THETA, sigma=SIGMA, kappa_q=KAPPA_Q, noise=NOISE)
DESIGN = jt.studies.Design(MODEL, TRUTH, MATURITIES, WEEKS, 1 / 52)
# Like the peers, it climbs once, from the truth. Unlike them, it also finds standard errors.
QML = jt.studies.QML(starts=1, from_truth=True)
# The default, rounded down to divide every size of study below, so that they share their programs.
CHUNK = 125 * local_capacity().replications // 128


def rate(replications: int) -> tuple[float, jt.studies.StudyResult]:
    """Replications per second, simulation and tables included."""
    began = time.perf_counter()
    result = jt.study(DESIGN, QML, key=0, replications=replications, chunk=CHUNK)
    return replications / (time.perf_counter() - began), result


def peer_rate(name: str, replications: int, logliks: np.ndarray) -> float:
    """The same for a peer, on the same panels, counting only its fits."""
    start, seconds = np.r_[np.log([KAPPA, THETA, SIGMA, NOISE]), KAPPA_Q], []

    def fit(key: jax.Array, panel: jt.Panel) -> dict[str, float]:
        began = time.perf_counter()
        value = qml_peers.fit(qml_peers.FILTERS[name], panel.yields, MATURITIES, 1 / 52, start)
        seconds.append(time.perf_counter() - began)
        return {"loglik": np.float64(value)}

    result = jt.study(
        DESIGN, jt.studies.Function(fit), key=0, replications=replications + 1, chunk=CHUNK
    )
    shortfall = logliks[: replications + 1] - result.estimates.estimate.to_numpy()
    speed = 1 / np.mean(seconds[1:])
    print(
        f"{name}: {speed:.3g} a second; its maxima are "
        f"{np.nanmin(shortfall):.1e} to {np.nanmax(shortfall):.1e} below ours, and "
        f"{np.isnan(shortfall).sum()} failed"
    )
    return speed


def main() -> None:
    report = Report("Studies of one-factor QML, 250 weeks by 8 maturities")
    print(f"The first chunk, with compiling: {CHUNK / rate(CHUNK)[0]:.1f} s")
    peaks = []
    for replications in (1000, 10_000):
        speed, result = rate(replications)
        peaks.append(peak_gigabytes())
        failed = result.failures()["count"].to_dict()
        print(
            f"{replications} replications: {speed:.0f} a second, "
            f"{peaks[-1]:.2f} GB, failed: {failed}",
            flush=True,
        )
    report.at_most("Peak memory at 10,000 replications, GB", peaks[1], 2)
    report.at_most("The same over that at 1,000", peaks[1] / peaks[0], 1.1)
    logliks = result.estimates.query("quantity == 'loglik'").estimate.to_numpy()
    peers = [
        peer_rate(name, count, logliks)
        for name, count in zip(qml_peers.FILTERS, (5, 20, 100), strict=True)
    ]
    report.at_least("Replications per second over NumPy's", speed / peers[0], 50)
    # The loop is given the benefit of scaling perfectly over the cores.
    report.at_least(
        "Over Numba's on the same cores", speed / peers[2] / programs_at_once(in_private=True), 5
    )

    if jax.default_backend() == "cpu" and (cores := programs_at_once(in_private=True)) > 1:
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(cores)}
        subprocess.run(
            [sys.executable, "-m", "benchmarks.studies", "devices"], env=environment, check=True
        )
    panel = jt.simulate(MODEL, TRUTH, MATURITIES, WEEKS, 1 / 52, key=0).panel
    for chains in (4, 64):
        fit = jt.sample(MODEL, panel, key=0, chains=chains, draws=200, thin=1)
        print(
            f"{chains} chains: {chains * 200 / fit.seconds['Sampling']:.0f} draws a second",
            flush=True,
        )
    report.finish()


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.ConvergenceWarning)
    if sys.argv[1:] == ["devices"]:
        rate(CHUNK)
        print(f"On {jax.local_device_count()} devices: {rate(2000)[0]:.0f} replications a second")
    else:
        main()
