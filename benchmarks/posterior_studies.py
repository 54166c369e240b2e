"""Studies of exact posteriors: speed against the release 72e60b5 and vmapped NUTS, and memory.

Every side has the same cores, and compiling is timed apart. Arguments choose the numbers of
factors, by default one; two take ten minutes.
"""

import json
import sys
import time
import warnings

import numpy as np

import jaxterm as jt
from benchmarks.harness import Report, in_new_process, peak_gigabytes
from benchmarks.release import ROOT, in_version, release
from jaxterm.mcmc.search import search_size

MATURITIES, MONTHS = [0.25, 1, 5, 10], 120
TRUTHS = {
    1: {"kappa": 0.5, "theta": 0.05, "sigma": 0.08, "kappa_q": 0.3},
    2: {"kappa": [0.2, 1.0], "theta": [0.03, 0.02], "sigma": [0.05, 0.1], "kappa_q": [0.05, 0.8]},
}
# By the number of factors: the replications of this checkout, of the release, and of the peer.
SIZES = {1: (256, 48, 16), 2: (12, 12, 4)}


def design(factors: int) -> jt.studies.Design:
    model = jt.CIR(factors)
    truth = model.params(**TRUTHS[factors], noise=1e-3)
    return jt.studies.Design(model, truth, MATURITIES, MONTHS, 1 / 12)


def measure(factors: int, replications: int) -> dict[str, float]:
    """Converged replications a second once compiled, and what the first run took more."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = jt.study(design(factors), jt.studies.Sampler(), key=0, replications=replications)
        seconds.append(time.perf_counter() - began)
    converged = int((result.runs.status == "ok").sum())
    rate, share = converged / seconds[1], converged / replications
    return {"rate": rate, "converged": share, "compiling": seconds[0] - seconds[1]}


def peer(factors: int, replications: int) -> dict[str, float]:
    """The same for NumPyro, on the first of those panels, from the truth."""
    from benchmarks.nuts_peer import vmapped_nuts

    drawn = []

    def keep(key: object, panel: jt.Panel, truth: jt.studies.Truth) -> dict[str, float]:
        drawn.append((panel, truth))
        return {"nothing": 0.0}

    jt.study(design(factors), jt.studies.Function(keep), key=0, replications=replications)
    return vmapped_nuts(*zip(*drawn, strict=True))


def memory(replications: int) -> float:
    """The peak of a process that runs this many, in chunks of 100."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    jt.study(design(1), jt.studies.Sampler(), key=0, replications=replications, chunk=100)
    return peak_gigabytes()


def compare_searches(replications: int) -> None:
    """Print how a study's brief search differs from that of `jt.sample`, on the same panels."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    samplers = jt.studies.Sampler(), jt.studies.Sampler(starts=search_size(jt.CIR(), None))
    brief, whole = (jt.study(design(1), x, key=0, replications=replications) for x in samplers)
    verdicts = int((brief.runs.status != whole.runs.status).sum())
    gaps = (brief.estimates.estimate - whole.estimates.estimate).abs() / whole.estimates.se
    print(f"With the whole search, {verdicts} of {replications} verdicts differ.")
    print(f"Means differ by {gaps.median():.3f} sd at the median, and at most {gaps.max():.3f}.")


def main() -> None:
    report = Report(f"Studies of exact posteriors of CIR, {MONTHS} months by 4 maturities")
    for factors in map(int, sys.argv[1:] or [1]):
        ours, theirs, peers = (str(size) for size in SIZES[factors])
        new = in_version(ROOT.resolve(), "posterior_studies", str(factors), ours)
        with release() as folder:
            old = in_version(folder, "posterior_studies", str(factors), theirs)
        nuts = in_new_process(peer, factors, int(peers))
        for name, figures in {"jaxterm": new, "72e60b5": old, "NumPyro": nuts}.items():
            print(f"{factors} factors, {name}:", {n: round(x, 4) for n, x in figures.items()})
        with np.errstate(divide="ignore"):
            print(f"Over NumPyro's: {np.float64(new['rate']) / nuts['rate']:.3g}", flush=True)
        if factors == 1:
            report.at_least("Over the release's", new["rate"] / old["rate"], 5)
            few, many = (in_new_process(memory, size) for size in (100, 1000))
            report.at_most(f"Memory of 1,000 over the {few:.2f} GB of 100", many / few, 1.1)
            in_new_process(compare_searches, int(ours))
        else:
            print(f"Over the release's: {new['rate'] / old['rate']:.3g}")
    report.finish()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps([jt.__file__, measure(*map(int, sys.argv[2:]))]))
    else:
        main()
