"""Programs over rows give each row what it would get alone, however the rows are laid out."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.loops import lowered
from jaxterm._runtime import batching
from jaxterm._runtime.batching import batch_max, batches_of, for_each, in_parts, put, take


def power(base, times, offset, name):
    """A loop whose length differs by row."""

    def multiply(index, x):
        return jnp.where(index < times, x * base, x)

    return {name: jax.lax.fori_loop(0, batch_max(times), multiply, jnp.ones(2)) + offset}


POWERS = for_each(power, shared=(2,), static=(3,))


@pytest.fixture
def widths(monkeypatch):
    """Those of the blocks that have been run."""
    seen, run_block = [], batching._Programs.run_block

    def counted(self, rows, *others):
        seen.append(batching.count_rows(rows))
        return run_block(self, rows, *others)

    monkeypatch.setattr(batching._Programs, "run_block", counted)
    return seen


@pytest.mark.parametrize("branches", ["auto", "gpu"])
def test_any_number_of_rows_in_any_layout(branches, monkeypatch):
    monkeypatch.setenv("JAXTERM_BRANCHES", branches)
    rng = np.random.default_rng(0)
    for count, whole, cpu_width in rng.integers(1, [40, 40, 6], (8, 3)).tolist():
        base, times = rng.uniform(0.5, 2, (count, 2)), rng.integers(0, 9, count)
        with batches_of(whole, cpu_width):
            found = POWERS(base, times, 3.0, "x")
        np.testing.assert_allclose(found["x"], base ** times[:, None] + 3)
    traced = jax.jit(lambda base: POWERS(base, times, 3.0, "x", pick=lambda found: found["x"]))
    np.testing.assert_allclose(traced(base), found["x"])


@pytest.mark.parametrize(
    ("count", "blocks"), [(64, [64]), (49, [64]), (48, [16] * 3), (13, [16]), (5, [4, 4])]
)
def test_a_gpu_takes_a_batch_at_once_and_stragglers_in_narrower_blocks(
    count, blocks, widths, monkeypatch
):
    monkeypatch.setenv("JAXTERM_BRANCHES", "gpu")
    with batches_of(64, cpu_width=2):
        POWERS(np.ones((count, 2)), np.ones(count, int), 0.0, "x")
    assert widths == blocks


def test_a_loop_bound_that_differs_by_row_stays_one_number():
    def loop(times):
        return jax.lax.fori_loop(0, batch_max(times), lambda _, x: x * 2.0, 1.0 * times)

    times = np.array([[1, 4], [2, 3]])
    np.testing.assert_array_equal(jax.vmap(jax.vmap(loop))(times), 16 * times)
    assert "select" not in lowered(jax.vmap(jax.vmap(loop)), times)


def test_rows_are_taken_and_put_back_without_changing_the_batch():
    batch, mask = {"x": np.arange(4.0), "y": np.eye(4)}, np.array([False, True, False, True])
    changed = put(batch, mask, jax.tree.map(np.negative, take(batch, mask)))
    assert (changed["x"].tolist(), batch["x"].tolist()) == ([0, -1, 2, -3], [0, 1, 2, 3])
    assert np.diag(changed["y"]).tolist() == [1, -1, 1, -1]
    assert take(batch, np.array([3, 2, 1, 0]))["x"].tolist() == [3, 2, 1, 0]


def test_points_go_in_parts_of_one_size_with_their_own_fit():
    points, scales = np.arange(14.0).reshape(2, 7), np.array([1.0, -1.0])
    found = in_parts(for_each(lambda scale, part: scale * part + len(part)), scales, points, 3)
    np.testing.assert_array_equal(found, scales[:, None] * points + 3)


def test_rows_are_divided_among_the_devices():
    code = """
import jax, numpy as np, jaxterm
from jaxterm._runtime.batching import batch_max, batches_of, for_each
with batches_of(6, cpu_width=3):
    print(for_each(lambda x: batch_max(x) + 0 * x)(np.arange(5)))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    # Each device sees only its own three rows, the last of which is a repeat.
    assert subprocess.check_output([sys.executable, "-c", code], env=environment).split() == [
        *(b"[2", b"2", b"2", b"4", b"4]")
    ]
