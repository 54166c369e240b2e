"""`make test-slow` and `make validate` go on from where they stopped."""

import os
import subprocess
import sys
from pathlib import Path

DUMMY = """
import pytest

@pytest.fixture
def bad_end():
    yield
    raise OSError

def test_passes(): pass
def test_fails(): assert False
def test_fails_afterwards(bad_end): pass
"""


def test_only_a_pass_on_the_same_source_is_skipped(tmp_path):
    for name, text in {"tests/test_dummy.py": DUMMY, "jaxterm/a.py": "", "pytest.ini": ""}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)

    def run(*options):
        command = [sys.executable, "-m", "pytest", "-p", "resuming", "-qrs", *options]
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        return done.stdout.decode()

    assert "1 failed, 2 passed, 1 error" in run("-n", "1")
    second = run()
    assert "1 failed, 1 passed, 1 skipped, 1 error" in second
    assert "already passed on this source" in second
    (tmp_path / "jaxterm/a.py").write_text("changed = True")
    assert "1 failed, 2 passed, 1 error" in run()
