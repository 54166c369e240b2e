"""Persistent and heavy-tailed errors on real panels, with default settings. `-s` shows figures."""

import functools

import numpy as np
import pytest

import jaxterm as jt
from tests.shared_data import data_file
from tests.small import assert_same_posterior

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxterm.IdentificationWarning")]


def panel_a():
    return jt.read_yields(data_file("tidy/panel_a_liu_wu_1964_1993.csv"), quote="zero")


def fed():
    path, years = data_file("tidy/us_gsw_zero_monthly.csv"), [1, 2, 3, 5, 7, 10]
    return jt.read_yields(path, maturities=years, start="1990", end="2021", quote="zero")


CASES = {
    "A1": (jt.CIR, 1, panel_a),
    "A2": (jt.CIR, 2, panel_a),
    "A3": (jt.CIR, 3, panel_a),
    "demo": (jt.CIR, 2, lambda: jt.datasets.irates(start="1964-01-01")),
    "fed": (jt.Vasicek, 3, fed),
}


@functools.lru_cache(12)
def fitted(case, errors, tails, key):
    kind, factors, read = CASES[case]
    return jt.sample(kind(factors, errors=errors, tails=tails).settled(), read(), key=key)


@functools.cache
def evidence(case, errors, tails):
    return jt.evidence(fitted(case, errors, tails, 0), key=0, se=0.5, max_evaluations=300)


@pytest.mark.parametrize(("case", "tails"), [("A2", "normal"), ("A1", "student")])
def test_one_key_converges_and_finds_the_persistence(case, tails):
    fit = fitted(case, "persistent", tails, 0)
    assert not fit.problems
    assert np.min(fit.draws["persistence"]) > 0.7


@pytest.mark.validate
@pytest.mark.parametrize("tails", ["normal", "student"])
@pytest.mark.parametrize("case", CASES)
class TestPersistentErrors:
    def test_five_keys_converge_and_agree(self, request, case, tails):
        if (case, tails) == ("A3", "student"):
            request.applymarker(pytest.mark.xfail(reason="December 1980 has two modes far apart"))
        fits = [fitted(case, "persistent", tails, key) for key in range(5)]
        assert [fit.problems for fit in fits] == [()] * 5
        assert np.min(fits[0].draws["persistence"]) > 0.7
        for fit in fits[1:]:
            assert_same_posterior(fits[0], fit)

    # Any error of the evidence is far below the margin.
    @pytest.mark.filterwarnings("ignore::jaxterm.ConvergenceWarning")
    def test_the_yields_prefer_them_and_intervals_widen(self, case, tails):
        laws = ("independent", "normal"), ("persistent", tails)
        plain, found = (evidence(case, *law) for law in laws)
        tables = [fitted(case, *law, 0).summary() for law in laws]
        narrow, wide = (table.hpd_high - table.hpd_low for table in tables)
        ratios = (wide / narrow).filter(regex=r"^(kappa_q|sigma|drift)\[")
        by_name = ratios.groupby(ratios.index.str.replace(r"\[.*", "", regex=True)).median()
        print(case, tails, plain, found, by_name.round(2).to_dict(), sep="\n")
        assert found.log_value - plain.log_value > 100
        assert by_name["kappa_q"] > 1
