"""Counts of the steps that a GPU would have to take one after another. Nothing is timed."""

import os

import jax
import numpy as np

import jaxterm as jt
from benchmarks.harness import Report, real_panel, simplest
from benchmarks.loops import loop_lengths, lowered
from jaxterm._runtime import batching
from jaxterm.mcmc import chains


def kalman_steps(dates: int) -> int:
    """In the loops of a gradient that is lowered for CUDA, forwards and backwards."""
    model, panel = jt.Vasicek(3), jt.Panel(np.full((dates, 4), 0.04), [1, 2, 5, 10], 1 / 12)
    speeds = [0.1, 0.5, 1.0]
    params = model.params(kappa=speeds, theta=0.04, sigma=0.01, kappa_q=speeds, noise=1e-3)
    return sum(loop_lengths(lowered(jax.grad(lambda x: jt.loglik(model, x, panel)), params)))


def transitions() -> tuple[jt.Fit, int]:
    """A fit, and its transitions in sequence. Modes that advance in one call count once."""
    counts, each_fit = [], chains._each_fit

    def counted(targets, given, plan, pick):
        fits = batching.count_rows(given)
        counts.append(plan.thin * -(-fits // batching._width_for(fits)))
        return each_fit(targets, given, plan, pick=pick)

    os.environ["JAXTERM_BRANCHES"], chains._each_fit = "gpu", counted
    fit = jt.sample(simplest(jt.CIR(2)), real_panel(), key=0, chains=256, draws=20, progress=False)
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
