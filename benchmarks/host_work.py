"""What a GPU would leave to its host in a study of the sampler, with its branches run on a CPU."""

import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Iterator
from unittest import mock

import jax

import jaxterm as jt
from jaxterm._runtime import batching

MODEL = jt.CIR()
TRUTH = MODEL.params(kappa=0.5, theta=0.05, sigma=0.08, kappa_q=0.3, noise=1e-3)


@dataclasses.dataclass
class Tally:
    """The work of the programs over rows."""

    calls: int = 0
    transfers: int = 0  # arrays to the device and back
    seconds: float = 0.0  # in the programs
    rows: int = 0
    repeats: int = 0  # rows that only fill a block


@contextlib.contextmanager
def tallied() -> Iterator[Tally]:
    """Count every block that is run."""
    tally, run_block, take = Tally(), batching._Programs.run_block, batching._block_of

    def counted_block(rows, first, width):
        tally.repeats += max(first + width - batching.count_rows(rows), 0)
        return take(rows, first, width)

    def counted(self, rows, shared, *others):
        began = time.perf_counter()
        results = run_block(self, rows, shared, *others)
        tally.seconds += time.perf_counter() - began
        tally.calls, tally.rows = tally.calls + 1, tally.rows + batching.count_rows(rows)
        tally.transfers += len(jax.tree.leaves((rows, shared, results)))
        return results

    with (
        mock.patch.object(batching._Programs, "run_block", counted),
        mock.patch.object(batching, "_block_of", counted_block),
    ):
        yield tally


def premium(model, params, states):
    return {"tp10": model.term_premium(params, states[-1], [10.0])[0]}


def measure(replications: int) -> tuple[Tally, float]:
    """The tally of one chunk once it is compiled, and the seconds outside its programs."""
    design = jt.studies.Design(MODEL, TRUTH, [0.25, 1, 5, 10], 120, 1 / 12)
    sampler = jt.studies.Sampler(statistics=premium)
    for _ in range(2):
        with tallied() as tally:
            began = time.perf_counter()
            jt.study(design, sampler, key=0, replications=replications, chunk=replications)
            seconds = time.perf_counter() - began - tally.seconds
    print(f"{replications} replications: {seconds:.3f} s on the host; {tally}", flush=True)
    return tally, seconds


def main() -> None:
    from benchmarks.harness import Report

    report, sizes = Report("The host's share of a study on a GPU's branches"), (64, 256)
    os.environ["JAXTERM_BRANCHES"] = "gpu"
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    (few, short), (many, long) = map(measure, sizes)
    report.at_most("Host ms for each further replication", 1e3 * (long - short) / (256 - 64), 3)
    # The number of blocks of stragglers varies by chance, between one and three for each stage.
    report.at_most(
        "Transfers with four times the replications", many.transfers / few.transfers, 1.5
    )
    for size, tally in zip(sizes, (few, many), strict=True):
        report.at_least(
            f"Rows that are not padding, of {size}", 1 - tally.repeats / tally.rows, 0.8
        )
    report.finish()


if __name__ == "__main__":
    main()
