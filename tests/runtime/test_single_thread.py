"""Programs in private clients."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxterm._runtime import compiling, programs
from jaxterm._runtime.programs import Program
from jaxterm._runtime.single_thread import Copies
from tests.runtime.processes import run

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="they are a CPU's")


@pytest.fixture(autouse=True)
def _many_threads(monkeypatch):
    monkeypatch.setattr(compiling, "has_many_threads", lambda: True)
    monkeypatch.setenv("JAXTERM_BRANCHES", "auto")


def noisy(key, table, scale):
    return {"x": table["x"] + scale * jax.random.normal(key, (3,)), "key": jax.random.split(key)}


def test_it_gives_what_jit_gives_and_traces_once_for_each_shape_and_setting():
    traces, threads = [], os.environ.get("PJRT_NPROC")
    private = compiling.large_jit(lambda *given: traces.append(1) or noisy(*given))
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
    monkeypatch.setattr(programs, "_JAX_HAS_READ", threading.Event())
    program = Copies(Program(lambda x: jnp.sin(x) + x, {}, None, False))
    first = program.run(np.arange(3.0))
    program.busy.add(0)
    np.testing.assert_array_equal(program.run(np.arange(3.0)), first)
    one, other = (x.input_shardings[0][0].device_set.pop().client for x in program.loaded.values())
    assert one is not other and jax.devices()[0].client not in (one, other)


def test_two_threads_run_at_once_even_with_large_batches_of_lapack_calls():
    both = threading.Barrier(2, timeout=60)

    def meet(x):
        both.wait()
        return x

    @compiling.large_jit
    def roots(x):
        return jnp.linalg.cholesky(jax.pure_callback(meet, jax.typeof(x), x))

    matrices = np.tile(4 * np.eye(30), (400, 1, 1))
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(roots, [matrices] * 2))
    for found in results:
        np.testing.assert_allclose(found, matrices / 2)


STORED = """
import jax, numpy as np, jaxterm as jt
from jaxterm._runtime.programs import Program
from jaxterm._runtime.single_thread import Copies

for _ in range(2):
    copies = Copies(program := Program(jax.numpy.linalg.cholesky, {}, "root", True))
    assert program.is_stored
    for busy in range(2):
        print(copies.run(4 * np.eye(3)).trace())
        copies.busy.add(busy)
    assert len(copies.loaded) == 2
"""


def test_a_stored_program_runs_in_each_client(tmp_path):
    assert run(STORED, XDG_CACHE_HOME=tmp_path) == ["6.0"] * 4
