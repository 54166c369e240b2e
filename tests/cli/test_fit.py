"""`jaxterm fit`, from a file to the results."""

import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.cli import main
from tests import small


@pytest.fixture
def file(tmp_path):
    dates = pd.date_range("2000-01-31", periods=small.DATES, freq="ME", name="date")
    frame = pd.DataFrame(100 * np.asarray(small.panel().yields), dates, ["6M", "2Y", "7Y"])
    frame.to_csv(tmp_path / "yields.csv")
    return str(tmp_path / "yields.csv")


def test_it_writes_and_prints_the_posterior(file, tmp_path, capsys):
    assert (
        main(["fit", file, "--model", "cir", "--factors", "1", "--out", str(tmp_path / "out")]) == 0
    )
    printed = capsys.readouterr()
    assert "has converged" in printed.out
    assert "Sampling" in printed.err
    fit, table = (
        jt.load(tmp_path / "out"),
        pd.read_csv(tmp_path / "out" / "summary.csv", index_col=0),
    )
    small.assert_same_posterior(fit, small.fit())
    assert table["mean"]["noise"] == pytest.approx(fit.draws["noise"].mean())
    assert (tmp_path / "out" / "report.html").exists()


def test_a_fit_that_has_not_converged_is_kept_and_exits_with_3(file, tmp_path, capsys):
    assert main(["fit", file, "--draws", "20", "--quiet", "--out", str(tmp_path / "out")]) == 3
    assert "NOT CONVERGED" in capsys.readouterr().out
    assert not jt.load(tmp_path / "out").converged


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model", "cir", "--factors", "4"], "fewer factors"),
        (["--model", "cir", "--factors", "0"], "at least 1"),
        (["--factors", "2"], "needs --model"),
        (["--fix", "kappa=-1"], "kappa"),
        (["--fix", "kappa=fast"], "of the form"),
        (["--model", "hull-white"], "invalid choice"),
        (["--chains", "0"], "chains"),
    ],
)
def test_bad_flags_get_one_line_and_exit_with_2(file, tmp_path, capsys, flags, message):
    assert main(["fit", file, "--out", str(tmp_path / "out"), *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
