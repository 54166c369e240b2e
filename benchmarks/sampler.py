"""The default sampler against NumPyro's NUTS on 360 months by 16 maturities, over three runs.

Arguments choose the numbers of factors; by default 1, 2 and 3, which takes over an hour.
"""

import sys
import time
import warnings

import numpy as np

import jaxterm as jt
from benchmarks.harness import (
    RUNS,
    Report,
    ess_per_second,
    in_new_process,
    peak_gigabytes,
    real_panel,
    simplest,
)
from benchmarks.nuts_peer import run_nuts

# By factors: the target ratio, and the peer's warm-up and draws.
CASES = {1: (10, 1000, 4000), 2: (300, 1000, 2000), 3: (3000, 1000, 2000)}


def fit_twice(factors: int, key: int) -> tuple:
    """The seconds and ESS from cold, the rate once compiled, the memory, and a draw."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    panel, began = real_panel(), time.perf_counter()
    cold = jt.sample(simplest(jt.CIR(factors)), panel, key=key, progress=False)
    ess = cold.converged * cold.summary().ess_bulk.min()
    seconds, peak = time.perf_counter() - began, peak_gigabytes()
    fit = jt.sample(simplest(jt.CIR(factors)), panel, key=key + RUNS, progress=False)
    draw = {name: x[0, -1] for name, x in fit.draws.items()}, fit.states[0, -1]
    return seconds, ess, fit.converged * ess_per_second(fit), sum(fit.seconds.values()), peak, draw


def main() -> None:
    report, panel = Report("Smallest effective sample size per second"), real_panel()
    for factors in [int(argument) for argument in sys.argv[1:]] or CASES:
        (target, *effort), rows = CASES[factors], []
        for key in range(RUNS):
            cold, ess, rate, warm, peak, draw = in_new_process(fit_twice, factors, key)
            peer = in_new_process(run_nuts, panel, *draw, *effort)
            theirs = peer.ess / peer.sampling
            # The peer's time to the same ESS is projected from its rate.
            whole = peer.compiling + peer.warmup + ess / theirs
            print(
                f"{factors} factors. jaxterm: {rate:.4g} ESS/s; {warm:.1f} s, or from cold "
                f"{cold:.1f} s to an ESS of {ess:.0f}. NumPyro: {theirs:.3g} ESS/s; "
                f"{whole:.1f} s; {peer}",
                flush=True,
            )
            rows.append((rate / theirs, bool(ess) * whole / cold, peak))
        ratio, sooner, peak = np.median(rows, axis=0)
        report.at_least(f"{factors} factors, over NumPyro", ratio, target)
        report.at_least("From cold to the same ESS, times sooner", sooner, 1)
        report.at_most("Peak memory, GB", peak, 2)
    report.finish()


if __name__ == "__main__":
    main()
