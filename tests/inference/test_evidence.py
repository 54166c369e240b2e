"""`jt.evidence` and `jt.compare`."""

import dataclasses
import math

import jax
import numpy as np
import pytest
from scipy import stats

import jaxterm as jt
from jaxterm.cli import main
from jaxterm.inference import marginal
from jaxterm.inference.diagnostics import tail_index
from jaxterm.mcmc.autocorrelation import newey_west_variance
from jaxterm.mcmc.mixture import StudentMixture
from tests import small
from tests.marks import validate_but
from tests.reference import reference_case
from tests.shared_data import data_file


def agree(first, second, errors=4):
    return abs(first[0] - second[0]) < errors * math.hypot(first[1], second[1])


@pytest.mark.slow
def test_importance_sampling_agrees_with_annealing():
    default, mode = jt.evidence(small.fit(), key=0), small.fit().modes[0]
    assert default.se <= 0.05
    assert not default.problems
    assert agree((default.log_value, default.se), (mode.log_mass, mode.log_mass_se))


@pytest.mark.slow
def test_weights_that_fall_far_short_give_way_to_the_annealed_mass(monkeypatch):
    fit, logliks = small.fit(), marginal.logliks
    monkeypatch.setattr(
        marginal, "logliks", lambda *given: np.array(logliks(*given)) - [[[50]], [[0]]]
    )
    with pytest.warns(jt.ConvergenceWarning, match="more chains"):
        found = jt.evidence(fit, key=0, se=0.001)
    assert (found.method, found.evaluations) == ("annealing", 0)
    assert (found.log_value, found.se) == pytest.approx(fit.modes[0][1:3])
    # Under another prior that mass says nothing.
    assert jt.evidence(fit, key=0, prior_variance=1.1, se=0.1).method == "importance"


def test_the_proposal_integrates_a_skewed_density_with_two_modes():
    rng = np.random.default_rng(0)
    shapes, is_second = np.array([1.5, 20.0]), rng.uniform(size=4000) < 0.3
    vectors = np.log(rng.gamma(shapes, size=(4000, 2))) + 10 * is_second[:, None]
    mixture = jax.jit(StudentMixture.fitted)(vectors, np.array([~is_second, is_second], float))
    drawn = np.asarray(jax.jit(lambda key: mixture.draw(key, 20_000))(jax.random.key(0)))
    first, second = (stats.loggamma.pdf(drawn - shift, shapes).prod(1) for shift in (0, 10))
    weights = (0.7 * first + 0.3 * second) / np.exp(jax.jit(mixture.log_density)(drawn))
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(20_000)
    assert weights.var() < 0.1


@pytest.mark.validate
def test_a_wider_prior_is_the_prior_with_wider_arguments():
    logs = {"kappa": (0.5, 1.25), "drift": (0.01, 1.5), "sigma": (0.1, 0.75), "noise": (2e-3, 1.5)}
    prior = {n: jt.priors.LogNormal(math.log(median), 2 * sd) for n, (median, sd) in logs.items()}
    stated = jt.evidence(small.fit(), key=0, prior=prior | {"kappa_q": jt.priors.Normal(0.3, 3.0)})
    widened = jt.evidence(small.fit(), key=1, prior_variance=4)
    assert agree((stated.log_value, stated.se), (widened.log_value, widened.se))
    assert widened.log_value < jt.evidence(small.fit(), key=0).log_value - 2


def test_improper_priors_and_unconverged_fits_are_refused_with_the_reason():
    with pytest.raises(jt.InputError, match="kappa is improper"):
        jt.evidence(dataclasses.replace(small.fit(), prior={"kappa": jt.priors.Flat()}), key=0)
    with pytest.raises(jt.InputError, match=r"not converged.*stuck"):
        jt.evidence(dataclasses.replace(small.fit(), sampler_problems=("It is stuck.",)), key=0)
    with pytest.raises(jt.InputError, match="not exact"):
        jt.evidence(small.fit(), key=0, likelihood="kalman")


