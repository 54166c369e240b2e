"""The three-factor Gaussian model against statsmodels' Kalman filter and BFGS, from one start."""

import time

import jax
import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxterm as jt
from benchmarks.harness import Report, real_panel, simplest, timed
from jaxterm._runtime.batching import as_batch
from jaxterm.mcmc.ascents import draw_starts

MATURITIES, ANCHORS = np.array([1.0, 2, 3, 5, 7, 10]), [0, 2, 5]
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


def main() -> None:
    options = {"maturities": MATURITIES, "start": "1972", "end": "2022", "quote": "zero"}
    report, model = (
        Report("The Gaussian model on the Fed curve, 1972-2022"),
        simplest(jt.Gaussian()),
    )
    panel = real_panel("us_gsw_zero_monthly.csv", **options)
    start, peer = peer_start(model, panel), Peer(np.array(panel.yields))
    began = time.perf_counter()
    settings = {"maxiter": 500, "optim_complex_step": False, "cov_type": "none", "disp": False}
    found = peer.fit(start, method="bfgs", **settings)
    seconds = time.perf_counter() - began
    maximum = timed(lambda: jt.qml(model, panel, starts=1), repeats=2)
    posterior = timed(lambda: jt.sample(model, panel, key=0), repeats=1)
    print(
        f"statsmodels: {seconds:.1f} s to {found.llf:.3f}. jaxterm: {maximum.seconds:.2f} s to "
        f"{maximum.result.loglik:.3f}, after {maximum.compile_seconds:.0f} s of compiling; the "
        f"posterior in {posterior.seconds:.1f} s, after {posterior.compile_seconds:.0f} s more."
    )
    report.at_least("Nats above the peer's maximum", maximum.result.loglik - found.llf, -0.05)
    report.at_least("The maximum, times sooner", seconds / maximum.seconds, 10)
    converged = posterior.result.converged
    report.at_least(
        "A converged posterior, times sooner", converged * seconds / posterior.seconds, 1
    )
    report.finish()


if __name__ == "__main__":
    main()
