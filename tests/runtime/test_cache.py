"""The cache changes no result, holds none of the user's programs, and is the user's alone."""

import functools
import io
import os
import pickle
import shutil

import jax
import numpy as np
import optax
import pytest

import jaxterm as jt
from jaxterm._runtime import cache, provenance
from jaxterm.special import bessel
from tests.runtime.processes import ROOT, entries, run

PROBE = """
from collections.abc import Callable
import equinox as eqx, jax

class Line(eqx.Module):
    after: Callable = eqx.field(static=True, default=abs)

    def slope(self):
        return 2.0

@jax.jit
def inner(line, x):
    return line.slope() * x

def probe(line, x):
    print("traced")
    return line.after(inner(line, x))

def by_rule(rule, x):
    return rule(Line(), x)
"""
SCRIPT = """
import pathlib, sys, jax, numpy as np
from jaxterm import probe
from jaxterm._runtime.compiling import brief_jit, cached_jit

def show(line=probe.Line(), function=probe.probe):
    print(float(brief_jit(function)(line, np.float64(1))))

plain = probe.Line.slope
"""
PATCH_UNDONE = """
probe.Line.slope = lambda self: 5.0
probe.inner(probe.Line(), np.float64(1))
probe.Line.slope = plain
show()
"""
OWN_AND_PATCHED = """
class Own(probe.Line):
    pass

show()
show(Own())
show(probe.Line(lambda x: x + 1))
show(function=lambda line, x: 4 * x)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
jax.jit(lambda x: 6 * x)(1.0), cached_jit(lambda x: 6 * x)(1.0)
print(jax.config.jax_compilation_cache_dir)
probe.Line.slope = lambda self: 5.0
jax.clear_caches()
show()
"""
UPGRADED = """
path = pathlib.Path(probe.__file__)
path.write_text(path.read_text().replace("2.0", "3.25"))
show(probe.Line(jax.numpy.negative))
"""


def test_patches_upgrades_and_the_users_code_neither_enter_the_cache_nor_are_hidden(tmp_path):
    home, package = tmp_path / "home", tmp_path / "jaxterm"
    shutil.copytree(ROOT / "jaxterm", package)
    (package / "probe.py").write_text(PROBE)
    (package / "__init__.py").write_text(
        "from jaxterm import probe\n" + (package / "__init__.py").read_text()
    )

    def printed(code):
        return " ".join(run(SCRIPT + code, cwd=tmp_path, XDG_CACHE_HOME=home, JAX_PLATFORMS="cpu"))

    assert printed(PATCH_UNDONE) == "traced 2.0"
    stored = entries(home)
    assert sorted(name.split("-")[0] for name in stored) == ["code_probe", "trace_probe"]
    assert printed(OWN_AND_PATCHED) == "2.0 traced 2.0 traced 3.0 4.0 None traced 5.0"
    assert printed(UPGRADED) == "traced -2.0"
    assert entries(home) == stored
    assert printed("show(); show(probe.Line(jax.numpy.negative))") == "traced 3.25 traced -3.25"
    assert len(entries(home)) == 6
    with_static_function = "print(brief_jit(probe.by_rule, (0,))(probe.probe, np.float64(2)))"
    assert [printed(with_static_function) for _ in range(2)] == ["traced 6.5", "6.5"]


@pytest.fixture
def remembered(monkeypatch):
    """The code as it is now, whatever earlier tests have patched."""
    monkeypatch.setattr(provenance, "_CODE", provenance._Code())
    provenance.remember_code()
    assert provenance.is_code_unchanged()


CHANGES = {
    "an inherited method": lambda patch: patch.setattr(jt.CIR, "yields", print),
    "a function": lambda patch: patch.setattr(bessel, "log_bessel_i", print),
    "a constant": lambda patch: patch.setattr(cache, "MOST_BYTES", 1),
    "a default": lambda patch: patch.setattr(jt.loglik, "__defaults__", ("kalman",)),
    "a keyword's default": lambda patch: patch.setitem(
        getattr(jt.sample, "__wrapped__", jt.sample).__kwdefaults__, "chains", 2
    ),
    "JAX": lambda patch: patch.setattr(jax.random, "normal", print),
    "optax": lambda patch: patch.setattr(optax, "scale_by_lbfgs", print),
}


