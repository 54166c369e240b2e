"""No command replaces an input, nor other results unless it is told to."""

import dataclasses
import os
import re
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm import cli
from jaxterm.cli import fit as fit_command
from jaxterm.storage.atomic import atomic_write
from tests.fits import cir_fit, given_estimate, given_fit
from tests.mishaps import leftovers, visible
from tests.studies.test_processes import DESIGN

YIELDS = "date,1Y,2Y\n2020-01-31,1.5,1.6\n2020-02-29,1.4,1.5\n2020-03-31,1.3,{}\n"
STOPPED = "The fit was stopped at max_seconds=1; allow it more time."

FINDINGS = ("findings.csv", "findings-history.csv", "findings-forecasts.csv")
RESULTS = ("fit.nc", "report.html", "summary.csv", *FINDINGS)


def run(command):
    return cli.main(re.sub("^fit ", "fit --model cir ", command).split())


def report(fit, path, **options):
    with atomic_write(path) as draft:
        draft.write_text(options["title"])


def greek(key, panel):
    return dict.fromkeys(["κ", "θ", "Θ", "a/b", "a b", "%"], panel.yields.mean())


def level(key, panel):
    return {"level": panel.yields.mean()}


def broken(key, panel):
    raise NameError("undefined")


def nothing(key, panel):
    return {"level": np.nan}


@pytest.fixture(autouse=True)
def sampled(tmp_path, monkeypatch):
    """Two files of yields, a sampler that takes no time, and the list of its calls."""
    calls = []

    def sample(model, panel, *, key, draws, max_seconds, **options):
        calls.append(key)
        params = given_estimate().params
        fit = given_fit(model, params, [[0.01]] * 3, panel=panel, spread=0.1, cls=jt.Fit)
        if max_seconds:
            fit = given_fit(model, params, [[0.01]] * 3, panel=panel, spread=0.1, draws=20)
            fit = dataclasses.replace(fit, sampler_problems=(STOPPED,), requested_draws=draws)
        return dataclasses.replace(fit, key=jax.random.key(key))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fit_command, "sample", sample)
    monkeypatch.setattr(fit_command, "mle", lambda *arguments, **options: given_estimate())
    monkeypatch.setattr(jt.Fit, "report", report)
    monkeypatch.setattr(jt.Fit, "misfits", ())
    (tmp_path / "a.csv").write_text(YIELDS.format(1.4))
    (tmp_path / "b.csv").write_text(YIELDS.format(1.5))
    return calls


def write_study(folder, *functions):
    tables = (
        f'[estimators.{x}]\ntype = "function"\nfunction = "{__name__}:{x}"\n' for x in functions
    )
    (folder / "study.toml").write_text(DESIGN.format(chunk=8) + "".join(tables))


def assert_refused(command, message, folder, capsys):
    before = visible(folder)
    capsys.readouterr()
    assert run(command) == 2
    assert message in capsys.readouterr().err
    assert (visible(folder), leftovers(folder)) == (before, [])


@pytest.mark.parametrize("link", [os.rename, os.link, os.symlink])
def test_an_input_is_never_replaced_by_any_name(tmp_path, capsys, sampled, link):
    link("a.csv", "summary.csv")
    file = "summary.csv" if link is os.rename else "a.csv"
    before = visible(tmp_path)
    assert run(f"fit {file} --out . --overwrite") == 2
    assert "is an input" in capsys.readouterr().err
    assert (visible(tmp_path), sampled) == (before, [])


def test_nor_is_the_input_of_any_other_command(tmp_path, capsys):
    cir_fit(spread=0.1).save("saved")
    os.rename("a.csv", "forecasts.csv")
    os.rename("b.csv", "summary.csv")
    design = '[designs.a]\nmodel = {type = "cir"}\nfile = "summary.csv"\nlength = 2\n'
    (tmp_path / "study.toml").write_text(design + '[estimators.a]\ntype = "qml"\n')
    for command in (
        "forecast saved --out saved",
        "simulate saved --out saved",
        "backtest forecasts.csv --first-origin 2020-02 --out .",
        "study study.toml --out .",
    ):
        assert_refused(f"{command} --overwrite", "is an input", tmp_path, capsys)


