"""How carefully rival modes are weighed and sampled."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import jaxterm as jt
from jaxterm.inference import modes
from jaxterm.inference.basins import Basin, is_hopeless, weigh_rivals
from jaxterm.mcmc.annealing import LogMass
from tests import small


def weighed(gap, seed, spread=0.7):
    """Two modes, whose annealing has normal work that obeys Crooks's relation."""
    rng = np.random.default_rng(seed)

    def anneal(truth, _):
        return truth + np.array([[1], [-1]]) * spread**2 / 2 + spread * rng.normal(size=(2, 4))

    basins = [Basin(truth, 0.0, LogMass(truth + 0.3 * rng.normal(), 0.3)) for truth in (0.0, -gap)]
    weigh_rivals(basins, anneal, lambda: False)
    return basins


@pytest.mark.parametrize("gap", [0.0, 1.5, 4.0])
def test_weights_are_as_certain_as_the_draws_of_a_converged_fit(gap):
    found = [weighed(gap, seed) for seed in range(100)]
    errors = [expit(b.mass.value - a.mass.value) - expit(-gap) for a, b in found]
    # Each of the two masses may add the error of 400 independent draws; 100 seeds add a fifth.
    assert np.sqrt(np.mean(np.square(errors))) < 1.2 * np.sqrt(2 * expit(gap) * expit(-gap) / 400)


def test_effort_falls_with_the_lighter_modes_weight():
    equal, light, absent = (len(weighed(gap, 0)[1].careful_runs) for gap in (0.0, 5.0, 20.0))
    assert equal >= 4 > light > absent == 0


def test_a_mode_is_hopeless_only_if_every_estimate_is_far_behind_a_known_mass():
    best, glance = Basin(None, 0.0, LogMass(100.0, 1.0)), np.full((2, 4), 50.0)
    assert is_hopeless(glance, [best])
    assert not is_hopeless(glance + 30 * np.eye(2, 4), [best])
    assert not is_hopeless(glance * np.nan, [best])
    for mass in (None, LogMass(100.0, 10.0), LogMass(-np.inf, np.inf)):
        assert not is_hopeless(glance, [Basin(None, 0.0, mass)])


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
    tunings, adapt = [], modes.adapt
    monkeypatch.setattr(modes, "adapt", lambda *given: tunings.append(1) or adapt(*given))
    fit = jt.sample(small.CIR, small.panel(), key=0, prior={"kappa": Bumps(-40.0)})
    best, other = fit.modes[:2]
    assert (len(tunings), other.weight) == (1, 0.0)
    gap = masses[1].log_value - 40 - masses[0].log_value
    error = np.linalg.norm([best.log_mass_se, other.log_mass_se, masses[0].se, masses[1].se])
    assert abs(other.log_mass - best.log_mass - gap) < 4.5 * error


@pytest.mark.validate
def test_many_chains_take_their_modes_together(monkeypatch):
    widths, together = [], modes.run_together
    monkeypatch.setattr(modes, "_GPU_CHAINS", 4)
    monkeypatch.setattr(modes, "run_together", lambda x, n: widths.append(n) or together(x, n))
    fit = jt.sample(small.CIR, small.panel(), key=0, prior={"kappa": Bumps()})
    monkeypatch.undo()
    assert widths == [2, 2] and fit.converged
    in_turn = jt.sample(small.CIR, small.panel(), key=1, prior={"kappa": Bumps()})
    for ours, theirs in zip(
        *(sorted(x.modes, key=lambda m: m.params["kappa"]) for x in (fit, in_turn)), strict=True
    ):
        error = np.hypot(ours.log_mass_se, theirs.log_mass_se)
        assert abs(ours.log_mass - theirs.log_mass) < 4.5 * error