@pytest.mark.parametrize("change", CHANGES)
def test_after_any_change_to_the_code_no_program_has_a_name(change, remembered):
    with pytest.MonkeyPatch.context() as patch:
        CHANGES[change](patch)
        assert provenance.name_of(1) is None
    assert provenance.name_of(1) is None


def test_a_library_that_was_patched_before_the_import_is_noticed(monkeypatch):
    monkeypatch.setattr(jax.random, "normal", lambda *given: 0.0)
    (code := provenance._Code()).remember()
    assert not code.is_unchanged()


def test_a_name_covers_the_model_the_closure_and_jaxs_settings(remembered):
    models = [jt.CIR(), jt.CIR(), jt.CIR(shift=0.01), jt.CIR(shift=0.01 + 1e-16), jt.Vasicek()]
    names = [provenance.name_of(jax.tree.structure(model)) for model in models]
    names += [provenance.name_of(jax.vmap(jax.numpy.dot, axes)) for axes in (0, (0, None))]
    with jax.default_matmul_precision("bfloat16"):
        names.append(provenance.name_of(jax.tree.structure(jt.CIR())))
    assert names[0] == names[1] and len(set(names)) == 7 and None not in names
    with jax.log_compiles(), jax.transfer_guard("log"):
        assert provenance.name_of(jax.tree.structure(jt.CIR())) == names[0]


def own(x):
    return x


@pytest.mark.parametrize(
    "holder",
    [
        own,
        functools.partial(own),
        functools.wraps(np.cov)(lambda x: x),
        jax.jit(own),
        jax.vmap(own),
        jax.tree.structure(jt.studies.Function(own)),
    ],
    ids=["plain", "partial", "disguised", "jitted", "closure", "static field"],
)
def test_a_users_function_is_seen_wherever_it_is_held(holder):
    with pytest.raises(pickle.PicklingError, match=__name__):
        provenance._OwnOnly(io.BytesIO()).dump(holder)


def test_an_entry_that_is_damaged_renamed_or_open_to_others_is_not_read(tmp_path):
    cache.write(tmp_path, "one", b"content\n")
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    assert cache.read(tmp_path, "one") == b"content\n"
    shutil.copy(path, tmp_path / "two-cache")
    assert cache.read(tmp_path, "two") is None
    for index in range(len(whole)):
        for damaged in (
            whole[:index],
            whole[:index] + bytes([whole[index] ^ 1]) + whole[index + 1 :],
        ):
            path.write_bytes(damaged)
            assert cache.read(tmp_path, "one") in (None, b"content\n")
    cache.write(tmp_path, "one", b"again")
    assert cache.read(tmp_path, "one") == b"again"
    path.chmod(0o606)
    assert cache.read(tmp_path, "one") is None


def test_the_entries_least_lately_used_go_first(tmp_path):
    for age in range(4):
        (path := tmp_path / f"{age}-cache").write_bytes(bytes(100))
        os.utime(path, (1000 - age, 1000 - age))
    cache.tidy(tmp_path, 250)
    assert sorted(x.name for x in tmp_path.iterdir()) == ["0-cache", "1-cache"]


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """JAX's settings as a user has them, with a new home."""
    values = jax.config.values | {"jax_compilation_cache_dir": None}
    monkeypatch.setattr(type(jax.config), "values", property(lambda _: values))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXTERM_CACHE", raising=False)
    return values


@pytest.mark.parametrize("reason", [None, "off", "own folder", "off in JAX", "no home"])
def test_the_folder_is_used_if_nothing_speaks_against_it(reason, settings, tmp_path, monkeypatch):
    settings["jax_compilation_cache_dir"] = "own" if reason == "own folder" else None
    settings["jax_enable_compilation_cache"] = reason != "off in JAX"
    monkeypatch.setenv("JAXTERM_CACHE", "off" if reason == "off" else "")
    if reason == "no home":
        (tmp_path / "jaxterm").touch()
    assert cache.use_compilation_cache() == (None if reason else tmp_path / "jaxterm")


@pytest.mark.parametrize("mode", [0o777, 0o1777, 0o770, None], ids=str)
def test_a_folder_that_others_can_write_to_is_refused(mode, settings, tmp_path, monkeypatch):
    (tmp_path / "jaxterm").mkdir(mode=0o700)
    if mode is None:
        monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    else:
        (tmp_path / "jaxterm").chmod(mode)
    with pytest.warns(UserWarning, match="Others can write to .*XDG_CACHE_HOME"):
        assert cache.use_compilation_cache() is None
