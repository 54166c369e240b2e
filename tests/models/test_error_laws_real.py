"""Persistent and heavy-tailed errors on real panels, with default settings."""

import numpy as np
import pytest

import jaxterm as jt
from tests.shared_data import data_file
from tests.small import assert_same_posterior

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxterm.IdentificationWarning")]


def panel_a():
    return jt.read_yields(data_file("tidy/panel_a_liu_wu_1964_1993.csv"))


def fed():
    path = data_file("tidy/us_gsw_zero_monthly.csv")
    return jt.read_yields(path, maturities=[1, 2, 3, 5, 7, 10], start="1990", end="2021")


CASES = {
    "A1": (jt.CIR, 1, panel_a),
    "A2": (jt.CIR, 2, panel_a),
    "demo": (jt.CIR, 2, lambda: jt.datasets.irates(start="1964-01-01")),
    "fed": (jt.Vasicek, 3, fed),
}


@pytest.mark.parametrize("tails", ["normal", "student"])
@pytest.mark.parametrize("case", CASES)
def test_five_keys_converge_and_agree(case, tails):
    kind, factors, read = CASES[case]
    model, panel = kind(factors, errors="persistent", tails=tails), read()
    fits = [jt.sample(model, panel, key=key) for key in range(5)]
    assert [fit.problems for fit in fits] == [()] * 5
    assert np.min(fits[0].draws["persistence"]) > 0.7
    for fit in fits[1:]:
        assert_same_posterior(fits[0], fit)
