"""`python -m jaxterm speed`."""

import re
import subprocess

import numpy as np
import pytest

from jaxterm.cli import main, speed
from tests.runtime.processes import run

WITHOUT_METADATA = """
import importlib.metadata, runpy

plain = importlib.metadata.Distribution.from_name.__func__

def from_name(kind, name):
    if name == "jaxterm":
        raise importlib.metadata.PackageNotFoundError(name)
    return plain(kind, name)

importlib.metadata.Distribution.from_name = classmethod(from_name)
runpy.run_module("jaxterm", run_name="__main__")
"""


def result(values, errors=0.0, rounding=0.0, platform="cpu", count=100):
    numbers = {"values": values, "errors": errors, "rounding": rounding}
    numbers = {n: np.broadcast_to(x, np.shape(values)).tolist() for n, x in numbers.items()}
    return numbers | {"platform": platform, "kind": platform, "amount": count, "seconds": [9, 2]}


def test_exact_numbers_must_agree_to_rounding_and_others_within_their_error():
    first, second = np.random.default_rng(0).normal(size=(2, 200, 4))

    def agree(one, other, **limits):
        return speed.compare(result(one, **limits), result(other[:100], **limits))[0]

    assert agree(first, first) and agree(first, first + 1e-12, rounding=1e-9)
    assert not agree(first, first + 1e-8, rounding=1e-9)
    assert agree(first, second, errors=1.0)
    assert not agree(first, second + 20 * np.eye(200, 4), errors=1.0)
    assert not agree(first, second + 1.5, errors=1.0)
    assert not agree(first, np.where(np.arange(200)[:, None] % 2, np.nan, first), errors=1.0)


@pytest.mark.parametrize(("on_gpu", "status"), [(1.0, 0), (1.1, 1), (None, 1)])
def test_rates_are_compared_and_a_mismatch_or_a_crash_fails(on_gpu, status, monkeypatch, capsys):
    def measured(name, small, JAX_PLATFORMS="gpu", **_):
        if JAX_PLATFORMS == "cpu":
            return result([[1.0]])
        if name == "study" and on_gpu is None:
            raise subprocess.CalledProcessError(1, "python")
        return result([[on_gpu if name == "study" else 1.0]], platform="gpu", count=350)

    monkeypatch.setattr(speed, "_measured", measured)
    assert main(["speed", "--only", "study", "kalman"]) == status
    printed = capsys.readouterr().out
    assert re.search(r"kalman\n.*175.0 a second.*3\.5 times.*agree", printed, re.DOTALL)
    assert ("failed: study." in printed) == bool(status)


def test_without_a_gpu_nothing_is_compared(monkeypatch, capsys):
    monkeypatch.setenv("JAXTERM_BRANCHES", "auto")
    monkeypatch.setattr(speed, "_measured", lambda *_: result([[1.0]]))
    assert main(["speed", "--only", "kalman"]) == 0
    assert "no GPU" in (printed := capsys.readouterr().out) and "agree" not in printed


def test_the_command_runs_with_no_metadata():
    assert "installed)" in run(WITHOUT_METADATA, "--version")


@pytest.mark.slow
def test_the_gpus_branches_give_the_cpus_numbers_in_every_case():
    settings = {"JAXTERM_BRANCHES": "gpu", "XLA_FLAGS": "--xla_backend_optimization_level=0"}
    for name in speed.CASES:
        assert "agree:" in run(WITHOUT_METADATA, "speed", "--small", "--only", name, **settings)