def test_other_results_are_refused_before_any_work(tmp_path, capsys, sampled):
    assert run("fit a.csv --out r") == run("fit a.csv --out s --seed 1") == 0
    write_study(tmp_path, "level")
    for command in (
        "fit b.csv --out r",
        "fit a.csv --out r --seed 1",
        "fit a.csv --out r --draws 500",
        "fit a.csv --out r --model vasicek",
        "update s b.csv --out r",
        "forecast r --out a.csv",
        "simulate r --out r/summary.csv",
        "study study.toml --out r",
        "compare r s --out r",
    ):
        assert_refused(command, "--overwrite", tmp_path, capsys)
    assert sampled == [0, 1]


def test_the_same_fit_may_be_made_again_and_another_with_overwrite(tmp_path):
    assert run("fit a.csv --out r --mle") == run("fit a.csv --out r --mle") == 0
    (tmp_path / "r" / "notes.txt").write_text("mine")
    assert run("fit b.csv --out r --overwrite") == 0
    assert set(os.listdir("r")) == {*RESULTS, "notes.txt"}
    assert (tmp_path / "r" / "report.html").read_text().endswith("b.csv")


def test_a_fit_that_ran_out_of_time_gives_way_to_the_whole_one_but_not_the_reverse():
    assert run("fit a.csv --out r --max-seconds 1") == 3
    assert run("fit a.csv --out r") == run("fit a.csv --out r --max-seconds 1") == 0
    assert jt.load("r").states.shape[1] == 1000


def test_results_that_appear_during_the_work_are_not_replaced(tmp_path, monkeypatch):
    def meanwhile(*arguments, **options):
        (tmp_path / "summary.csv").write_text("another command's")
        return given_estimate()

    monkeypatch.setattr(fit_command, "mle", meanwhile)
    assert run("fit a.csv --out . --mle") == 2
    assert (tmp_path / "summary.csv").read_text() == "another command's"


@pytest.mark.parametrize("part", [(fit_command, "mle"), (jt.Fit, "report")])
def test_a_fault_after_the_sampling_does_not_cost_the_draws(monkeypatch, part):
    monkeypatch.setattr(*part, lambda *arguments, **options: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run("fit a.csv --out r --mle")
    assert jt.load("r").converged


@pytest.mark.parametrize("part", [(fit_command, "mle"), (jt.Fit, "report")])
def test_an_interrupt_after_the_sampling_does_not_cost_the_draws(monkeypatch, part):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(*part, interrupt)
    assert run("fit a.csv --out r --mle") == 130
    assert jt.load("r").converged
    assert not os.path.exists("r/report.html")


def test_the_fit_is_saved_when_nobody_reads_what_is_printed(monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w", buffering=1) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        patch.setattr(sys, "stderr", pipe)
        assert run("fit a.csv --out r --mle") == 0
    assert set(os.listdir("r")) == {*RESULTS, "mle.csv"}


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    write_study(tmp_path, "level")
    assert run("fit a.csv --out=~/x") == run("update ~/x a.csv --out=~/y") == 0
    assert run("study study.toml --no-plots --out=~/z") == 0
    assert sorted(os.listdir("home")) == ["x", "y", "z"]
    assert not os.path.exists("~")


def test_each_quantity_has_a_plot_and_another_study_needs_overwrite(tmp_path, capsys):
    write_study(tmp_path, "greek")
    assert run("study study.toml --out r") == 0
    stems = {"κ", "θ-2", "Θ", "a_b", "a_b-2", "quantity"}
    assert {path.stem for path in (tmp_path / "r" / "plots").iterdir()} == stems
    assert_refused("fit a.csv --out r", "--overwrite", tmp_path, capsys)
    write_study(tmp_path, "level")
    assert_refused("study study.toml --out r", "--overwrite", tmp_path, capsys)
    assert run("study study.toml --out r --overwrite") == 0
    assert (os.listdir("r/plots"), leftovers(tmp_path)) == (["level.png"], [])
    assert set(jt.studies.load("r").estimates.quantity) == {"level"}
    assert run("study study.toml --out r --quiet") == 0
    assert "24 replications are done" in capsys.readouterr().err


@pytest.mark.parametrize("function", ["broken", "nothing"])
def test_a_study_with_no_result_exits_with_an_error(tmp_path, capsys, function):
    write_study(tmp_path, function)
    assert run("study study.toml --out r") == 2
    assert "no result" in capsys.readouterr().err
    write_study(tmp_path, function, "level")
    assert run("study study.toml --out s --no-plots") == 3
    assert f"{function!r} has no result" in capsys.readouterr().out
    assert pd.read_csv("s/summary.csv").used.max() == 24
