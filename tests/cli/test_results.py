import pandas as pd
import pytest

import jaxterm as jt
from jaxterm import cli
from jaxterm.cli import fit as fit_command
from jaxterm.cli.common import print_table
from tests.fits import STORED, cir_fit, unconverged
from tests.results.test_report import Document


@pytest.fixture
def folder(tmp_path):
    cir_fit(spread=0.1).save(tmp_path / "fit.nc")
    return tmp_path


def run(*arguments):
    return cli.main([str(argument) for argument in arguments])


def test_fit_writes_the_fit_the_summary_and_the_report(tmp_path, monkeypatch, capsys):
    fit, source = cir_fit(spread=0.1, cls=jt.Fit), tmp_path / "a&lt;b.csv"
    source.write_text("date,DGS1,DGS2\n2020-01-31,1.5,1.6\n2020-02-28,1.4,1.5\n2020-03-31,1,1.2\n")
    monkeypatch.setattr(fit_command, "sample", lambda *arguments, **options: fit)
    assert run("fit", source, "--model", "cir", "--factors", 2, "--out", tmp_path / "out") == 0
    assert (jt.load(tmp_path / "out").states == fit.states).all()
    summary = pd.read_csv(tmp_path / "out" / "summary.csv", index_col=0)
    pd.testing.assert_frame_equal(summary, fit.summary())
    page = Document(tmp_path / "out" / "report.html")
    # These yields are made up, so the model check fails.
    assert page.text[0] == "2-factor CIR fitted to a&lt;b.csv"
    assert "the model has failed its check" in page.text[1]
    findings = pd.read_csv(tmp_path / "out" / "findings.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(
        findings.select_dtypes(float), fit.findings().select_dtypes(float)
    )
    assert "This fit has converged" in page.text
    conversion, caution = capsys.readouterr().err.replace("jaxterm: warning: ", "").splitlines()
    assert "par yields" in conversion
    assert conversion in page.text
    assert "Near a unit root" in caution
    assert caution in page.text
    page.assert_self_contained(figures=12)


def test_forecast_prints_percent_and_writes_decimals(folder, capsys):
    flags = "--horizons 6M,2 --maturities 10Y --level 0.8 --seed 3 --no-noise"
    assert run("forecast", folder, *flags.split(), "--out", folder / "f.csv") == 0
    expected = jt.load(folder).forecast([0.5, 2], 10, key=3, noise=False).summary(0.8)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "f.csv", index_col=[0, 1]), expected)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["2Y", "10Y", *(f"{100 * x:.2f}" for x in expected.iloc[1, :5])] in rows


def test_simulate_writes_the_scenarios(folder):
    flags = "--horizon 6M --dt 3M --paths 5 --measure pricing --seed 3"
    assert run("simulate", folder / "fit.nc", *flags.split(), "--out", folder / "s.csv") == 0
    expected = jt.load(folder).scenarios(0.5, dt=0.25, paths=5, measure="pricing", key=3)
    written = pd.read_csv(folder / "s.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(written, expected.to_frame())


@pytest.mark.parametrize("command", ["forecast", "simulate"])
def test_an_unconverged_fit_is_named_last_and_in_the_exit_status(tmp_path, capsys, command):
    unconverged(cir_fit(spread=0.1)).save(tmp_path / "fit.nc")
    assert run(command, tmp_path, "--out", tmp_path / "out.csv") == 3
    assert capsys.readouterr().out.endswith("NOT CONVERGED.\n- The chains are stuck.\n")


def test_names_and_problems_reach_the_terminal_as_text(tmp_path, capsys):
    odd = "\x1b[2J"
    unconverged(cir_fit(spread=0.1), odd).save(tmp_path / "fit.nc")
    assert run("forecast", tmp_path, "--out", tmp_path / f"{odd}.csv") == 3
    assert run("forecast", tmp_path / odd) == 2
    assert run("forecast", tmp_path, odd) == 2
    print_table(pd.DataFrame({odd: [odd]}, pd.Index([odd], name=odd)))
    text = "".join(capsys.readouterr())
    assert "\x1b" not in text
    assert text.count(r"\x1b[2J") == 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["forecast", __file__], "not a saved jaxterm fit"),
        (["forecast", STORED, "--horizons", "soon"], "In horizons"),
        (["forecast", "fit.nc", "--out", "fit.nc"], "name a CSV file"),
        (["simulate", STORED], "--out"),
    ],
)
def test_bad_input_gets_one_line(capsys, arguments, message):
    assert run(*arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
