"""`jaxterm speed`: this machine's accelerator against its own CPU, in speed and in its numbers."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from jaxterm._runtime.device import is_forced_to_gpu_branches
from jaxterm.cli.speed_cases import CASES

Run = dict[str, Any]
# A normal error is this many standard deviations once in 26 million.
_MOST_ERRORS = 5.5


def _measured(name: str, small: bool, **settings: str) -> Run:
    """One case in a new process with no cache, which finds this jaxterm however it was found."""
    paths = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")]
    settings |= {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    settings |= {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    code = "from jaxterm.cli.speed_cases import main; main()"
    command = [sys.executable, "-P", "-c", code, name, *["small"] * small]
    return json.loads(subprocess.check_output(command, env=os.environ | settings).splitlines()[-1])


def compare(first: Run, second: Run) -> tuple[bool, str]:
    """Whether the rows that both runs computed agree, and a sentence that says how well.

    Each number is compared, and so is each quantity's sum, which shows a smaller bias.
    """
    rows = min(len(first["values"]), len(second["values"]))
    values, errors, rounding = (
        np.array([run[field][:rows] for run in (first, second)], float)
        for field in ("values", "errors", "rounding")
    )
    usable = np.isfinite(values + errors + rounding).all(axis=(0, 2))
    # A few replications in a hundred do not converge, on any device.
    if usable.sum() < 0.75 * rows:
        return False, f"only {usable.sum()} of {rows} results could be compared"
    gaps = (values[0] - values[1])[usable]
    variances, slack = (errors**2).sum(0)[usable], rounding.sum(0)[usable]
    gaps, variances, slack = (np.vstack([x, x.sum(0)]) for x in (gaps, variances, slack))
    allowed = _MOST_ERRORS * np.sqrt(variances) + slack
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(gaps == 0, 0, np.abs(gaps) / allowed).max()
    limit = "Monte Carlo error" if variances.any() else "rounding"
    account = f"of {usable.sum()} results, the worst gap is {share:.2g} times the limit for {limit}"
    return bool(share <= 1), account


def _rate(run: Run) -> float:
    return run["amount"] / run["seconds"][1]


def _print_run(label: str, run: Run, unit: str) -> None:
    cold, warm = run["seconds"]
    times = f"in {warm:.3g} s ({cold:.3g} s with compiling)"
    print(f"  {label}: {run['amount']:,.0f} {unit} {times}, {_rate(run):,.1f} a second", flush=True)


def _run_case(name: str, small: bool) -> bool:
    """Print its times and its check, and return whether it passed."""
    first, unit = _measured(name, small), CASES[name].unit
    on_cpu, is_forced = first["platform"] == "cpu", is_forced_to_gpu_branches()
    _print_run("cpu, on the GPU's branches" if on_cpu and is_forced else first["kind"], first, unit)
    if on_cpu and not is_forced:
        print("  JAX finds no GPU, so there is nothing to compare; see the extra `cuda`.")
        return True
    second = _measured(name, small, JAX_PLATFORMS="cpu", JAXTERM_BRANCHES="auto")
    _print_run("cpu", second, unit)
    agrees, account = compare(first, second)
    print(f"  {_rate(first) / _rate(second):.3g} times the CPU's rate")
    print(f"  {'The numbers agree' if agrees else 'MISMATCH'}: {account}.")
    return agrees


def run(arguments: argparse.Namespace) -> int:
    """Run the cases, each in a new process for each device. Returns 1 if any fails."""
    is_forced_to_gpu_branches()  # refuses a mistyped setting before any work
    failed = []
    for name in arguments.only:
        print(name, flush=True)
        try:
            if not _run_case(name, arguments.small):
                failed.append(name)
        except subprocess.CalledProcessError as error:
            print(f"  FAILED with the status {error.returncode}.")
            failed.append(name)
    if failed:
        print(f"These cases failed: {', '.join(failed)}.")
    return 1 if failed else 0
