"""Run every benchmark, each in its own process, on whatever device JAX finds.

On a CPU each is held to one core, and the cores take them in turn, so two cores need under an hour.
"""

import os
import queue
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

PROBE = "import jax; print(jax.default_backend())"
# These begin first, so that no core is left with one at the end.
LONGEST = ("sampler", "ablation", "backtest", "transitions", "inflation", "slow_cases")


def places() -> list[list[str]]:
    """For each benchmark that can run at once, what goes before its command."""
    is_cpu = subprocess.check_output([sys.executable, "-c", PROBE], text=True).strip() == "cpu"
    if is_cpu and sys.platform == "linux":
        return [["taskset", "-c", str(core)] for core in sorted(os.sched_getaffinity(0))]
    return [[]]


def run(name: str, free: queue.SimpleQueue[list[str]]) -> int:
    """Print all that one benchmark says, and return its exit status."""
    place, began = free.get(), time.perf_counter()
    command = [*place, sys.executable, "-m", f"benchmarks.{name}"]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    print(f"{done.stdout}{name} took {time.perf_counter() - began:.0f} s.", flush=True)
    free.put(place)
    return done.returncode


scripts = [p for p in Path(__file__).parent.glob("[!_]*.py") if '"__main__"' in p.read_text()]
names = sys.argv[1:] or list(dict.fromkeys([*LONGEST, *sorted(p.stem for p in scripts)]))
free = queue.SimpleQueue[list[str]]()
for place in places():
    free.put(place)
with ThreadPoolExecutor(free.qsize()) as pool:
    statuses = pool.map(run, names, [free] * len(names))
    missed = [name for name, status in zip(names, statuses, strict=True) if status]
sys.exit(f"Missed a target or failed: {', '.join(missed)}" if missed else 0)
