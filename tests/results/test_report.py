import dataclasses
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.results.report.of_comparison import comparison_report
from jaxterm.results.report.tables import residual_table
from tests.fits import cir_fit, given_fit, unconverged

MARKUP = '<script>alert("x")</script><img src=http://a.invalid> $\\frac{$'


class Document(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = [], [], []
        self.feed(path.read_text(encoding="utf-8").partition("<body>")[2])

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in {"src", "href"}]

    def handle_data(self, data):
        self.text += [data] if data.strip() else []

    def assert_self_contained(self, figures):
        assert "script" not in self.tags
        assert [source[:22] for source in self.sources] == ["data:image/png;base64,"] * figures


def test_an_unconverged_fit_is_reported_as_such_first_and_text_stays_text(tmp_path):
    model = jt.Observed(jt.Vasicek())
    params = model.params(kappa=0.5, theta=0.04, sigma=0.01)
    panel = jt.Panel([0.02, np.nan, 0.03], [0.25], [0.1, 0.2])
    fit = given_fit(model, params, [[0.02], [0.025], [0.03]], spread=0.1, panel=panel)
    with pytest.warns(jt.ConvergenceWarning) as caught:
        unconverged(fit, MARKUP).report(tmp_path / "r.html", title=MARKUP, notes=MARKUP)
    page = Document(tmp_path / "r.html")
    assert len(caught) == 1
    assert page.text[0] == MARKUP
    assert page.text[1].startswith("Do not trust these results: the fit has not converged.")
    headings = ["Findings (not converged)", "Forecasts (not converged)", "Data", "Diagnostics"]
    assert [text for text in page.text if text in headings] == headings
    assert page.text[2] == headings[0]
    assert page.text.count(MARKUP) == 3
    assert "Forecasts (not converged)" in page.text
    assert not any("Term premia" in text or "Not available" in text for text in page.text)
    page.assert_self_contained(figures=7)


def test_residuals_are_summarised_over_the_dates_seen():
    fit = cir_fit()
    errors = 1e-4 * np.array([[1, 2, np.nan, 0], [-1, 2, np.nan, 3], [1, np.nan, np.nan, -4]])
    panel = jt.Panel(fit.fitted().mean + errors, fit.panel.maturities, 1 / 12)
    table = residual_table(dataclasses.replace(fit, panel=panel))
    np.testing.assert_allclose(table["root mean square"], [1, 2, np.nan, np.sqrt(25 / 3)])
    np.testing.assert_allclose(table["autocorrelation"][:3], [-1, np.nan, np.nan], rtol=1e-5)


def test_a_comparison_opens_with_its_doubts_and_shows_its_tables(tmp_path):
    fits = {"good": cir_fit(spread=0.1), MARKUP: unconverged(cir_fit(spread=0.2))}
    models = pd.DataFrame(
        {"log evidence": [14075.754, 13327.9], "se": [0.18, np.nan], "reading": ["best", MARKUP]},
        index=list(fits),
    )
    further = {MARKUP: pd.DataFrame({MARKUP: [1, 2]}, [["a", "a"], ["b", "c"]])}
    comparison_report(tmp_path / "r.html", models, fits, further, problems=["Imprecise."])
    page = Document(tmp_path / "r.html")
    assert page.text[1] == "Do not trust this comparison"
    assert page.text[3:5] == [f"{MARKUP}: The chains are stuck.", "Imprecise."]
    assert "14075.75" in page.text
    assert "nan" not in page.text
    page.assert_self_contained(figures=2)


@pytest.mark.slow
def test_several_observed_factors_have_forecasts_but_no_short_rate(tmp_path):
    model = jt.Observed(jt.Vasicek(2))
    params = model.params(kappa=[0.5, 1.0], theta=0.04, sigma=0.01)
    fit = given_fit(model, params, [[0.02, 0.01], [0.03, 0.02]], spread=0.1)
    assert list(fit.scenarios(1, paths=1).to_frame())[:2] == ["3M", "1Y"]
    with pytest.raises(jt.InputError, match="no expected short rates"):
        fit.expected_short_rate(1)
    fit.report(tmp_path / "r.html")
    Document(tmp_path / "r.html").assert_self_contained(figures=5)
