"""The experiments' own machinery and, under `make validate`, each script in its quick mode."""

import ast
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

import jaxterm as jt
from experiments.harness import Experiment
from tests import small

SCRIPTS = sorted((Path(__file__).parents[1] / "experiments").glob("*.py"))


class Sizes(NamedTuple):
    replications: int


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_only_the_public_interface_is_used(script):
    public = {"jaxterm": jt.__all__, "jaxterm.studies": jt.studies.__all__}
    for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxterm"):
            assert {alias.name for alias in node.names} <= set(public.get(node.module, ()))
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "jt":
            assert node.attr in jt.__all__


def test_a_second_run_computes_nothing_again(tmp_path, monkeypatch):
    table = pd.DataFrame({"x": [0.1, 1e-7], "status": ["ok", ""]}, ["kappa[0]", "2"])
    first = Experiment("euler_gibbs", tmp_path, Sizes(3), quick=True)
    fit = small.fit()
    monkeypatch.setattr(jt, "sample", lambda *_, **__: fit)
    first.fit("fit", small.CIR, small.panel())
    first.table("table", lambda: table)

    monkeypatch.setattr(jt, "sample", None)
    second = Experiment("euler_gibbs", tmp_path, Sizes(3), quick=True)
    assert (second.fit("fit", small.CIR, small.panel()).states == fit.states).all()
    pd.testing.assert_frame_equal(second.table("table", None), table, check_dtype=False)
    with pytest.raises(jt.InputError, match="other sizes"):
        Experiment("euler_gibbs", tmp_path, Sizes(4), quick=True)


def test_published_figures_are_set_beside_their_own_rows(tmp_path):
    run = Experiment("particle_likelihood", tmp_path, Sizes(3), quick=True)
    index = pd.MultiIndex.from_tuples([("measurement", 500), ("measurement", 100)])
    ours = pd.DataFrame({"sd": [1.0, 2.0], "resamplings": 3.0, "seconds": 4.0}, index)
    run.compare("table_3", "Table 3", ours)
    shown = pd.read_csv(tmp_path / "table_3.csv", header=[0, 1], index_col=[0, 1])
    assert shown["sd"].to_dict("list") == {"ours": [1.0, 2.0], "paper": [0.359, 0.744]}
    with pytest.raises(RuntimeError, match="not the published ones"):
        run.compare("table_3", "Table 3", ours.drop(columns="sd"))


@pytest.mark.validate
@pytest.mark.parametrize("name", [x.stem for x in SCRIPTS if '"__main__"' in x.read_text()])
def test_the_quick_mode_writes_its_tables(name, tmp_path):
    command = [sys.executable, "-m", f"experiments.{name}", "--quick", "--out", tmp_path]
    subprocess.run(command, cwd=SCRIPTS[0].parents[1], check=True)
    assert list(tmp_path.glob(f"{name}/quick/*.csv"))
