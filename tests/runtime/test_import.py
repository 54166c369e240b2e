"""What installing jaxterm asks of an environment, and importing it does to a fresh process."""

import os
import tomllib
from importlib.metadata import version

import jax
import numpy as np
import pytest
from packaging.requirements import Requirement

from jaxterm._runtime import settings as runtime
from jaxterm.storage.folders import Workspace
from tests.runtime.processes import ROOT, run


def test_results_are_double_and_the_device_count_can_still_be_set():
    dtype, value, devices = run(
        "import jax, jaxterm as jt\n"
        "jt.CIR(factors=2), jt.Panel([[0.01]], [1], 1.0)\n"
        "jax.config.update('jax_num_cpu_devices', 3)\n"
        "x = jt.special.log_bessel_i(0.5, 1.0)\n"
        "print(x.dtype, float(x), len(jax.devices('cpu')))"
    )
    assert (dtype, devices) == ("float64", "3")
    assert abs(float(value) + 0.06435199107353183) < 1e-13  # log(sqrt(2 / pi) sinh 1)


def test_single_precision_chosen_explicitly_is_refused_with_the_remedy():
    code = (
        "import jaxterm as jt\n"
        "try: jt.qml(jt.CIR(), jt.Panel([[0.01], [0.02]], [1], 1.0))\n"
        "except jt.InputError as error: print(error)"
    )
    assert "JAX_ENABLE_X64," in run(code, JAX_ENABLE_X64="0")


def test_a_gpu_is_shared_and_repeats_its_draws_and_a_cpu_takes_the_flag():
    code = "import os, jax, jaxterm; print(jax.numpy.ones(2).sum(), *map(os.getenv, %r))"
    printed = run(code % ["XLA_PYTHON_CLIENT_PREALLOCATE", "XLA_FLAGS"])
    assert printed[:2] == ["2.0", "false"] and "--xla_gpu_deterministic_ops=true" in printed


@pytest.mark.parametrize(
    ("setting", "chosen"),
    [
        (runtime.reserve_threads, {"NPROC": "1"}),
        (runtime.reserve_threads, {"PJRT_NPROC": "3"}),
        (runtime.share_the_gpu, {"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}),
        (runtime.share_the_gpu, {"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.9"}),
        (runtime.make_gpu_draws_repeat, {"XLA_FLAGS": "--xla_gpu_deterministic_ops=false"}),
        (runtime.make_gpu_draws_repeat, {"XLA_FLAGS": "flags.txt"}),
    ],
)
def test_a_setting_is_made_only_if_the_user_has_not_chosen(setting, chosen, monkeypatch):
    monkeypatch.setattr(runtime, "_cores", lambda: 2)
    monkeypatch.setattr(runtime, "has_backend_started", lambda: False)
    for before in ({}, chosen):
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", after := dict(before))
            setting()
        assert (after == before) == bool(before)


def test_the_import_loads_all_the_code_that_a_stored_program_may_use():
    """The cache watches only those modules for changes."""
    loaded = run("import sys, jaxterm; print(*sys.modules)")
    paths = (path.relative_to(ROOT).with_suffix("") for path in ROOT.glob("jaxterm/**/[!_]*.py"))
    names = {".".join(path.parts) for path in paths if path.parts[1] != "cli"}
    # Only the command uses these two, and neither has a part in any program.
    assert names - set(loaded) <= {"jaxterm.studies.from_toml", "jaxterm.storage.atomic_folder"}


FUSIONS = "--xla_cpu_experimental_ynn_fusion_type"
COUNT_WRONG_SUMS = """
import jax, numpy as np
random = np.random.default_rng(0)
matrix, rows = random.normal(size=(3, 3)), random.normal(size=(20_000, 3))
sums = jax.jit(jax.vmap(lambda x: ((matrix @ x) ** 2).sum()))(rows)
print((~np.isclose(sums, ((rows @ matrix.T) ** 2).sum(axis=1))).sum(), len(jax.devices("cpu")))
"""


def test_large_sums_of_products_are_right_and_the_users_flags_still_count():
    """Without the guard, jaxlib 0.10.2 gets 3,616 of them wrong."""
    flags = "--xla_force_host_platform_device_count=2"
    printed = run("import jaxterm" + COUNT_WRONG_SUMS, XLA_FLAGS=flags, JAX_PLATFORMS="cpu")
    assert printed == ["0", "2"]


@pytest.mark.skipif(version("jaxlib") != "0.10.2", reason="only jaxlib 0.10.2 is guarded")
def test_the_guard_yields_to_the_users_choice_and_warns_when_it_comes_too_late(monkeypatch):
    jax.devices()
    monkeypatch.setenv("XLA_FLAGS", f"{FUSIONS}=dot")
    runtime.avoid_miscompilation()
    assert os.environ["XLA_FLAGS"] == f"{FUSIONS}=dot"
    monkeypatch.delenv("XLA_FLAGS")
    with pytest.warns(UserWarning, match=f"{FUSIONS}= in XLA_FLAGS"):
        runtime.avoid_miscompilation()


COLAB = {
    "h5netcdf": "1.8",
    "h5py": "3.14",
    "jax": "0.11.1",
    "matplotlib": "3.10",
    "numpy": "2.1",
    "optax": "0.2.8",
    "pandas": "2.2.2",
    "rich": "13.9",
    "scipy": "1.16",
    "xarray": "2025.12",
}


def test_the_floors_admit_colabs_gpu_image_but_no_xarray_that_misreads_fits():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    allowed = {x.name: x.specifier for x in map(Requirement, project["dependencies"])}
    assert [name for name, there in COLAB.items() if there not in allowed[name]] == []
    assert "2024.10" not in allowed["xarray"]


def test_a_stored_piece_holds_no_stray_array(tmp_path):
    """NumPy 2.1's `savez` takes `allow_pickle=` for one more array."""
    workspace = Workspace(tmp_path, "study")
    workspace.write("piece", {"values": np.ones(2)})
    assert list(workspace.read("piece")) == ["values"]
