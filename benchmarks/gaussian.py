"""The three-factor Gaussian model against statsmodels' maximum and nutpie's NUTS, on one core."""

import time
import warnings

import jax
import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxterm as jt
from benchmarks import panels
from benchmarks.harness import (
    Report,
    ess_per_second,
    in_new_process,
    keep_to_one_core,
    peak_gigabytes,
    real_file,
    simplest,
    timed,
)
from benchmarks.nutpie_peer import nutpie_rate
from jaxterm._runtime.batching import as_batch
from jaxterm.mcmc.ascents import draw_starts

MATURITIES, ANCHORS = np.array(panels.MATURITIES), [0, 2, 5]
LOWER = np.tril_indices(3)


class Peer(MLEModel):
    """The same model in NumPy. Its parameters are scaled to be of order one."""

    def __init__(self, yields: np.ndarray) -> None:
        super().__init__(yields, k_states=3, initialization="stationary")
        self["selection"] = np.eye(3)

    def update(self, params: np.ndarray, **options: object) -> None:
        x = super().update(params, **options)
        root = np.zeros((3, 3), x.dtype)
        root[LOWER] = x[4:10] / 100
        covariance, kappa, theta = root @ root.T, x[10:19].reshape(3, 3), x[19:22] / 100
        # Van Loan's block exponential gives the exposures and their Gramian.
        generator = np.zeros((4, 4), x.dtype)
        generator[:3, :3], generator[:3, 2], generator[0, 3] = np.eye(3, k=-1), -x[2::-1], 1
        block = np.block([[-generator, np.diag([0, 0, 0, 1])], [0 * generator, generator.T]])
        whole = expm(MATURITIES[:, None, None] * block)
        gramian = whole[:, 4:, 4:].mT @ whole[:, :4, 4:] / MATURITIES[:, None, None]
        slope = whole[:, 7, 4:7] / MATURITIES[:, None]
        inverse = np.linalg.inv(slope[ANCHORS])
        convexity = np.sum(gramian[:, :3, :3] * (inverse @ covariance @ inverse.T), axis=(1, 2))
        intercept, slope = gramian[:, 2, 3] * x[3] / 100 - convexity / 2, slope @ inverse
        matrix, stationary = expm(-kappa / 12), solve_continuous_lyapunov(kappa, covariance)
        self["design"], self["obs_intercept"] = slope, intercept - slope @ intercept[ANCHORS]
        self["obs_cov"] = np.exp(2 * x[22]) * np.eye(len(slope))
        self["transition"], self["state_intercept"] = matrix, theta - matrix @ theta
        self["state_cov"] = stationary - matrix @ stationary @ matrix.T


def peer_start(model: jt.Gaussian, panel: jt.Panel) -> np.ndarray:
    """The one start of `jt.qml(model, panel, starts=1)`."""
    target = jt.Target(model, panel)
    vector = draw_starts(np.zeros((1, 2), np.uint32), as_batch(target), 1)[0, 0]
    start = jax.device_get(jax.jit(lambda x: target.constrain(x)[0])(vector))
    upper = np.zeros((3, 3))
    upper[np.triu_indices(3, 1)] = start.correlation
    root = 100 * start.sigma[:, None] * np.linalg.cholesky(np.eye(3) + upper + upper.T)
    pricing = np.r_[start.characteristic, 100 * start.drift_q, root[LOWER]]
    return np.r_[pricing, start.kappa.ravel(), 100 * start.theta, np.log(start.noise)]


def compared(name: str) -> tuple[float, ...]:
    """On one panel: the nats above the peer's maximum, three ratios, and the peak gigabytes."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    model, panel = simplest(jt.Gaussian()), panels.panel_named(name)
    start, peer = peer_start(model, panel), Peer(np.array(panel.yields))
    began = time.perf_counter()
    settings = {"maxiter": 500, "optim_complex_step": False, "cov_type": "none", "disp": False}
    found = peer.fit(start, method="bfgs", **settings)
    seconds = time.perf_counter() - began
    maximum = timed(lambda: jt.qml(model, panel, starts=1), repeats=2)
    posterior = timed(lambda: jt.sample(model, panel, key=0), repeats=1)
    estimate, fit, peak = maximum.result, posterior.result, peak_gigabytes()
    ours, theirs = ess_per_second(fit), nutpie_rate(fit)
    print(
        f"{name}. statsmodels: {seconds:.1f} s to {found.llf:.3f}. jaxterm: {maximum.seconds:.2f} "
        f"s to {estimate.loglik:.3f} ({estimate.status}), after {maximum.compile_seconds:.0f} s of "
        f"compiling; the posterior in {posterior.seconds:.1f} s, after "
        f"{posterior.compile_seconds:.0f} s more, at {ours:.0f} ESS/s. nutpie: {theirs:.1f} ESS/s.",
        *fit.problems,
        flush=True,
    )
    return (
        estimate.loglik - found.llf,
        estimate.converged * seconds / maximum.seconds,
        fit.converged * seconds / posterior.seconds,
        fit.converged * ours / theirs,
        peak,
    )


def main() -> None:
    keep_to_one_core()
    real_file()
    report = Report("The Gaussian model beside its peers")
    rows = [in_new_process(compared, name) for name in panels.FOR_GAUSSIAN]
    nats, maximum, posterior, rate, peak = zip(*rows, strict=True)
    report.at_least("Nats above the peer's maximum, at worst", min(nats), -0.05)
    report.median_at_least("The maximum, times sooner", maximum, 10)
    report.median_at_least("A converged posterior, times sooner", posterior, 1)
    report.at_least("The same on the worst panel", min(posterior), 1)
    report.median_at_least("Smallest ESS a second, over nutpie's", rate, 10)
    report.at_most("Peak memory, GB", max(peak), 2)
    report.finish()


if __name__ == "__main__":
    main()
