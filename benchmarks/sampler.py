"""The default sampler against NumPyro's NUTS on 360 months by 16 maturities.

Arguments choose the numbers of factors; by default 1, 2 and 3.
"""

import sys
import time

import jaxterm as jt
from benchmarks.command import judge_command
from benchmarks.harness import Report, ess_per_second, peak_gigabytes, real_panel
from benchmarks.nuts_peer import run_nuts

# By factors: the target ratio, and the peer's warm-up and draws.
CASES = {3: (300, 300, 750), 2: (100, 400, 1000), 1: (5, 1000, 4000)}


def main() -> None:
    report, panel = Report("Smallest effective sample size per second"), real_panel()
    wanted = [int(argument) for argument in sys.argv[1:]] or list(CASES)
    for factors in wanted:
        target, warmup, draws = CASES[factors]
        walls, fits = [], []
        for key in (0, 1):
            began = time.perf_counter()
            fits.append(jt.sample(jt.CIR(factors), panel, key=key))
            walls.append(time.perf_counter() - began)
            if (factors, key) == (3, 0) and wanted[0] == 3:
                report.at_most("Peak memory of a three-factor fit, GB", peak_gigabytes(), 2)
        ours, peer = ess_per_second(fits[1]), run_nuts(fits[1], warmup, draws)
        theirs = peer.ess / peer.sampling
        print(
            f"{factors} factors. jaxterm: {ours:.4g} ESS/s, converged: {fits[1].converged}, whole "
            f"fit {walls[1]:.1f} s, or {walls[0]:.1f} s with compiling. NumPyro: {theirs:.3g} "
            f"ESS/s, ESS {peer.ess:.0f}, R-hat {peer.r_hat:.3f}, {peer.steps:.0f} steps a draw, "
            f"warm-up {peer.warmup:.1f} s, compiling {peer.compiling:.1f} s"
        )
        report.at_least(f"{factors} factors, over NumPyro", ours / theirs, target)
        if factors == 2:
            # The peer's time to an ESS of 400 is projected from its rate.
            judge_command(report, peer.compiling + peer.warmup + 400 / theirs)
    report.finish()


if __name__ == "__main__":
    main()
