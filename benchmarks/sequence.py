"""Counts of the steps that a GPU would have to take one after another. Nothing is timed."""

import jax
import numpy as np

import jaxterm as jt
from benchmarks.harness import Report, real_panel
from benchmarks.loops import loop_lengths, lowered
from jaxterm import lanes, lockstep
from jaxterm._runtime.compiling import batch_jit, large_jit
from jaxterm.mcmc import chains


def kalman_steps(dates: int) -> int:
    """In the loops of a gradient that is lowered for CUDA, forwards and backwards."""
    model, panel = jt.Vasicek(3), jt.Panel(np.full((dates, 4), 0.04), [1, 2, 5, 10], 1 / 12)
    speeds = [0.1, 0.5, 1.0]
    params = model.params(kappa=speeds, theta=0.04, sigma=0.01, kappa_q=speeds, noise=1e-3)
    return sum(loop_lengths(lowered(jax.grad(lambda x: jt.loglik(model, x, panel)), params)))


def transitions() -> tuple[jt.Fit, int]:
    """A fit, and its transitions in sequence. Modes that advance in one call count once."""
    counts = []

    def counted(jit):
        def compile(function):
            compiled = jit(function)
            return lambda *given: counts.append(np.max(given[-1].thin)) or compiled(*given)

        return compile

    # As on a GPU, all chains go in one call.
    lanes.programs_at_once = lambda: 1
    lockstep.batch_jit = counted(batch_jit)
    chains._advance = lockstep.shared_jit(chains._advance.__wrapped__, counted(large_jit))
    fit = jt.sample(jt.CIR(2), real_panel(), key=0, chains=256, draws=20, progress=False)
    return fit, chains.CHUNK * sum(counts)


def main() -> None:
    report = Report("Steps in sequence")
    short, long = kalman_steps(360), kalman_steps(3600)
    print(f"A Kalman gradient: {short} for 360 dates, and {long} for 3,600")
    report.at_most("The second over the first", long / short, np.ceil(np.log2(3600)) / np.log2(360))
    fit, count = transitions()
    report.at_most("Problems of the fit with 256 chains", len(fit.problems), 0)
    report.at_most(f"Its transitions, with {len(fit.modes)} modes", count, 250)
    report.finish()


if __name__ == "__main__":
    main()
