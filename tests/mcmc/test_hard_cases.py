"""Real panels on which every key must converge, with default settings, to the same posterior."""

import functools
import time

import numpy as np
import pytest

import jaxterm as jt
from tests.reference import assert_matches, reference_case
from tests.shared_data import data_file

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxterm.IdentificationWarning")]

CASES = {
    "panel_a": (jt.CIR(3), "panel_a_liu_wu_1964_1993.csv", {}),
    "fed": (
        jt.CIR(3),
        "us_gsw_zero_monthly.csv",
        {"maturities": [1, 2, 3, 5, 7, 10], "start": "1990", "end": "2021"},
    ),
    "daily": (
        jt.CIR(2),
        "us_cmt_daily.csv",
        {
            "maturities": [0.25, 0.5, 1, 2, 3, 5, 7, 10],
            "start": "2010",
            "end": "2019",
            "quote": "par",
        },
    ),
    "euro": (
        jt.CIR(2, shift="free"),
        "euro_ecb_aaa_zero_daily.csv",
        {"maturities": [0.25, 1, 2, 3, 5, 7, 10]},
    ),
}


@functools.cache
def checked_fit(case, key):
    """The summary and the problems of a fit, which must match any reference posterior."""
    model, file, options = CASES[case]
    panel, began = jt.read_yields(data_file(f"tidy/{file}"), **options), time.perf_counter()
    fit = jt.sample(model.settled(), panel, key=key)
    summary = fit.summary()
    if case == "panel_a":
        assert_matches(fit, reference_case("A, three factors")[0], reference_ess=79)
    print(
        f"{case}, key {key}: R-hat {summary.r_hat.max():.4f}, ESS "
        f"{summary[['ess_bulk', 'ess_tail']].min(axis=None):.0f}, thin {fit.thin}, "
        f"{fit.stats['gradients'].mean():.0f} gradients a transition, "
        f"{time.perf_counter() - began:.0f} s, "
        f"log masses {[round(mode.log_mass) for mode in fit.modes]}, "
        f"kappa_q {fit.draws['kappa_q'].mean((0, 1)).round(4)}",
        flush=True,
    )
    return summary, fit.problems


@pytest.mark.parametrize("case", CASES)
def test_one_key_converges(case):
    _, problems = checked_fit(case, 0)
    assert not problems


@pytest.mark.validate
@pytest.mark.parametrize("case", CASES)
def test_five_keys_converge_and_agree(case):
    summaries, problems = zip(*(checked_fit(case, key) for key in range(5)), strict=True)
    assert not any(problems), problems
    # Ratios such as theta may have no variance, so the comparison keeps to these.
    rows = summaries[0].index.str.match(r"sigma|kappa_q|drift|noise|shift")
    means, sds, sizes = (
        np.array([s[c][rows] for s in summaries]) for c in ("mean", "sd", "ess_bulk")
    )
    assert np.all(np.abs(means - means.mean(0)) < 4.5 * sds / np.sqrt(sizes))
