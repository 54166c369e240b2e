"""Timing, data and reporting shared by the benchmarks."""

import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax

import jaxterm as jt

# Compiling is timed, so it must not be spared. New processes inherit this.
os.environ["JAXTERM_CACHE"] = "off"
# How many runs a median is taken over.
RUNS = int(os.environ.get("JAXTERM_RUNS", "1"))
DATA = Path(os.environ.get("JAXTERM_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Timing(NamedTuple):
    """The best time of a call, and how much longer the first call took."""

    seconds: float
    compile_seconds: float
    result: Any


def timed(function: Callable[..., Any], *arguments: Any, repeats: int = 5) -> Timing:
    """Time a call to its completion, with compiling apart."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return Timing(min(times[1:]), max(times[0] - min(times[1:]), 0.0), result)


def simplest(model: Any) -> Any:
    """With independent errors, unless it states others, and constant volatility, as peers have.

    Earlier releases, under which some benchmarks also run, have no other default.
    """
    return model.settled() if hasattr(model, "settled") else model


def ess_per_second(fit: jt.Fit) -> float:
    """The smallest bulk ESS over the time spent sampling, without the search and the warm-up."""
    seconds = sum(time for stage, time in fit.seconds.items() if stage.startswith("Sampling"))
    return fit.summary().ess_bulk.min() / seconds


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # There, `getrusage` would count what the parent held when it started this process.
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e9


def real_file(name: str = "panel_a_liu_wu_1964_1993.csv") -> Path:
    """A file in the folder JAXTERM_DATA. Without it the benchmark is skipped."""
    path = DATA / "tidy" / name
    if not path.exists():
        print(f"Skipped: {name} is absent; set JAXTERM_DATA to the folder of real yield files.")
        sys.exit(0)
    return path


def real_panel(*name: str, **options: Any) -> jt.Panel:
    """The yields of a `real_file`."""
    return jt.read_yields(real_file(*name), **options)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """A call that starts cold, and whose peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def keep_to_one_core() -> None:
    """Hold this process, and those that it starts, to the one core that a peer would use."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


class Report:
    """Prints the device, then each figure against its target."""

    def __init__(self, title: str) -> None:
        device = jax.devices()[0]
        print(
            f"\n{title}\nDevice: {device.platform} ({device.device_kind}), {os.cpu_count()} CPU "
            f"cores; Python {platform.python_version()}, JAX {jax.__version__}",
            flush=True,
        )
        self.missed = False

    def at_least(self, name: str, value: float, target: float) -> None:
        self._check(name, value, f">= {target:g}", value >= target)

    def at_most(self, name: str, value: float, target: float) -> None:
        self._check(name, value, f"<= {target:g}", value <= target)

    def median_at_least(self, name: str, values: Sequence[float], target: float) -> None:
        self.at_least(f"{name}, worst {min(values):.4g}, median", statistics.median(values), target)

    def _check(self, name: str, value: float, target: str, met: bool) -> None:
        print(f"{name}: {value:.4g} (target {target}: {'met' if met else 'MISSED'})", flush=True)
        self.missed |= not met

    def finish(self) -> None:
        """Exit, with status 1 if a target was missed."""
        sys.exit(int(self.missed))
