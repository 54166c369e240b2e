"""Persistent and heavy-tailed errors on real panels, with default settings. `-s` shows figures."""

import functools

import numpy as np
import pytest
from scipy import stats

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


@pytest.mark.parametrize("errors", ["independent", "persistent"])
def test_the_particle_likelihood_is_within_its_stated_error_under_student_tails(errors):
    model, panel = jt.CIR(errors=errors, tails="student").settled(), panel_a()
    values = {"kappa": 0.2, "theta": 0.06, "sigma": 0.08, "kappa_q": 0.1, "degrees": 2.0}
    kept = 0.95 * (errors == "persistent")
    params = model.params(**values, noise=2e-3, **({"persistence": kept} if kept else {}))
    runs = [jt.likelihood(model, params, panel, key=key) for key in range(20)]
    found, stated = np.array([(run.value, run.error) for run in runs]).T
    bias = found.mean() - student_loglik_on_a_grid(model, params, panel, kept)
    print(f"Bias {bias:.2f}, spread {found.std(ddof=1):.2f}, stated error {stated.mean():.2f}")
    assert abs(bias) < stated.mean() < 0.5
    # The spread of 20 values has a relative error of 0.16.
    assert found.std(ddof=1) < 1.5 * stated.mean()


def student_loglik_on_a_grid(model, params, panel, kept):
    """By SciPy's densities, on a grid round each date's best level."""
    intercept, slope = np.array(model.yields(params, [[0.0], [1.0]], panel.maturities))
    gaps, slope, spacing = np.array(panel.yields) - intercept, slope - intercept, 1.5e-4
    grids = np.median(gaps / slope, axis=1)[:, None] + spacing * np.arange(-120, 121)
    errors, rate = gaps[:, None] - grids[..., None] * slope, 0.8 / 0.08**2 / -np.expm1(-0.2 / 12)
    mass = stats.gamma.pdf(grids[0], 3.75, scale=0.016) * stats.t.pdf(errors[0], 2, 0, 2e-3).prod(1)
    total, scale = np.log(spacing) * len(grids), 2e-3 * np.sqrt(1 - kept**2)
    for date in range(1, len(grids)):
        shocks = (errors[date][:, None] - (kept * errors[date - 1] if kept else 0)) / scale
        fit = np.prod((2 + shocks**2) ** 3, axis=2) ** -0.5 / scale ** len(slope)
        centres = rate * np.exp(-0.2 / 12) * grids[date - 1]
        steps = stats.ncx2.pdf(grids[date][:, None], 7.5, centres, scale=1 / rate)
        total, mass = total + np.log(mass.sum()), (fit * steps) @ (mass / mass.sum())
    return total + np.log(mass.sum())


def test_the_evidence_needs_no_annealing_under_student_tails():
    fit = fitted("A1", "persistent", "student", 0)
    found, (mode, *_) = jt.evidence(fit, se=0.1), fit.modes
    print(found, mode)
    assert (found.method, found.likelihood, found.problems) == ("importance", "particle", ())
    if np.isfinite(mode.log_mass_se):
        assert abs(found.log_value - mode.log_mass) < 4 * np.hypot(found.se, mode.log_mass_se)
