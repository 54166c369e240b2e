"""Run every experiment in a process of its own, two at a time. Arguments are passed on."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

# The longest first.
SCRIPTS = (
    "bayes_factors",
    "near_unit_root",
    "multifactor_cir",
    "boundary_study",
    "defaults",
    "transitions",
    "persistent_errors",
    "backtest",
    "term_premia",
    "inflation",
    "lower_bound",
    "particle_likelihood",
    "euler_gibbs",
)


def succeeds(script: str) -> bool:
    command = [sys.executable, "-m", f"experiments.{script}", *sys.argv[1:]]
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    print(result.stdout, flush=True)
    return result.returncode == 0


with ThreadPoolExecutor(2) as pool:
    outcomes = dict(zip(SCRIPTS, pool.map(succeeds, SCRIPTS), strict=True))
failed = [script for script, ok in outcomes.items() if not ok]
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
