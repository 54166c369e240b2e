"""New processes without the settings that the tests make, as a user's script meets them."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
_SETTINGS = ("JAX_", "JAXTERM_", "XLA_", "PJRT_", "NPROC", "OPENBLAS_")


def run(code, *arguments, cwd=ROOT, **environment):
    """The words that the code prints. It has a cache only if `XDG_CACHE_HOME` is given."""
    clean = {name: x for name, x in os.environ.items() if not name.startswith(_SETTINGS)}
    if "XDG_CACHE_HOME" not in environment:
        clean["JAXTERM_CACHE"] = "off"
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments],
        cwd=cwd,
        env=clean | {name: str(x) for name, x in environment.items()},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def entries(home):
    """When each entry of the cache in this folder was written."""
    return {path.name: path.stat().st_mtime_ns for path in home.glob("jaxterm/*")}
