"""Programs in private clients."""

import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxterm._runtime import compiling
from jaxterm._runtime.single_thread import _Program, on_one_thread
from jaxterm._runtime.threads import side_by_side


def noisy(key, table, scale):
    return {"x": table["x"] + scale * jax.random.normal(key, (3,)), "key": jax.random.split(key)}


def test_it_gives_what_jit_gives_and_traces_once_for_each_shape_and_setting():
    traces, threads = [], os.environ.get("PJRT_NPROC")
    private = on_one_thread(lambda *given: traces.append(1) or noisy(*given), {})
    for key, x in [(0, np.ones(3)), (1, jnp.zeros(3)), (2, np.ones((2, 3)))]:
        given = jax.random.key(key), {"x": x}, 2.0
        found, expected = private(*given), jax.jit(noisy)(*given)
        assert isinstance(found["x"], np.ndarray)
        np.testing.assert_array_equal(found["x"], expected["x"])
        np.testing.assert_array_equal(*(jax.random.key_data(x["key"]) for x in (found, expected)))
    assert (len(traces), os.environ.get("PJRT_NPROC")) == (2, threads)
    with jax.threefry_partitionable(False):
        np.testing.assert_array_equal(private(*given)["x"], jax.jit(noisy)(*given)["x"])


@pytest.mark.parametrize("cached", [True, False])
def test_a_copy_in_another_client_gives_the_same(cached, monkeypatch):
    settings = {**jax.config.values, "jax_enable_compilation_cache": cached}
    monkeypatch.setattr(type(jax.config), "values", property(lambda _: settings))
    # A new constant, so that the first is compiled and not read from the cache.
    program = _Program(jax.jit(lambda x: jnp.sin(x) + 0 * os.getpid() * x))
    first = program.run([np.arange(3.0)])
    program.busy.add(0)
    np.testing.assert_array_equal(program.run([np.arange(3.0)]), first)
    one, other = (x.input_shardings[0][0].device_set.pop().client for x in program.loaded.values())
    assert one is not other and jax.devices()[0].client not in (one, other)


def test_lanes_run_at_once_even_with_large_batches_of_lapack_calls(monkeypatch):
    monkeypatch.setattr(compiling, "has_many_threads", lambda: True)
    both = threading.Barrier(2, timeout=60)

    def meet(x):
        both.wait()
        return x

    @compiling.large_jit
    def roots(x):
        return jnp.linalg.cholesky(jax.pure_callback(meet, jax.typeof(x), x))

    matrices = np.tile(4 * np.eye(30), (400, 1, 1))
    for found in side_by_side([lambda: roots(matrices)] * 2):
        np.testing.assert_allclose(found, matrices / 2)


def test_a_vmap_outside_jit_makes_one_private_program_for_each_choice_of_axes(monkeypatch):
    monkeypatch.setattr(compiling, "has_many_threads", lambda: True)
    runs, run = [], _Program.run
    monkeypatch.setattr(_Program, "run", lambda self, x: runs.append(self) or run(self, x))
    plain = jax.jit(lambda x, y: {"sum": x @ y, "first": x[0]})
    mapped, square = compiling.large_under_vmap(plain), np.arange(9.0).reshape(3, 3)
    for axes in [(0, None), (None, 0), (0, None), (1, 0)]:
        found, expected = (jax.vmap(f, axes)(square, square**2) for f in (mapped, plain))
        jax.tree.map(np.testing.assert_array_equal, found, expected)
    assert (len(runs), len(set(map(id, runs)))) == (4, 3)
    traced = jax.jit(jax.vmap(mapped, (1, 0)))(square, square**2)
    jax.tree.map(np.testing.assert_array_equal, traced, expected)
    assert len(runs) == 4