@pytest.mark.slow
def test_heavy_tailed_weights_are_noticed():
    exponentials = np.random.default_rng(0).exponential(size=500)
    assert tail_index(1.3 * exponentials) > 0.7 > tail_index(0.2 * exponentials)
    far = {"noise": jt.priors.LogNormal(math.log(1e-2), 0.001)}
    with pytest.warns(jt.ConvergenceWarning):
        assert jt.evidence(small.fit(), key=0, prior=far, max_evaluations=500).problems


def test_newey_west_matches_the_formula_as_a_quadratic_form():
    series = np.cumsum(np.random.default_rng(0).normal(size=(60, 2)), axis=0)
    lags = np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
    gaps = series - series.mean(0)
    expected = np.diag(gaps.T @ np.maximum(1 - lags / 8, 0) @ gaps) / 60**2
    np.testing.assert_allclose(newey_west_variance(series, 7), expected)


@pytest.mark.validate
def test_the_command_compares_saved_fits(tmp_path, capsys):
    wrong = {"kappa_q": jt.priors.Normal(-1.0, 0.4)}
    small.fit().save(tmp_path / "right.nc")
    jt.sample(small.CIR, small.panel(), key=2, prior=wrong).save(tmp_path / "wrong.nc")
    fits = [str(tmp_path / name) for name in ("wrong.nc", "right.nc")]
    assert main(["compare", *fits, "--out", str(tmp_path / "out")]) == 0
    assert "strong" in capsys.readouterr().out

    import pandas as pd

    table = pd.read_csv(tmp_path / "out" / "models.csv", index_col=0)
    assert list(table.index) == ["right", "wrong"]
    # The two differ only in a prior that is flat across the posterior: Savage and Dickey's ratio.
    kappa_q = small.fit().draws["kappa_q"]
    ratio = np.mean(
        np.exp(((kappa_q - 0.3) / 1.5) ** 2 / 2 - ((kappa_q + 1) / 0.4) ** 2 / 2) * 1.5 / 0.4
    )
    row = table.loc["wrong"]
    assert abs(row.log_bayes_factor - np.log(ratio)) < 4 * row.log_bayes_factor_se
    assert row.probability == pytest.approx(1 / (1 + np.exp(-row.log_bayes_factor)))
    rmse = pd.read_csv(tmp_path / "out" / "fit.csv").rmse
    assert ((rmse > 0.3 * small.TRUTH.noise) & (rmse < 1.2 * small.TRUTH.noise)).all()
    assert "Diebold" in (tmp_path / "out" / "report.html").read_text()


def test_fits_to_different_data_are_refused():
    panel = small.panel()
    for other in (
        jt.Panel(panel.yields + 1e-6, panel.maturities, panel.dt),
        jt.Panel(panel.yields, panel.maturities, 1 / 52),
    ):
        with pytest.raises(jt.InputError, match="different data"):
            jt.compare(
                {"a": small.fit(), "b": dataclasses.replace(small.fit(), panel=other)}, key=0
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    validate_but(
        ["A, one factor", "A, two factors", "Fed curve 1990-2021, two factors"], "A, one factor"
    ),
)
def test_reference_evidence(name):
    case, model, panel = reference_case(name)
    fit = jt.sample(model, panel, key=0)

    result = jt.evidence(fit, key=0)
    assert result.se <= 0.05
    assert agree((result.log_value, result.se), (case["log_evidence"], case["log_evidence_se"]), 3)


@pytest.mark.validate
def test_the_stated_error_matches_the_spread_over_keys():
    results = [jt.evidence(small.fit(), key=key) for key in range(30)]
    ratio = np.std([r.log_value for r in results], ddof=1) / np.mean([r.se for r in results])
    assert abs(ratio - 1) < 3.5 / math.sqrt(2 * 29)


@pytest.mark.validate
@pytest.mark.parametrize("model", [jt.Vasicek(), jt.CIR()], ids=["Vasicek", "CIR"])
def test_the_two_estimators_agree_on_real_yields(model):
    fit = jt.sample(
        model.settled(), jt.read_yields(data_file("tidy/panel_b_liu_wu_1964_2005.csv")), key=0
    )
    default, chib = jt.evidence(fit, key=0), jt.evidence(fit, key=0, method="chib-jeliazkov")
    assert chib.se < 0.3
    assert agree((default.log_value, default.se), (chib.log_value, chib.se), 3)
