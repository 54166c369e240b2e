"""How carefully rival modes are weighed and sampled."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import jaxterm as jt
from jaxterm.inference import modes
from jaxterm.inference.basins import are_hopeless, weigh_rivals
from jaxterm.mcmc.annealing import LogMass
from tests import small


def weighed(gaps, spread=0.7):
    """Two modes for each gap, whose annealing has normal work that obeys Crooks's relation."""
    rng, truth = np.random.default_rng(0), np.outer(gaps, [0.0, -1.0])
    runs = np.zeros(truth.shape, int)

    def anneal(pairs, attempt):
        runs[pairs] += 1
        work = np.array([[1], [-1]]) * spread**2 / 2 + spread * rng.normal(
            size=(len(pairs[0]), 2, 4)
        )
        return truth[pairs][:, None, None] + work

    rough = LogMass(truth + 0.3 * rng.normal(size=truth.shape), np.full(truth.shape, 0.3))
    return weigh_rivals(rough, anneal, lambda: False), runs


@pytest.mark.parametrize("gap", [0.0, 1.5, 4.0])
def test_weights_are_as_certain_as_the_draws_of_a_converged_fit(gap):
    first, second = weighed(np.full(100, gap))[0].value.T
    errors = expit(second - first) - expit(-gap)
    # Each of the two masses may add the error of 400 independent draws; 100 fits add a fifth.
    assert np.sqrt(np.mean(np.square(errors))) < 1.2 * np.sqrt(2 * expit(gap) * expit(-gap) / 400)


def test_effort_falls_with_the_lighter_modes_weight():
    equal, light, absent = weighed([0.0, 5.0, 20.0])[1][:, 1]
    assert equal >= 4 > light > absent == 0


def test_a_mode_is_hopeless_only_if_every_estimate_is_far_behind_a_known_mass():
    short_run = np.full((2, 4), 50.0)
    short_runs = np.stack(
        [short_run, short_run + 30 * np.eye(2, 4), short_run * np.nan, *[short_run] * 3]
    )
    others = [(100, 1)] * 3 + [(-np.inf, np.nan), (100, 10), (-np.inf, np.inf)]
    found = are_hopeless(short_runs, LogMass(*np.transpose(others)[..., None]))
    assert found.tolist() == [True] + [False] * 5


class Bumps(jt.priors.Distribution):
    """Two narrow normals for log kappa, too far apart for a chain to cross."""

    log_odds: float = 0.0  # of the second

    def log_density(self, value):
        bumps = jax.scipy.stats.norm.logpdf(jax.numpy.log(value), np.log([[0.3], [0.9]]), 0.03)
        shares = jax.nn.log_softmax(np.array([[0.0], [1.0]]) * self.log_odds, axis=0)
        return jax.nn.logsumexp(bumps + shares, axis=0) - jax.numpy.log(value)

    def draw(self, key, shape):
        """Evenly, so that the search starts in both."""
        centres = jax.random.choice(jax.random.fold_in(key, 1), np.array([0.3, 0.9]), shape)
        return centres * jax.numpy.exp(0.03 * jax.random.normal(key, shape))


@pytest.fixture(scope="module")
def masses():
    """Each bump alone is an ordinary prior, whose evidence importance sampling finds."""
    priors = ({"kappa": jt.priors.LogNormal(np.log(k), 0.03)} for k in (0.3, 0.9))
    fits = (jt.sample(small.CIR, small.panel(), key=1, prior=prior) for prior in priors)
    return [jt.evidence(fit, key=0) for fit in fits]


