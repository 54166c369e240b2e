"""Real yield files, which are not part of the project. Tests that need them skip without them."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("JAXTERM_DATA", Path(__file__).parents[2] / "shared" / "data"))


def data_file(name):
    path = FOLDER / name
    if not path.exists():
        pytest.skip(f"{name} is absent; set JAXTERM_DATA to the folder of real yield files")
    return path
