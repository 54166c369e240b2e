"""The compilation cache and the compiler's options, as a user's script meets them."""

import os
import subprocess
import sys

import jax
import pytest

import jaxterm as jt
from jaxterm._runtime import cache, compiling, traces

SCRIPT = """
import sys, jax, numpy as np, jaxterm as jt
from jaxterm.mcmc.search import _standard_vectors
from jaxterm.models import ParameterSpace

class Own(jt.CIR):
    pass

jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
jax.numpy.ones(2).sum()
traced, plain = [], ParameterSpace.standard_vector
ParameterSpace.standard_vector = lambda *given: traced.append(1) or plain(*given)
vectors = np.linspace(1, 0, 18).reshape(2, 9)
ours, own = (_standard_vectors(ParameterSpace(kind(2), 3), vectors) for kind in (jt.CIR, Own))
assert np.allclose(ours, own) and not np.allclose(ours, vectors)
print(len(traced))
"""


def run_scripts(home, count=1):
    """How often each traced: always for the user's class, and once more without the cache."""
    kept = {n: x for n, x in os.environ.items() if not n.startswith(("JAX_", "XLA_"))}
    command, kept["XDG_CACHE_HOME"] = [sys.executable, "-c", SCRIPT], str(home)
    runs = [subprocess.Popen(command, env=kept, stdout=subprocess.PIPE) for _ in range(count)]
    return [int(run.communicate()[0]) for run in runs]


def test_scripts_share_traces_and_code_and_replace_damaged_entries(tmp_path):
    assert max(run_scripts(tmp_path, 2)) == 2
    (trace,), code = (list(tmp_path.glob(f"jaxterm/{x}__standard*")) for x in ("trace", "jit"))
    assert code and run_scripts(tmp_path) == [1]
    for entry in (trace, *code):
        entry.write_bytes(entry.read_bytes()[:40])
    assert run_scripts(tmp_path) == [2]
    assert all(entry.stat().st_size > 40 for entry in (trace, *code))


def test_a_trace_is_named_by_the_model_and_by_jaxs_settings():
    models = [jt.CIR(), jt.CIR(), jt.CIR(shift=0.01), jt.CIR(shift=0.01 + 1e-16), jt.Vasicek()]
    names = [traces._name(jax.tree.structure(model)) for model in models]
    with jax.default_matmul_precision("bfloat16"):
        names.append(traces._name(jax.tree.structure(jt.CIR())))
    assert names[0] == names[1] and len(set(names)) == 5 and None not in names


def test_the_entries_least_lately_used_go_first(tmp_path):
    (tmp_path / "checked").touch()
    for age in range(4):
        (path := tmp_path / f"{age}-cache").write_bytes(bytes(100))
        os.utime(path, (1000 - age, 1000 - age))
    cache.tidy(tmp_path, 250)
    assert sorted(x.name for x in tmp_path.iterdir()) == ["0-cache", "1-cache", "checked"]


@pytest.mark.parametrize("reason", [None, "off", "own folder", "off in JAX", "no home"])
def test_jaxs_settings_change_only_if_nothing_speaks_against_it(reason, tmp_path, monkeypatch):
    changed, own = {}, "own" if reason == "own folder" else None
    values = {
        "jax_compilation_cache_dir": own,
        "jax_enable_compilation_cache": reason != "off in JAX",
    }
    config = type(
        "Config", (), {"values": jax.config.values | values, "update": changed.__setitem__}
    )
    (tmp_path / "file").touch()
    monkeypatch.setenv(
        "XDG_CACHE_HOME", str(tmp_path / "file" if reason == "no home" else tmp_path)
    )
    monkeypatch.setenv("JAXTERM_CACHE", "off" if reason == "off" else "")
    monkeypatch.setattr(cache, "jax", type("Jax", (), {"config": config}))
    monkeypatch.setattr(cache, "reset_cache", lambda: None)
    cache.use_compilation_cache.__wrapped__()
    assert changed == ({} if reason else {"jax_compilation_cache_dir": str(tmp_path / "jaxterm")})


def test_an_option_that_xla_lacks_or_the_user_has_set_is_left_out(monkeypatch):
    options = ("xla_no_such_option", True, "such"), ("xla_cpu_enable_fast_math", False, "math")
    assert compiling.compiler_options(*options) == {"xla_cpu_enable_fast_math": False}
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert compiling.compiler_options(*options) == {}
