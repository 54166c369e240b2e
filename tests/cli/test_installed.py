"""Installed outside the checkout, one command takes a file like the Treasury's to a report.

Each installation borrows this environment's dependencies, and needs the package index only for
the build's own requirements.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pandas as pd
import pytest

import jaxterm as jt
from tests.results.test_report import Document

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.validate


def call(*command, folder):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    source = folder / "source"
    shutil.copytree(ROOT / "jaxterm", source / "jaxterm")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", source, folder=folder)
    shutil.rmtree(source)
    return next(folder.glob("jaxterm-*.whl"))


def git_url(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    return f"git+{ROOT.as_uri()}"


def write_as_the_treasury_does(path):
    """Newest first, with American dates. The yields are Irates, whose compiled code is shared."""
    panel = jt.datasets.irates(start="1964-01-01")
    names = [f"{12 * m:.0f} Mo" if m < 1 else f"{m:.0f} Yr" for m in panel.maturities]
    frame = pd.DataFrame(100 * panel.yields, pd.Index(panel.dates, name="Date"), names)
    frame[::-1].to_csv(path, date_format="%m/%d/%Y", float_format="%.2f")


@pytest.mark.parametrize("source", [wheel, git_url])
def test_one_command_gives_a_report(tmp_path, source):
    home = tmp_path / "environment"
    venv.create(home)
    packages, scripts = (
        Path(sysconfig.get_path(name, "venv", {"base": str(home)}))
        for name in ("purelib", "scripts")
    )
    pip = (sys.executable, "-m", "pip", "--python", home)
    call(*pip, "install", "--no-deps", source(tmp_path), folder=tmp_path)
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    locate = "import importlib.util as u; print(u.find_spec('jaxterm').origin)"
    assert Path(call(scripts / "python", "-c", locate, folder=tmp_path)).is_relative_to(home)

    write_as_the_treasury_does(tmp_path / "daily-treasury-rates.csv")
    command = "fit daily-treasury-rates.csv --model cir --factors 2 --out out"
    call(scripts / "jaxterm", *command.split(), folder=tmp_path)
    page = Document(tmp_path / "out" / "report.html")
    assert "This fit has converged" in page.text
    assert any("par yields" in text for text in page.text)
    page.assert_self_contained(figures=11)
    assert jt.load(tmp_path / "out").states.shape == (4, 1000, 326, 2)
