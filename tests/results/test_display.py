"""What a user sees first, in a terminal of 80 columns and in a notebook."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxterm as jt
from jaxterm.estimators.compare import _model_table
from jaxterm.estimators.mle import ExactEstimate
from tests.fits import cir_fit, given_estimate, given_study, unconverged

pytestmark = pytest.mark.filterwarnings("ignore::jaxterm.JaxtermWarning")


@pytest.fixture(autouse=True)
def terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def shown(result):
    """The rows of words that printing gives. They fit the terminal, and nothing warns."""
    with warnings.catch_warnings(action="error"):
        lines = str(result).splitlines()
    assert max(map(len, lines)) <= 80
    assert "..." not in "".join(lines)
    return [line.split() for line in lines]


def prose(result):
    return " ".join(word for row in shown(result) for word in row)


def test_a_printed_summary_has_every_column_and_is_still_a_plain_frame():
    summary = cir_fit(spread=0.1).summary()
    columns = ["mean", "sd", "hpd_low", "hpd_high", "r_hat", "ess_bulk", "ess_tail", "inefficiency"]
    assert list(summary) == columns
    assert set(columns) <= set(prose(summary).split())
    row = next(row for row in shown(summary) if row[:1] == ["kappa[1]"])
    assert (row[1], row[5]) == (f"{summary['mean'].iloc[1]:.4g}", f"{summary.r_hat.iloc[1]:.3f}")
    pd.testing.assert_frame_equal(pd.DataFrame(summary), summary)
    pd.testing.assert_frame_equal(summary, pd.DataFrame(summary))
    assert "r_hat" in summary._repr_html_()


def test_a_fit_prints_its_setup_parameters_verdict_and_cautions():
    modes = (jt.Mode(0.75, 0.0, 0.1, {}), jt.Mode(0.25, -1.0, 0.1, {}))
    fit = dataclasses.replace(cir_fit(spread=0.1), modes=modes)
    text = prose(fit)
    # These yields are made up, and the model check says so first.
    assert text.startswith("The model has failed its check")
    assert "Fit of 2-factor CIR on 3 dates, exact transitions, independent errors" in text
    assert "constant volatility, 4 chains of 1000" in text
    assert ["mean", "sd", "hpd_low", "hpd_high", "r_hat", "ess"] in shown(fit)
    for part in (*fit.summary().index, "has converged", "0.750, 0.250", str(fit.cautions[0])):
        assert part in text
        assert part in fit._repr_html_()
    assert len(shown(fit)) < 28
    assert "NOT CONVERGED. The chains are stuck." in prose(unconverged(fit))


def test_an_estimate_prints_its_errors_and_what_to_try():
    estimate = dataclasses.replace(given_estimate(), status="boundary", message="Fix kappa.")
    assert ["kappa[0]", "0.5", "0.05", "0.1"] in shown(estimate)
    for part in ("1-factor CIR", "boundary", "log likelihood 1234.568", "Fix kappa."):
        assert part in prose(estimate)
        assert part in estimate._repr_html_()
    assert prose(estimate).startswith("QML estimate")
    *fields, _ = vars(dataclasses.replace(estimate, sandwich_se=None)).values()
    exact = ExactEstimate(*fields, *[None] * 5)
    assert prose(exact).startswith("ML estimate")
    assert ["kappa[0]", "0.5", "0.05"] in shown(exact)


def test_a_comparison_prints_every_column_and_its_doubts():
    found = {
        name: jt.Evidence(value, 0.03, "importance", "kalman", 100, 0.3, {}, ())
        for name, value in [("vasicek", 13327.9), ("cir", 14075.754)]
    }
    table = _model_table(found, np.zeros(2))
    comparison = jt.Comparison(*[table] * 4, found, {}, ("cir: Raise particles.",))
    for part in (*table, "14075.75", "-747.85", "very strong", "cir: Raise particles."):
        assert part in prose(comparison)
        assert part in comparison._repr_html_()
    assert set(table) <= set(prose(comparison.summary()).split())


def test_a_study_prints_its_accuracy_and_its_failures():
    study = given_study()
    assert prose(study).startswith("StudyResult of 3 replications: 2 ok, 1 boundary")
    assert ["monthly", "qml", "kappa", "0.5", "3.367", "4.909", "0.3333", "3", "0.55"] in shown(
        study
    )
    assert "monthly, qml: 1 boundary" in prose(study)
    assert set(study.summary()) <= set(prose(study.summary()).split())
    unrun = type(study)(study.estimates[:0], study.runs.assign(status="not run"))
    assert "3 not run" in prose(unrun)
    assert "3 not run" in unrun._repr_html_()


def test_names_and_problems_from_a_file_stay_text():
    odd = "\x1b[2J<b>"
    study = given_study()
    study = type(study)(study.estimates.assign(design=odd), study.runs.assign(design=odd))
    for result in (unconverged(cir_fit(spread=0.1), odd), study):
        assert "\x1b" not in str(result) and r"\x1b[2J<b>" in str(result)
        assert "<b>" not in result._repr_html_()


def test_a_warning_points_to_the_line_that_asked():
    fit = unconverged(cir_fit())
    for ask in (fit.fitted, fit.loadings, lambda: jt.plot.factors(fit, ax=Figure())):
        with pytest.warns(jt.ConvergenceWarning) as caught:
            ask()
        assert {warning.filename for warning in caught} == {__file__}
