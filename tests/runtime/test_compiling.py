"""The wrappers of `jax.jit`, on the CPU's branches and on the GPU's."""

import jax
import numpy as np
import pytest

from jaxterm._runtime import compiling
from tests.runtime.processes import entries, run

FITS = [compiling.large_jit, compiling.ascent_jit, compiling.threaded_jit, compiling.brief_jit]
SHARDED = """
import jax, numpy as np, jaxterm as jt
from jaxterm._runtime import compiling

mesh = jax.sharding.Mesh(np.array(jax.devices()), "rows")
x = np.arange(1.0, 5.0)
spread = jax.device_put(x, jax.NamedSharding(mesh, jax.P("rows")))
second = jax.device_put(x, jax.devices()[1])
for wrap in (compiling.large_jit, compiling.brief_jit, compiling.batch_jit):
    square = wrap(jax.numpy.square)
    for given in (x, spread, second):
        found, plain = square(given), jax.jit(jax.numpy.square)(given)
        assert (found.sharding, found.committed) == (plain.sharding, plain.committed)
        assert found.tolist() == [1, 4, 9, 16]
"""


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="a GPU has only its own branches")
@pytest.mark.parametrize("wrap", [*FITS, compiling.batch_jit, compiling.cached_jit])
def test_results_come_to_the_host_only_on_the_cpus_branches(wrap, monkeypatch):
    double = wrap(lambda x, by: by * x)
    for branches in ("auto", "gpu"):
        monkeypatch.setenv("JAXTERM_BRANCHES", branches)
        found = double(np.arange(2.0), by=2)
        assert isinstance(found, np.ndarray) == (branches == "auto" and wrap in FITS)
        assert found.tolist() == [0, 2]
    assert jax.grad(double)(1.0, 2.0) == jax.jit(lambda: double(1.0, 2.0))() == 2


def test_on_the_gpus_branches_results_lie_where_jit_puts_them_cold_and_warm(tmp_path):
    settings = {"JAXTERM_BRANCHES": "gpu", "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": 2}
    run(SHARDED + "jax.clear_caches()" + SHARDED, XDG_CACHE_HOME=tmp_path, **settings)
    assert {name.split("_")[0] for name in entries(tmp_path)} == {"code"}


def test_a_static_argument_has_a_program_for_each_value_and_type():
    describe = compiling.brief_jit(lambda x, kind: x + len(repr(kind)), (1,))
    assert [describe(0, kind) for kind in (1, 1.0, True, 1)] == [1, 3, 4, 1]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are a CPU's")
def test_an_option_that_xla_lacks_or_the_user_has_set_is_left_out(monkeypatch):
    options = ("xla_no_such_option", True, "such"), ("xla_cpu_enable_fast_math", False, "math")
    assert compiling.compiler_options(*options) == {"xla_cpu_enable_fast_math": False}
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert "xla_cpu_enable_fast_math" not in compiling.compiler_options(*options)
