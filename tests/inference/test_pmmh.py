import jax
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.filters.methods import Particle
from jaxterm.mcmc.particle_marginal import run_on_normals
from jaxterm.models.observations import Observations
from tests.filters.cases import case, over_keys
from tests.reference import reference_case


@pytest.mark.validate
def test_close_random_numbers_give_close_estimates_through_resampling():
    _, model, params, panel, truth = case(2)
    method, data = Particle(50, threshold=0.9, ordered=True), Observations.of(panel)

    def pair(key):
        first, fresh = jax.random.normal(key, (2, data.dates, 2, 51))
        both = jax.numpy.stack([first, 0.99 * first + np.sqrt(1 - 0.99**2) * fresh])
        runs = jax.vmap(lambda x: run_on_normals(key, method, model, params, data, x))(both)
        return runs.value, runs.resampled.sum(1)

    values, resamplings = over_keys(pair, 400)
    ratios = np.exp(values[:, 1] - truth.loglik)
    assert resamplings.min() > 0
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20
    assert np.corrcoef(values.T)[0, 1] > 0.6


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::jaxterm.ConvergenceWarning")
def test_the_posterior_and_evidence_on_real_yields_are_right_with_four_particles():
    record, model, panel = reference_case("A, one factor")
    fit = jt.sample(model, panel, key=0, method="pmmh", particles=4, draws=500, thin=1)
    summary = fit.summary()
    for name, expected in record["posterior"].items():
        row = summary.loc[name if name == "noise" else f"{name}[0]"]
        mean, sd = (np.ravel(expected[column])[0] for column in ("mean", "sd"))
        ess = row.iloc[5]
        assert ess > 200
        # The reference has a Monte Carlo error of its own, taken as that of 1,000 draws.
        assert abs(row["mean"] - mean) < 4 * sd * np.sqrt(1 / ess + 1 / 1000), name
        assert row["sd"] == pytest.approx(sd, rel=4 * np.sqrt(0.5 / ess + 0.5 / 1000)), name
    (mode,) = fit.modes
    assert abs(mode.log_mass - record["log_evidence"]) < 4 * mode.log_mass_se < 0.5
    curves = model.yields(
        model.params(**record["params"]), fit.states.mean((0, 1)), panel.maturities
    )
    assert np.std(panel.yields - curves) == pytest.approx(record["params"]["noise"], rel=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"correlation": 1.0}, "correlation is 1.0"),
        ({"particles": 0}, "particles must be"),
        ({"proposal": "best"}, "'lookahead'"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(jt.InputError, match=words):
        jt.sample(case(1).model, case(1).panel, key=0, method="pmmh", **options)
