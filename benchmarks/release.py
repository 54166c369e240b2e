"""This checkout against the release 72e60b5, cold and warm, on the work of the other benchmarks.

Each case runs in a new process for each version, with no compilation cache. Arguments choose cases
other than the usual few.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import jaxterm as jt
from benchmarks.harness import Report, ess_per_second, real_file, real_panel, simplest

RELEASE, ROOT, SLOWEST = "72e60b5", Path(__file__).parents[1], 1.1
# It takes a key, and returns any further figure in which less is better.
Case = Callable[[int], float | None]


def sampling(model: jt.DiffusionModel, **options: object) -> Case:
    panel = real_panel()
    return lambda key: 1000 / ess_per_second(jt.sample(simplest(model), panel, key=key, **options))


def fixed_effort(model: jt.DiffusionModel, panel: jt.Panel, **options: object) -> Case:
    return lambda key: (
        jt.sample(simplest(model), panel, key=key, draws=500, thin=1, **options) and None
    )


def weekly() -> jt.studies.Design:
    truth = jt.CIR().params(kappa=0.1862, theta=0.0654, sigma=0.0481, kappa_q=0.112, noise=1e-3)
    return jt.studies.Design(jt.CIR(), truth, [0.25, 0.5, 1, 2, 3, 5, 7, 10], 250, 1 / 52)


def simulated(steps: int) -> jt.Panel:
    design = weekly()
    return jt.simulate(design.model, design.params, design.maturities, steps, 1 / 52, key=0).panel


def qml_study() -> Case:
    qml = jt.studies.QML(starts=1, from_truth=True)
    return lambda key: jt.study(weekly(), qml, key=key, replications=500, chunk=125) and None


def repeated(function: Callable[[int], object], times: int) -> Case:
    return lambda key: [jax.block_until_ready(function(key)) for _ in range(times)] and None


def particle_filter() -> Case:
    model, truth, panel = jt.CIR(), weekly().params, simulated(250)
    return repeated(lambda key: jt.loglik(model, truth, panel, key=key, particles=1000), 40)


def density() -> Case:
    points = jax.device_put(np.random.default_rng(0).uniform(1, 100, (3, 100_000)))
    function = jax.jit(lambda x: jt.special.ncx2_logpdf(*x))
    return repeated(lambda _: function(points), 500)


CASES: dict[str, Callable[[], Case]] = {
    "cir1": lambda: sampling(jt.CIR(1)),
    "cir2": lambda: sampling(jt.CIR(2)),
    "cir3": lambda: sampling(jt.CIR(3)),
    "vasicek2": lambda: fixed_effort(jt.Vasicek(2), real_panel()),
    "long": lambda: fixed_effort(jt.CIR(), simulated(3650)),
    "single-move": lambda: fixed_effort(jt.CIR(), real_panel(), method="single-move", warmup=500),
    "study": qml_study,
    "particle": particle_filter,
    "density": density,
}
USUAL = ("cir1", "cir2", "vasicek2", "study", "particle")


def measure(name: str) -> dict[str, float]:
    """The first call, and the mean of two more with other keys."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    case, seconds, figures = CASES[name](), [], []
    for key in range(3):
        began = time.perf_counter()
        figures.append(case(key))
        seconds.append(time.perf_counter() - began)
    extra = {} if figures[0] is None else {"per 1,000 ESS": float(np.mean(figures))}
    return {"cold": seconds[0], "warm": float(np.mean(seconds[1:])), **extra}


def in_version(folder: Path, benchmark: str, *arguments: str) -> dict[str, float]:
    """A benchmark's `measure`, with the jaxterm of this folder, which comes first on the path."""
    environment = clean_environment()
    command = [sys.executable, "-m", f"benchmarks.{benchmark}", "--measure", *arguments]
    environment["PYTHONPATH"] = str(ROOT)
    output = subprocess.check_output(command, cwd=folder, env=environment, text=True)
    package, figures = json.loads(output)
    assert Path(package).is_relative_to(folder), package
    return figures


@contextlib.contextmanager
def release(commit: str = RELEASE) -> Iterator[Path]:
    """A folder with the release's package in it."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jaxterm"], cwd=ROOT)
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        yield Path(folder).resolve()


def clean_environment() -> dict[str, str]:
    """This one without a cache, or the settings that importing this version has made."""
    own = {"JAX_COMPILATION_CACHE_DIR", "PJRT_NPROC", "XLA_FLAGS"}
    return {name: x for name, x in os.environ.items() if name not in own}


def main() -> None:
    real_file()
    report = Report(f"Seconds over those of {RELEASE}")
    with release() as folder:
        for name in sys.argv[1:] or USUAL:
            old, new = (in_version(place.resolve(), "release", name) for place in (folder, ROOT))
            for figure, seconds in new.items():
                title = f"{name}, {figure}, {seconds:.3g} s against {old[figure]:.3g} s"
                report.at_most(title, seconds / old[figure], SLOWEST)
    report.finish()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps([jt.__file__, measure(sys.argv[2])]))
    else:
        main()