@pytest.mark.slow
@pytest.mark.parametrize("log_odds", [0.0, pytest.param(-3.0, marks=pytest.mark.validate)])
def test_modes_are_weighted_by_their_mass(masses, log_odds):
    fit = jt.sample(small.CIR, small.panel(), key=0, prior={"kappa": Bumps(log_odds)})
    assert fit.converged
    expected = expit(masses[1].log_value + log_odds - masses[0].log_value)
    assert (0.01 < expected < 0.07) if log_odds else (0.1 < expected < 0.9)
    errors = [mass.se for mass in masses] + [mode.log_mass_se for mode in fit.modes[:2]]
    variance = expected * (1 - expected)
    error = np.hypot(variance * np.linalg.norm(errors), np.sqrt(variance / 4000))
    second = np.log(fit.draws["kappa"][fit.draws["kappa"] > 0.5])
    assert abs(len(second) / 4000 - expected) < 4 * error
    assert abs(second.std() / 0.03 - 1) < 4 / np.sqrt(len(second))
    if not log_odds:
        whole = jt.evidence(fit, key=1)
        total = np.logaddexp(*(mass.log_value for mass in masses)) - np.log(2)
        assert abs(whole.log_value - total) < 4 * np.linalg.norm([whole.se, *errors[:2]])


@pytest.mark.slow
def test_a_hopeless_mode_is_listed_with_its_mass_but_not_tuned(masses, monkeypatch):
    tunings, tuning = [], modes.tuning
    monkeypatch.setattr(modes, "tuning", lambda chains: tunings.append(1) or tuning(chains))
    fit = jt.sample(small.CIR, small.panel(), key=0, prior={"kappa": Bumps(-40.0)})
    best, other = fit.modes[:2]
    assert (len(tunings), other.weight) == (1, 0.0)
    gap = masses[1].log_value - 40 - masses[0].log_value
    error = np.linalg.norm([best.log_mass_se, other.log_mass_se, masses[0].se, masses[1].se])
    assert abs(other.log_mass - best.log_mass - gap) < 4.5 * error


@pytest.mark.validate
def test_many_chains_take_their_modes_together(monkeypatch):
    widths, burnt_in = [], modes._Job._burnt_in
    monkeypatch.setattr(modes, "_GPU_CHAINS", 4)
    monkeypatch.setattr(
        modes._Job, "_burnt_in", lambda *x: widths.append(len(x[1][0])) or burnt_in(*x)
    )
    fit = jt.sample(small.CIR, small.panel(), key=0, prior={"kappa": Bumps()})
    monkeypatch.undo()
    assert widths == [2] and fit.converged
    in_turn = jt.sample(small.CIR, small.panel(), key=1, prior={"kappa": Bumps()})
    for ours, theirs in zip(
        *(sorted(x.modes, key=lambda m: m.params["kappa"]) for x in (fit, in_turn)), strict=True
    ):
        error = np.hypot(ours.log_mass_se, theirs.log_mass_se)
        assert abs(ours.log_mass - theirs.log_mass) < 4.5 * error


@pytest.mark.slow
def test_a_batch_weighs_each_fits_modes_as_sample_does():
    """Among these panels the second bump has anything from no weight to nearly all."""
    design = jt.studies.Design(small.CIR, small.TRUTH, small.MATURITIES, small.DATES, 1 / 12)
    prior, fits = {"kappa": Bumps(-1.0)}, []

    def alone(key, panel):
        fits.append(jt.sample(small.CIR, panel, key=key, prior=prior, draws=250))
        return {"kappa": fits[-1].draws["kappa"].mean((0, 1))}

    methods = {
        "batch": jt.studies.Sampler(prior=prior, starts=32),
        "alone": jt.studies.Function(alone),
    }
    result = jt.study(design, methods, key=0, replications=10)
    means = result.estimates.query("quantity == 'kappa[0]'").groupby("estimator").estimate
    assert sum(0.1 < fit.modes[0].weight < 0.9 for fit in fits) > 1
    # Both have the same random numbers, so only rounding parts them.
    np.testing.assert_allclose(means.get_group("batch"), means.get_group("alone"), atol=0.01)
    verdicts = result.runs.query("estimator == 'batch'").status == "ok"
    assert verdicts.tolist() == [fit.converged for fit in fits]
