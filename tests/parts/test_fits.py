"""Fits with a user's own part, against a likelihood that shares no code with the library."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import jaxterm as jt
from tests.parts import manual
from tests.parts.manual import DT, MATURITIES, VALUES

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxterm.IdentificationWarning")]

DATES = 60
SERIES = {"stress": np.sin(np.arange(DATES) / 3)}
# The model, its further parameters, its series, and what its yields measure.
CASES = {
    "par": (jt.Vasicek(observable=manual.Par()), {}, {}, manual.par_yields),
    "jumps": (manual.Jumps(), {"jump": 0.025}, {}, manual.zero_yields),
    "stress": (
        jt.Vasicek(measurement=manual.Stressed()),
        {"effect": 0.6},
        SERIES,
        manual.zero_yields,
    ),
}
PRIOR_SD = 0.5


@functools.cache
def fitted(name):
    model, extra, series, _ = CASES[name]
    truth = VALUES | extra
    sim = jt.simulate(model, model.params(**truth), MATURITIES, DATES, DT, key=0, series=series)
    prior = {name: jt.priors.LogNormal(np.log(x), PRIOR_SD) for name, x in truth.items()}
    return truth, sim, jt.sample(model, sim.panel, key=0, prior=prior)


@pytest.mark.parametrize("name", CASES)
def test_the_posterior_is_that_of_an_independent_likelihood(name):
    truth, sim, fit = fitted(name)
    assert fit.converged and not fit.check().failed.any()
    logs = np.log([fit.draws[x].ravel() for x in truth]).T
    proposal = stats.multivariate_t(logs.mean(0), 1.2 * np.cov(logs.T), df=8, seed=0)
    points, grid = (
        proposal.rvs(2000),
        np.arange(sim.states.min() - 0.012, sim.states.max() + 0.012, 4e-4),
    )
    values = [dict(zip(truth, x, strict=True)) for x in np.exp(points)]
    log_weights = np.array([manual.loglik(x, sim.panel, grid, CASES[name][3]) for x in values])
    log_weights += stats.norm.logpdf(points, np.log([*truth.values()]), PRIOR_SD).sum(1)
    weights = softmax(log_weights - proposal.logpdf(points))
    mean, size = weights @ points, 1 / np.sum(weights**2)
    sd = np.sqrt(weights @ (points - mean) ** 2)
    error = np.sqrt(1 / size + 1 / fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None))
    gaps = np.r_[(logs.mean(0) - mean) / sd, np.log(logs.std(0) / sd)]
    print(f"{name}: the largest gap is {np.abs(gaps).max() / error:.1f} errors of {error:.3f} sd")
    assert size > 400 and np.abs(gaps).max() < 4 * error


@pytest.mark.parametrize("name", CASES)
def test_a_fit_is_saved_updated_and_reported(name, tmp_path):
    model, (_, sim, fit) = CASES[name][0], fitted(name)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(jt.InputError, match="not part of jaxterm"):
        jt.load(tmp_path)
    with pytest.raises(jt.InputError, match="pass the same one"):
        jt.load(tmp_path, model=jt.Vasicek())
    np.testing.assert_array_equal(jt.load(tmp_path, model=model).states, fit.states)
    fit.report(tmp_path / "report.html")
    assert ("no closed form" in (tmp_path / "report.html").read_text()) == (name == "jumps")
    yields = np.r_[sim.panel.yields, sim.panel.yields[-1:]]
    series = {name: np.append(x, x[-1]) for name, x in sim.panel.series.items()}
    later = fit.update(jt.Panel(yields, MATURITIES, DT, series=series), key=1)
    assert later.converged and later.states.shape[2] == DATES + 1


def test_qml_recovers_the_truth_from_par_yields_and_misses_it_if_they_pass_for_zero_yields():
    model, values = CASES["par"][0], VALUES | {"drift_q": 0.04, "noise": 2e-4}
    panel = jt.simulate(model, model.params(**values), MATURITIES, 240, DT, key=0).panel

    def largest_error(estimate):
        assert estimate.converged
        found, se = estimate.params.values, estimate.se.values
        return max(abs(found[name] - x).item() / se[name].item() for name, x in values.items())

    errors = [largest_error(jt.qml(one, panel)) for one in (model, jt.Vasicek().settled())]
    print(f"The largest errors are {errors[0]:.1f} and {errors[1]:.1f} standard errors")
    assert errors[0] < 4 < errors[1]


def cir_bond_prices(values, rates, times):
    """The formula of Cox, Ingersoll and Ross (1985)."""
    speed, variance = values["kappa_q"], values["sigma"] ** 2
    gamma = np.sqrt(speed**2 + 2 * variance)
    below = (gamma + speed) * np.expm1(gamma * times) + 2 * gamma
    power = 2 * values["kappa"] * values["theta"] / variance
    constant = (2 * gamma * np.exp((gamma + speed) * times / 2) / below) ** power
    return constant * np.exp(-np.outer(rates, 2 * np.expm1(gamma * times) / below))


def test_square_root_factors_take_the_observables_tangent_too():
    model = jt.CIR(observable=manual.Par())
    values = {"kappa": 0.6, "theta": 0.08, "sigma": 0.08, "kappa_q": 0.4, "noise": 5e-4}
    params = model.params(**values)
    panel = jt.simulate(model, params, MATURITIES, DATES, DT, key=0).panel
    grid, shape = np.arange(1e-4, 0.2, 1e-4), 2 * 0.6 * 0.08 / 0.08**2
    scale = 0.08**2 * -np.expm1(-0.6 * DT) / (4 * 0.6)
    steps = stats.ncx2.pdf(grid[:, None], 2 * shape, grid * np.exp(-0.6 * DT) / scale, scale=scale)
    first, curves = (
        stats.gamma.pdf(grid, shape, scale=0.08 / shape),
        manual.par_yields(values, grid, prices=cir_bond_prices),
    )
    exact = manual.by_grid(1e-4 * first, 1e-4 * steps, curves, panel.yields, 5e-4)
    found = jt.likelihood(model, params, panel, key=0)
    assert abs(found.value - exact) < 4 * found.error < 0.5

    fit = jt.sample(model, panel, key=0)
    assert fit.converged and fit.thin == 1
    estimate, table = jt.qml(model, panel), fit.summary()
    for name, value in values.items():
        row = table.loc[name if name == "noise" else f"{name}[0]"]
        assert abs(row["mean"] - value) < 4 * row["sd"]
        assert abs(estimate.params.values[name] - value) < 4 * estimate.se.values[name]


class OnFirst(jt.Observable):
    def mean(self, process, params, factors, maturities):
        return super().mean(process, params, factors, maturities) + 0.1 * factors[0]


class OnFirstDeclared(OnFirst):
    treats_factors_alike = False


class FalselyLinear(manual.Par):
    is_linear = True


def test_estimators_refuse_a_false_declaration():
    panel = jt.Panel(0.03 + 0.01 * jax.random.uniform(jax.random.key(0), (8, 3)), MATURITIES, DT)
    with pytest.raises(jt.InputError, match="treats_factors_alike = False"):
        jt.qml(jt.Vasicek(2, observable=OnFirst()), panel)
    with pytest.raises(jt.InputError, match="declares is_linear"):
        jt.sample(jt.Vasicek(observable=FalselyLinear()), panel, key=0)
    for observable, labellings in ((OnFirstDeclared(), 1), (manual.Par(), 2)):
        target = jt.mcmc.target.concrete_target(jt.Vasicek(2, observable=observable), panel)
        assert target.space.labellings == labellings
