"""The commands, killed at a random step of their writing and with the disk filling under them.

A folder changes only at those steps, so a kill between two of them is like one before the second.
"""

import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.cli import main
from tests import mishaps
from tests.formats import calls_72e60b5 as calls
from tests.results.test_report import Document
from tests.studies.test_processes import DESIGN, MEAN, ROOT

pytestmark = pytest.mark.slow
FIT = "fit {} --model vasicek --chains 2 --draws 25 --max-thin 1"
BACKTEST = "backtest {} --model vasicek --method qml --refit 12 --first-origin 2010-08 --window 8M"
# The command that fills the folder first, and the one that replaces its results.
COMMANDS = {
    "fit": (FIT.format("old.csv"), FIT.format("new.csv")),
    "update": (FIT.format("old.csv"), "update old new.csv --max-thin 1"),
    "backtest": tuple(BACKTEST.format(x) + " --horizons 1M" for x in ("old.csv", "new.csv")),
    "study": ("study old.toml", "study new.toml"),
}


@pytest.fixture(autouse=True)
def _without_figures():
    with mishaps.without_figures():
        yield


def state(folder):
    """Each file's contents, less the timings, which differ from run to run."""
    found = mishaps.visible(folder)
    for name in found:
        if name.endswith(".html"):
            found[name] = Document(folder / name).text[0]
        elif name.endswith(".nc"):
            found[name] = jt.load(folder / name).states.tobytes()
        elif name.endswith(".npz"):
            with np.load(folder / name) as arrays:
                found[name] = [x.tobytes() for x in arrays.values()]
    return found


@pytest.mark.parametrize("name", COMMANDS)
def test_the_folder_stays_whole_and_the_same_command_then_finishes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    dates = pd.Index(calls.panel().dates, name="date")
    frame = pd.DataFrame(100 * calls.YIELDS, dates, ["6M", "2Y", "7Y"])
    frame[:-1].to_csv("old.csv")
    frame.to_csv("new.csv")
    for file, chunk, key in (("old.toml", 12, "4"), ("new.toml", 8, "3")):
        text = DESIGN.format(chunk=chunk).replace("key = 3", f"key = {key}")
        (tmp_path / file).write_text(text + MEAN)
    rng, (first, second) = np.random.default_rng(list(name.encode())), COMMANDS[name]
    assert main([*first.split(), "--quiet", "--out", "old"]) in (0, 3)

    def fresh(folder):
        folder = shutil.copytree(tmp_path / "old", tmp_path / folder)
        return folder, [*second.split(), "--quiet", "--overwrite", "--out", str(folder)]

    folder, command = fresh("undisturbed")
    with mishaps.copying_each_step(folder, tmp_path / "steps") as steps:
        status = main(command)
    old, new = state(tmp_path / "old"), state(folder)
    assert status in (0, 3) and old != new
    for copy in (tmp_path / "steps").iterdir():
        assert mishaps.visible(copy) in map(mishaps.visible, (tmp_path / "old", folder)), copy

    def assert_finishes(folder, command):
        assert main(command) == status
        assert (state(folder), mishaps.leftovers(folder)) == (new, [])

    folder, command = fresh("killed")
    killer = [sys.executable, "-m", "tests.mishaps", str(rng.integers(len(steps))), str(folder)]
    assert subprocess.run([*killer, *command]).returncode == -signal.SIGKILL
    assert state(folder) in (old, new)
    assert_finishes(folder, command)

    folder, command = fresh("full")
    largest = max(map(len, mishaps.visible(tmp_path / "undisturbed").values()))
    # The last steps only tidy up, and need no space. Finished chunks shorten a later try.
    last = max(number for number, call in enumerate(steps) if call == "symlink")
    for mishap in (
        mishaps.full_from(rng.integers(last), folder),
        mishaps.files_of_at_most(int(rng.integers(largest // 2))),
    ):
        with mishap:
            assert main(command) == 2
        assert state(folder) == old
    assert_finishes(folder, command)
