"""`jaxterm speed`: this machine's accelerator against its own CPU."""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxterm.cli.common import Commands, add_command
from jaxterm.cli.tables import print_table
from jaxterm.deferred import pd
from jaxterm.errors import JaxtermWarning
from jaxterm.filters.loglik import loglik
from jaxterm.models.cir import CIR
from jaxterm.models.simulate import simulate
from jaxterm.models.vasicek import Vasicek
from jaxterm.results.sample import sample
from jaxterm.shapes import ByName
from jaxterm.studies import QML, Design
from jaxterm.studies.run import study

_GRID = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10]), 360, 1 / 12
_VALUES: ByName = {"kappa": [0.2, 1.0], "theta": 0.03, "kappa_q": [0.05, 0.8], "noise": 1e-3}


def _kalman() -> Callable[[], object]:
    model = Vasicek(2)
    params = model.params(sigma=0.01, **_VALUES)
    panel = simulate(model, params, *_GRID, key=0).panel
    gradient = jax.jit(jax.grad(lambda params: loglik(model, params, panel, "kalman")))
    return lambda: [jax.block_until_ready(gradient(params)) for _ in range(100)]


def _posterior(chains: int, draws: int) -> Callable[[], object]:
    panel = simulate(CIR(2), CIR(2).params(sigma=0.08, **_VALUES), *_GRID, key=0).panel
    return lambda: sample(CIR(2), panel, key=0, chains=chains, draws=draws, thin=1, progress=False)


def _study() -> Callable[[], object]:
    truth = CIR().params(kappa=0.2, theta=0.06, sigma=0.05, kappa_q=0.1, noise=1e-3)
    design, estimator = Design(CIR(), truth, *_GRID), QML(starts=1, from_truth=True)
    return lambda: study(design, estimator, key=0, replications=8192, progress=False)


_CASES: dict[str, Callable[[], Callable[[], object]]] = {
    "kalman": _kalman,
    "few-chains": lambda: _posterior(4, 1000),
    "many-chains": lambda: _posterior(256, 25),
    "study": _study,
}


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = add_command(commands, "speed", "time this machine's GPU against its CPU", run)
    parser.add_argument("--only", nargs="+", choices=_CASES, default=list(_CASES), help="the cases")


def measure(names: list[str]) -> None:
    """Print the device, and the seconds of each case's first and second run, as JSON."""
    warnings.simplefilter("ignore", JaxtermWarning)
    seconds: dict[str, list[float]] = {}
    for name in names:
        case = _CASES[name]()
        for _ in range(2):
            began = time.perf_counter()
            case()
            seconds.setdefault(name, []).append(time.perf_counter() - began)
    print(json.dumps([jax.default_backend(), seconds]))


def _on(names: list[str], **settings: str) -> tuple[str, dict[str, list[float]]]:
    command = [sys.executable, "-c", f"from {__name__} import measure; measure({names})"]
    settings |= {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output(command, env=os.environ | settings).splitlines()[-1])


def run(arguments: argparse.Namespace) -> int:
    """Time the cases in a new process for each device, and print them."""
    device, seconds = _on(arguments.only)
    table = pd.DataFrame(seconds, [f"{device}, with compiling", device]).T
    if device == "cpu":
        print("JAX finds no GPU, so these are the CPU's seconds alone; see the extra `cuda`.")
    else:
        host = pd.DataFrame(_on(arguments.only, JAX_PLATFORMS="cpu")[1]).T
        table["cpu, with compiling"], table["cpu"] = host[0], host[1]
        table["times faster"] = table["cpu"] / table[device]
    print_table(table.rename_axis("case"))
    return 0
