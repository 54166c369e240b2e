"""The Gaussian model with a survey and a macro series, through the command and a study."""

import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.cli import main

MODEL = jt.Gaussian(1, macro="gdp", surveys=jt.Survey("bill", "3M", "1Y"))
VALUES = {"kappa": [[0.6, -0.2], [0.1, 0.9]], "theta": [0.04, 0.02], "sigma": 0.01, "noise": 1e-3}
VALUES |= {"correlation": 0.3, "kappa_q": 0.2, "drift_q": 0.01, "survey_noise": 2e-3}
FLAGS = ["--model", "gaussian", "--factors", "1", "--macro", "gdp", "--survey", "bill=3M,1Y"]


@pytest.fixture
def command(tmp_path):
    panel = jt.simulate(MODEL, MODEL.params(**VALUES), [1, 5, 10], 60, 0.25, key=0).panel
    dates = pd.date_range("2000-01-01", periods=60, freq="QE", name="date")
    pd.DataFrame(100 * panel.yields, dates, ["1Y", "5Y", "10Y"]).to_csv(tmp_path / "yields.csv")
    (100 * pd.DataFrame(panel.series, dates))[::2].to_csv(tmp_path / "series.csv")
    return ["fit", str(tmp_path / "yields.csv"), "--quote", "zero", "--out", str(tmp_path), *FLAGS]


def test_series_that_are_absent_or_in_the_wrong_units_are_named(command, tmp_path, capsys):
    assert main(command) == 2
    assert "needs the series 'bill'" in capsys.readouterr().err
    assert main([*command, f"--series={tmp_path / 'series.csv'}", "--series-units=decimal"]) == 2
    assert "'bill' reaches" in capsys.readouterr().err


@pytest.mark.validate
def test_the_command_fits_and_the_fit_has_an_evidence(command, tmp_path):
    assert main([*command, "--series", str(tmp_path / "series.csv"), "--mle"]) == 0
    fit = jt.load(tmp_path)
    assert fit.model == MODEL
    assert abs(fit.draws["kappa_q"].mean() - 0.2) < 4 * fit.draws["kappa_q"].std()
    assert "Not available" not in (tmp_path / "report.html").read_text()
    assert main(["forecast", str(tmp_path)]) == 0
    # The mode's mass leaves out only the share of the prior that is stationary.
    assert 0 < jt.evidence(fit, key=0).log_value - fit.modes[0].log_mass < 3


@pytest.mark.validate
def test_a_study_simulates_the_series_and_recovers_the_truth():
    design = jt.studies.Design(MODEL, MODEL.params(**VALUES), [1, 5, 10], 60, 0.25)
    table = jt.study(design, jt.studies.QML(starts=1), key=0, replications=40).summary()
    table = table.droplevel([0, 1]).loc[["kappa_q[0]", "survey_noise[0]", "sigma[1]"]]
    assert table.used.min() >= 38
    assert np.all(table.bias.abs() < 4 * table.bias_se + 0.03 * table.truth)
    assert table.coverage.min() > 0.8
