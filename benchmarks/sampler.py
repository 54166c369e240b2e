"""The default sampler against NumPyro's NUTS for the papers' CIR model, on one core.

Arguments choose the numbers of factors; by default 1 and 2.
"""

import sys
import time
import warnings

import jaxterm as jt
from benchmarks.harness import (
    Report,
    ess_per_second,
    in_new_process,
    keep_to_one_core,
    peak_gigabytes,
    simplest,
)
from benchmarks.nuts_peer import run_nuts
from benchmarks.panels import FOR_CIR, panel_named

# By factors: the target ratio, and the peer's warm-up and draws.
CASES = {1: (20, 1000, 4000), 2: (400, 1000, 2000)}


def fit_twice(factors: int, name: str) -> tuple:
    """The seconds and ESS from cold, the rate once compiled, the memory, and a draw."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    panel, began = panel_named(name), time.perf_counter()
    cold = jt.sample(simplest(jt.CIR(factors)), panel, key=0, progress=False)
    ess = cold.converged * cold.summary().ess_bulk.min()
    seconds, peak = time.perf_counter() - began, peak_gigabytes()
    fit = jt.sample(simplest(jt.CIR(factors)), panel, key=1, progress=False)
    draw = {name: x[0, -1] for name, x in fit.draws.items()}, fit.states[0, -1]
    return seconds, ess, fit.converged * ess_per_second(fit), sum(fit.seconds.values()), peak, draw


def main() -> None:
    keep_to_one_core()
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    report = Report("Smallest effective sample size per second")
    for factors in [int(argument) for argument in sys.argv[1:]] or CASES:
        (target, *effort), rows = CASES[factors], []
        for name in FOR_CIR:
            panel = panel_named(name)
            cold, ess, rate, warm, peak, draw = in_new_process(fit_twice, factors, name)
            peer = in_new_process(run_nuts, panel, *draw, *effort)
            theirs = peer.ess / peer.sampling
            # The peer's time to the same ESS is projected from its rate.
            whole = peer.compiling + peer.warmup + ess / theirs
            print(
                f"{factors} factors, {name}. jaxterm: {rate:.4g} ESS/s; {warm:.1f} s, or from cold "
                f"{cold:.1f} s to an ESS of {ess:.0f}. NumPyro: {theirs:.3g} ESS/s; "
                f"{whole:.1f} s; {peer}",
                flush=True,
            )
            rows.append((rate / theirs, bool(ess) * whole / cold, peak))
        ratio, sooner, peaks = zip(*rows, strict=True)
        report.median_at_least(f"{factors} factors, over NumPyro", ratio, target)
        report.median_at_least("From cold to the same ESS, times sooner", sooner, 1)
        report.at_most("Peak memory, GB", max(peaks), 2)
    report.finish()


if __name__ == "__main__":
    main()
