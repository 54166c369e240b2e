"""An updated fit against a fresh one."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy.special import softmax

import jaxterm as jt
from jaxterm import cli
from jaxterm.data.windows import padded, window
from jaxterm.estimators import update
from jaxterm.estimators.changes import changes
from jaxterm.estimators.fit import Conditional
from jaxterm.inference.reweighting import aligned, reweigh_paths
from tests import small
from tests.fits import cir_fit, given_fit
from tests.shared_data import data_file
from tests.small import assert_same_fit

MONTHS = (np.datetime64("2001-02") + np.arange(140)).astype("M8[D]") - 1


@functools.cache
def longer():
    """The small panel with dates, and 20 more months from the same model."""
    first = jt.simulate(small.CIR, small.TRUTH, small.MATURITIES, small.DATES, 1 / 12, key=0)
    state, rng, rows = float(first.states[-1, 0]), np.random.default_rng(0), []
    scale = 0.08**2 * -np.expm1(-0.6 / 12) / (4 * 0.6)
    for _ in range(20):
        state = scale * rng.noncentral_chisquare(
            4 * 0.6 * 0.05 / 0.08**2, state * np.exp(-0.05) / scale
        )
        rows.append([state])
    more = small.CIR.yields(small.TRUTH, rows, small.MATURITIES) + 1.5e-3 * rng.normal(size=(20, 3))
    return jt.Panel(np.r_[first.panel.yields, more], small.MATURITIES, 1 / 12, MONTHS)


def changed(panel, rows, by):
    yields = np.array(panel.yields)
    yields[rows] += by
    return jt.Panel(yields, panel.maturities, panel.dt, panel.dates, units="decimal")


def dated_fit(model=small.CIR):
    return dataclasses.replace(small.fit(model), panel=window(longer(), 0, small.DATES))


def searched(fit):
    return "Searching for modes" in fit.seconds


@functools.cache
def revised_fit():
    """Every residual has shrunk by 6%."""
    revised = changed(small.panel(), slice(None), -0.06 * small.fit().residuals().mean)
    with pytest.warns(jt.DataWarning, match="360 earlier values have been revised"):
        return small.fit().update(revised, key=3)


@pytest.mark.slow
def test_weights_carry_the_draws_to_a_revised_history():
    old, updated = small.fit(), revised_fit()
    assert updated.converged and not searched(updated)
    before, after = old.draws["noise"], updated.draws["noise"]
    assert np.isin(after, before).any()
    # The noise shrinks with the residuals, by 1.3 sd. Each fit has 400 effective draws or more.
    assert abs(after.mean() - 0.94 * before.mean()) < 4.5 * np.sqrt(2 / 400) * before.std()
    assert old.panel is small.panel()
    # Few old draws may be left, so the weights are checked by themselves too.
    targets = aligned(*(jt.Target(small.CIR, fit.panel) for fit in (old, updated)))
    weighted = reweigh_paths(np.zeros(2, np.uint32), *targets, old.params, old.states)
    weights = softmax(weighted.log_weights)
    effective = old.summary().loc["noise", ["ess_bulk", "ess_tail"]].min()
    error = before.std() * np.sqrt((np.sum(weights**2) * before.size + 1) / effective)
    assert abs(np.sum(weights * before) - 0.94 * before.mean()) < 4.5 * error < 0.06 * before.mean()


@pytest.mark.slow
def test_a_revised_history_gives_the_fresh_posterior():
    assert_same_fit(revised_fit(), jt.sample(small.CIR, revised_fit().panel, key=2))


@pytest.mark.slow
def test_a_surprise_leads_to_a_whole_search():
    revised = changed(small.panel(), (slice(0, None, 2), 1), 0.01)
    with pytest.warns(jt.DataWarning, match="by up to 100 bp"):
        updated = small.fit().update(revised, key=3)
    assert searched(updated)
    assert (updated.states == jt.sample(small.CIR, revised, key=3).states).all()


@pytest.mark.parametrize("tails", ["normal", "student"])
@pytest.mark.parametrize("errors", ["independent", "persistent"])
def test_the_old_density_sees_nothing_of_the_new_dates(errors, tails):
    model = jt.CIR(errors=errors, tails=tails)
    old, new = (jt.Target(model, window(longer(), 0, dates)) for dates in (120, 122))

    @jax.jit
    def density(target):
        params = target.space.constrain(np.zeros(target.space.size))
        level = 0.04 + 0.01 * np.sin(np.arange(target.data.dates))[None]
        return model.measure(params, target.data).log_density(level)

    assert density(aligned(old, new)[0]) == pytest.approx(float(density(old)), rel=1e-9)


def test_the_same_panel_gives_the_same_fit():
    assert small.fit().update(changed(small.panel(), slice(None), 1e-14), key=0) is small.fit()


def test_blank_dates_repeat_the_last_step():
    whole = padded(small.panel(), 132)
    assert np.isnan(whole.yields[120:]).all() and whole.dt == small.panel().dt
    uneven = jt.Panel(np.full((3, 1), 0.03), [1], [0.1, 0.2])
    assert padded(uneven, 5).dt.tolist() == [0.1, 0.2, 0.2, 0.2]


def test_a_later_start_is_found_with_or_without_dates():
    undated = jt.Panel(longer().yields, small.MATURITIES, 1 / 12)
    for panel in (longer(), undated):
        assert changes(small.CIR, window(panel, 0, 50), window(panel, 3, 55)) == (3, 5, "")
    assert changes(small.CIR, window(longer(), 3, 50), longer()).dropped is None


def test_what_cannot_be_updated_names_the_remedy():
    fit = cir_fit()
    yields, years = np.r_[fit.panel.yields, fit.panel.yields], fit.panel.maturities
    cases = {
        "maturities 3M,1Y,5Y,10Y, but this panel has 3M,1Y,5Y": jt.Panel(
            yields[:, :3], years[:3], 1 / 12
        ),
        "same frequency": jt.Panel(yields, years, 1 / 52),
        "ends before": window(fit.panel, 0, 2),
        "hardly overlaps": jt.Panel(yields, years, 1 / 12, np.datetime64("2021-01") + np.arange(6)),
        "must be a jt.Panel": yields,
    }
    for message, panel in cases.items():
        with pytest.raises(jt.InputError, match=message):
            fit.update(panel, key=0)
    with pytest.raises(jt.InputError, match="keeps the fit's model"):
        fit.update(fit.panel, key=0, model=jt.Vasicek())
    with pytest.raises(jt.InputError, match="Only a posterior"):
        cir_fit(cls=Conditional).update(fit.panel, key=0)


def write_file(path, panel):
    rows = (
        f"{day},{','.join(map(repr, row))}"
        for day, row in zip(panel.dates, (100 * panel.yields).tolist(), strict=True)
    )
    path.write_text("\n".join(["date,6M,2Y,7Y", *rows]))
    return str(path)


def test_the_command_never_touches_the_old_fit(tmp_path, capsys):
    panel = window(longer(), 0, 3)
    given_fit(small.CIR, small.TRUTH, [[0.04]] * 3, panel=panel, spread=0.1).save(
        tmp_path / "fit.nc"
    )
    before = (tmp_path / "fit.nc").read_bytes()
    command = ["update", str(tmp_path), write_file(tmp_path / "y.csv", panel), "--quiet"]
    assert cli.main(command) == 0
    assert "up to date" in capsys.readouterr().out
    write_file(tmp_path / "y.csv", window(longer(), 0, 121))
    assert cli.main([*command, "--out", str(tmp_path)]) == 2
    assert cli.main([*command, "--maturities", "6M,2Y"]) == 2
    assert sorted(x.name for x in tmp_path.iterdir()) == ["fit.nc", "y.csv"]
    assert (tmp_path / "fit.nc").read_bytes() == before


@pytest.mark.slow
def test_the_command_writes_the_update_beside_the_old_fit(tmp_path):
    dated_fit().save(tmp_path / "fit.nc")
    file = write_file(tmp_path / "y.csv", window(longer(), 0, 121))
    assert cli.main(["update", str(tmp_path), file, "--quiet"]) == 0
    updated = jt.load(tmp_path / str(MONTHS[120]))
    assert updated.states.shape == (4, 1000, 121, 1) and not searched(updated)
    assert jt.load(tmp_path).states.shape == (4, 1000, 120, 1)
    write_file(tmp_path / "y.csv", window(longer(), 0, 122))
    assert cli.main(["update", str(tmp_path / str(MONTHS[120])), file, "--quiet"]) == 0
    assert len(jt.load(tmp_path / str(MONTHS[121])).panel.yields) == 122


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        small.CIR,
        pytest.param(jt.Vasicek(), marks=pytest.mark.validate),
        pytest.param(jt.Vasicek(errors="persistent"), marks=pytest.mark.validate),
        pytest.param(jt.CIR(errors="persistent"), marks=pytest.mark.validate),
    ],
    ids=["cir", "vasicek", "vasicek-persistent", "cir-persistent"],
)
def test_monthly_updates_compile_once_and_agree_with_a_fresh_fit(model):
    # With the programs of earlier tests still held, an update may drop them all to make room.
    jax.clear_caches()
    fit, compiles, months = dated_fit(model), [], []

    def listener(event, seconds, **_):
        compiles.extend([seconds] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    for dates in range(121, 132):
        compiles.clear()
        fit = fit.update(window(longer(), 0, dates), key=0)
        months.append(bool(compiles) or searched(fit))
    jax.monitoring.unregister_event_duration_listener(listener)
    # The first update compiles, and so does the one that outgrows 128 dates.
    assert set(np.flatnonzero(months)) <= {0, 129 - 121}
    fresh = jt.sample(model, fit.panel, key=2)
    assert_same_fit(fit, fresh)
    ours, theirs = fit.modes[0], fresh.modes[0]
    assert (
        abs(ours.log_mass - theirs.log_mass)
        < 4.5 * np.hypot(ours.log_mass_se, theirs.log_mass_se) + 0.2
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [small.CIR, pytest.param(jt.Vasicek(), marks=pytest.mark.validate)],
    ids=["cir", "vasicek"],
)
def test_a_rolling_window_agrees_with_a_fresh_fit(model):
    panel = window(longer(), 3, 123)
    updated = dated_fit(model).update(panel, key=0)
    assert not searched(updated)
    assert_same_fit(updated, jt.sample(model, panel, key=2))


@pytest.mark.slow
def test_a_close_rival_mode_leads_to_a_whole_search(monkeypatch):
    fit, panel = dated_fit(), window(longer(), 0, 121)
    best = fit.modes[0]

    def with_rival(nats):
        rival = best._replace(weight=0.0, log_mass=best.log_mass - nats)
        return dataclasses.replace(fit, modes=(best, rival))

    modes = with_rival(50).update(panel, key=0).modes
    assert modes[0].log_mass - modes[1].log_mass == pytest.approx(50)
    monkeypatch.setitem(update.METHODS, "transport", lambda *_: pytest.fail("searched"))
    with pytest.raises(pytest.fail.Exception, match="searched"):
        with_rival(5).update(panel, key=0)


@pytest.mark.validate
@pytest.mark.parametrize("model", [jt.CIR(2), jt.Gaussian(3)], ids=["cir", "gaussian"])
def test_the_twelve_updates_of_2008_agree_with_a_fresh_fit(model):
    options = {"maturities": [0.25, 0.5, 1, 2, 3, 5, 7, 10], "start": "1990", "quote": "zero"}
    panel = jt.read_yields(data_file("tidy/us_liu_wu_zero_monthly.csv"), end="2008", **options)
    fit = jt.sample(model := model.settled(), window(panel, 0, 216), key=0)
    for dates in range(217, 229):
        fit = fit.update(window(panel, 0, dates), key=0)
    assert_same_fit(fit, jt.sample(model, panel, key=1))


@pytest.mark.slow
def test_a_batch_of_updates_gives_what_each_gives_alone(monkeypatch):
    fit, keys = dated_fit(jt.Vasicek(**small.SIMPLEST)), jax.random.split(jax.random.key(0), 3)
    panels = [window(longer(), first, 121 + first) for first in range(3)]
    alone = [fit.update(panel, key=key) for panel, key in zip(panels, keys, strict=True)]
    monkeypatch.setattr(update, "most_targets", lambda _: 4)
    # A later panel that is refused ends the batch, and spoils nothing before it.
    given = [*panels, window(longer(), 0, 50)], [*keys, keys[0]]
    together = list(update.Updater(fit, 32, False).updates(*given))
    assert not any(map(update.has_new_draws, together))
    for one, other in zip(alone, together, strict=True):
        np.testing.assert_array_equal(one.states, other.states)
        np.testing.assert_array_equal(one.draws["kappa"], other.draws["kappa"])
    assert_same_fit(together[-1], jt.sample(fit.model, panels[-1], key=2))
