"""Compiling dominates the tests' time, so workers and later runs share what has been compiled."""

import os
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import pytest

os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
# Its idle threads spin, which starves the other worker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if "PYTEST_XDIST_WORKER" in os.environ:
    # So do XLA's, which on small arrays can triple the processor time.
    os.environ.setdefault("PJRT_NPROC", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# JAX 0.10 still has XLA's older CPU code generator, which compiles in about half the time.
flags = os.environ.get("XLA_FLAGS", "")
if version("jaxlib").startswith("0.10.") and "fusion_emitters" not in flags:
    flags += " --xla_cpu_use_fusion_emitters=false"
# Without these two passes of LLVM, compiling is twice as quick, and running a little slower.
if "extra_options" not in flags:
    flags += " --xla_backend_extra_options="
    flags += "xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
os.environ["XLA_FLAGS"] = flags.strip()

# After the settings above, and before any test module can start a back end.
shape_checks = import_module("tests.shape_checks")
shape_checks.install()
cache = import_module("jaxterm._runtime.cache")


@pytest.fixture(autouse=True)
def _room_to_compile():
    """Many tests compile without passing through an estimator, which would see to this."""
    cache.make_room_to_compile()


@pytest.fixture(autouse=True)
def _shapes_are_as_annotated():
    yield
    found = sorted(shape_checks.MISMATCHES)
    shape_checks.MISMATCHES.clear()
    assert not found, "\n".join(found)
