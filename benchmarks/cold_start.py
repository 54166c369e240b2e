"""A script that fits two-factor CIR to the demo's data, from the start of Python to its verdict."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import RUNS, Report
from benchmarks.release import ROOT, clean_environment, release

RELEASE = "c146f1d"  # the last that kept no cache for a script
SCRIPT = """
import os, sys, jaxterm as jt
assert jt.__file__.startswith(os.getcwd())
panel = jt.datasets.irates(start="1964-01-01", end=sys.argv[1])
model = jt.CIR(2).settled() if hasattr(jt.CIR, "settled") else jt.CIR(2)
sys.exit(not jt.sample(model, panel, key=int(sys.argv[2]), progress=False).converged)
"""


def seconds(version: Path, cache: str, end: str, key: int) -> float:
    """In a new process; infinite if the fit has not converged."""
    environment = clean_environment() | {"XDG_CACHE_HOME": cache, "JAXTERM_CACHE": "on"}
    began, command = time.perf_counter(), [sys.executable, "-c", SCRIPT, end, str(key)]
    failed = subprocess.run(command, cwd=version, env=environment).returncode
    return np.inf if failed else time.perf_counter() - began


def main() -> None:
    report, rows = Report(f"Times sooner than {RELEASE}, which keeps no cache for a script"), []
    for key in range(RUNS):
        with release(RELEASE) as old, tempfile.TemporaryDirectory() as cache:
            cases = (
                (old, "1991-01-31"),
                (ROOT.resolve(), "1991-01-31"),
                (ROOT.resolve(), "1991-02-28"),
            )
            rows.append([seconds(version, cache, end, key) for version, end in cases])
        print("The release, an empty cache, a month later:", np.round(rows[-1], 1), flush=True)
    cold, later = np.median(np.array(rows)[:, :1] / np.array(rows)[:, 1:], axis=0)
    report.at_least("With an empty cache", cold, 2)
    report.at_least("In the next process, with one more month", later, 4)
    report.finish()


if __name__ == "__main__":
    main()
