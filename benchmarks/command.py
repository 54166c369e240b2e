"""`jaxterm fit` with two factors on panel A, in a new process: without the cache, then with."""

import collections
import contextlib
import io
import os
import tempfile
import time

import jax

from benchmarks.harness import Report, in_new_process, real_file
from jaxterm.cli import main as command


def seconds_in(spans: list[tuple[float, float]]) -> float:
    """The time that these spans cover. They nest, so their lengths cannot be summed."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0.0), max(reached, end)
    return total


def fit_once(folder: str) -> tuple[int, float, float]:
    """The exit status, the seconds in XLA or its cache, and those with tracing and lowering too."""
    spans = collections.defaultdict(list)
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: spans[event].append((start, end))
    )
    os.environ |= {"XDG_CACHE_HOME": folder, "JAXTERM_CACHE": "on"}
    jax.config.update("jax_compilation_cache_dir", None)
    with contextlib.redirect_stdout(io.StringIO()):
        status = command(
            [
                "fit",
                str(real_file()),
                "--model",
                "cir",
                "--factors",
                "2",
                "--errors",
                "independent",
                "--volatility",
                "constant",
                "--out",
                folder,
                "--quiet",
            ]
        )
    whole = [span for event, some in spans.items() if "/compile/" in event for span in some]
    return (
        status,
        seconds_in(spans["/jax/core/compile/backend_compile_duration"]),
        seconds_in(whole),
    )


def main() -> None:
    """Time both runs, the start of Python and the report included."""
    real_file()
    report, walls = Report("The command, twice"), []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("First", "Second"):
            began = time.perf_counter()
            status, compiling, with_tracing = in_new_process(fit_once, folder)
            walls.append(time.perf_counter() - began)
            print(
                f"{name} run of the command: {walls[-1]:.1f} s, of which compiling {compiling:.1f} "
                f"s, or {with_tracing:.1f} s with tracing and lowering; exit status {status}"
            )
    report.at_most("Exit status, which is 0 if the fit has converged", status, 0)
    report.at_most("Share of the second run spent compiling", compiling / walls[1], 0.25)
    report.finish()


if __name__ == "__main__":
    main()
