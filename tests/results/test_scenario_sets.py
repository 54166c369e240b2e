"""Scenario sets: where they start, their martingale tests, their chunks and their files."""

import functools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxterm as jt
from jaxterm.cli import main
from jaxterm.results.scenarios import chunks, factor_paths
from jaxterm.special.streams import Streams
from tests.fits import given_fit
from tests.marks import slow_but
from tests.models import real_rates

MARKET = pd.Series({0.25: -0.004, 1.0: -0.003, 5.0: 0.004, 10.0: 0.011, 20.0: 0.015})
pytestmark = pytest.mark.filterwarnings("error::jaxterm.ApproximationWarning")


@functools.cache
def fit(name):
    """Each has modest prices of risk. The first factor of CIR has 2 drift / sigma^2 = 0.2."""
    if name == "cir":
        model, state = jt.CIR(2), [0.002, 0.03]
        values = {"kappa": [0.1, 1.0], "theta": [0.01, 0.03], "sigma": [0.1, 0.15]}
        values |= {"kappa_q": [0.07, 0.9]}
    elif name in ("gaussian", "moving"):
        model, state = jt.Gaussian(2), [0.02, 0.03]
        values = {"sigma": [0.009, 0.007], "correlation": 0.7, "kappa_q": [0.1, 0.6]}
        values |= {"drift_q": 0.003, "risk_slope": 0.02, "risk_level": [-0.1, -0.05]}
        moving = {"noise_weight": 0.5, "shock_weight": 0.6, "volatility_decay": 0.7}
        values |= moving if name == "moving" else {}
    elif name == "bounded":
        model, state = jt.Vasicek(lower_bound=0.0), [0.005]
        values = {"kappa": 0.3, "theta": 0.03, "sigma": 0.01, "kappa_q": 0.25}
    else:
        model, state = jt.Affine(1, 2, separable=name == "separable"), [0.03, 0.0]
        values = {"kappa": [0.4, 0.8], "theta": 0.03, "sigma": [0.08, 0.01], "shift": 0.0}
        values |= {"kappa_q": [0.35, 0.75], "theta_q": 0.012 / 0.35}
        values |= (
            {}
            if name == "separable"
            else {"coupling": -0.1, "coupling_q": -0.1, "beta": 5.0, "theta_gaussian": 0.0}
        )
    params = model.params(**values, noise=1e-3)
    return given_fit(model, params, [state] * 3, spread=0.002, draws=25)


@pytest.mark.parametrize("name", ["cir", "gaussian", "moving", "bounded"])
def test_every_path_starts_on_the_given_curve(name):
    paths = fit(name).scenarios(0.25, MARKET.index, curve=MARKET, paths=50)
    np.testing.assert_allclose(paths.yields[:, 0] - MARKET.to_numpy(), 0, atol=1e-10)
    assert paths.extrapolated[1].tolist() == [False] * 4 + [True]
    assert "follows the model beyond 20Y" in repr(paths)
    observed = fit(name).scenarios(0.25, curve="observed", paths=50).yields[:, 0]
    np.testing.assert_allclose(observed - fit(name).panel.yields[-1], 0, atol=1e-10)


@pytest.mark.parametrize("measure", ["pricing", "physical"])
@pytest.mark.parametrize("name", slow_but(["cir", "gaussian", "separable"], "cir", "gaussian"))
def test_yearly_steps_pass_the_martingale_test_to_fifty_years(name, measure):
    paths = fit(name).scenarios(50, dt=1, paths=100_000, measure=measure, curve=MARKET)
    table = paths.martingale()
    assert table.passed.all()
    assert table.price["bond", 10] == pytest.approx(np.exp(-0.11))
    assert (table.se / table.price).max() < 0.05
    weights = paths.discount if measure == "pricing" else paths.deflator
    pairs = weights[:, -1].reshape(-1, 2).mean(1)
    assert table.simulated["bond", 50] == pytest.approx(pairs.mean())
    assert table.se["bond", 50] == pytest.approx(stats.sem(pairs), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "measure"),
    [("cir", "physical"), ("gaussian", "physical"), ("moving", "pricing")]
    + [(name, measure) for name in ("bounded", "coupled") for measure in ("pricing", "physical")],
)
def test_monthly_steps_pass_it_too(name, measure):
    size = (50, 100_000) if name in ("cir", "gaussian", "moving") else (3.04, 2000)
    assert fit(name).scenarios(size[0], paths=size[1], measure=measure).martingale().passed.all()


@pytest.mark.parametrize("name", ["cir", "gaussian"])
def test_a_wrong_drift_fails_the_martingale_test(name, monkeypatch):
    right = factor_paths.joint_steps
    monkeypatch.setattr(factor_paths, "joint_steps", lambda *x: right(*x[:2], "physical"))
    table = fit(name).scenarios(50, dt=1, paths=100_000, measure="pricing").martingale()
    assert not table.passed.groupby("instrument").all().any()


def test_a_deflator_that_rare_paths_carry_is_doubted():
    model = jt.Vasicek()
    params = model.params(kappa=0.3, theta=0.09, sigma=0.005, kappa_q=0.2, noise=1e-3)
    paths = given_fit(model, params, [[0.09]], draws=3).scenarios(50, dt=1)
    with pytest.warns(jt.ApproximationWarning, match="rare paths"):
        assert paths.martingale().se["bond", 50] > 1


def test_moving_volatility_has_no_deflator_and_the_law_of_forecasts():
    paths = fit("moving").scenarios(2, [1, 10], paths=20_000, antithetic=False)
    assert paths.deflator is None
    with pytest.raises(jt.InputError, match='volatility="constant"'):
        paths.martingale()
    others = [fit("moving").forecast(2, [1, 10], noise=False, key=k).draws for k in range(40)]
    for ours, theirs in zip(paths.yields[:, -1].T, np.reshape(others, (-1, 2)).T, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3


def test_square_root_steps_have_the_noncentral_chi_square_law():
    model = jt.CIR()
    params = model.params(kappa=0.2, theta=0.01, sigma=0.15, kappa_q=0.2, noise=1e-3)
    paths = given_fit(model, params, [[0.004]], draws=3).scenarios(0.5, dt=0.5, paths=200_000)
    scale = 0.15**2 * -np.expm1(-0.1) / 0.8
    law = stats.ncx2(4 * 0.002 / 0.15**2, 0.004 * np.exp(-0.1) / scale, scale=scale)
    for member in (0, 1):
        assert stats.kstest(paths.states[member::2, 1, 0], law.cdf).pvalue > 1e-3


def test_streams_are_splitmix_and_their_parts_are_independent():
    # The reference implementation's first number from the seed 1234567.
    first = Streams(np.uint64(1234567)).part(1, 2).uniform()
    assert first == 1 - (6457827717110365317 >> 12) / 2**52
    streams = Streams.of(jax.random.key(0), np.arange(50_000)).rows(3)
    normals = np.concatenate(streams.normals())
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    for values in (normals, normals**2, normals.reshape(-1, 10).T):
        assert np.abs(np.corrcoef(values) - np.eye(len(values))).max() < 4 / np.sqrt(30_000)


@pytest.mark.parametrize("name", ["cir", "gaussian"])
def test_a_path_depends_neither_on_the_chunks_nor_on_the_number_of_paths(name, monkeypatch):
    few = fit(name).scenarios(0.25, paths=41, curve=MARKET).to_frame()
    monkeypatch.setattr(factor_paths, "_MOST_PATHS", 16)
    many = fit(name).scenarios(0.25, paths=100, curve=MARKET).to_frame()
    pd.testing.assert_frame_equal(many.loc[:40], few, rtol=1e-12)


def test_par_yields_price_their_bonds_at_par():
    options = {"paths": 4, "curve": MARKET}
    par = fit("cir").scenarios(0.25, [0, 1.25], quote="par", **options).yields
    due = np.array([0, 0.25, 0.75, 1.25])
    zeros = fit("cir").scenarios(0.25, due, **options).yields
    prices = np.exp(-due * zeros)
    np.testing.assert_allclose(par[..., 1] * (prices @ [0, 0.25, 0.5, 0.5]) + prices[..., 3], 1)
    np.testing.assert_allclose(par[..., 0], zeros[..., 0])


def test_a_real_curve_goes_along_each_path():
    model = real_rates.model()
    sim = real_rates.simulated(model, params := real_rates.params(model))
    held = given_fit(model, params, sim.states, panel=sim.panel, draws=3)
    paths = pickle.loads(pickle.dumps(held.scenarios(0.25, paths=4)))
    np.testing.assert_allclose(paths.further_curves["real"][0, 0], held.real_yields().mean[-1])
    assert paths.to_frame()["real@10Y"][3, 0.25] == paths.further_curves["real"][3, -1, 1]


@pytest.mark.parametrize("write", ["to_csv", "to_parquet"])
def test_files_hold_the_frame_and_a_failed_write_loses_nothing(write, tmp_path, monkeypatch):
    monkeypatch.setattr(factor_paths, "_MOST_PATHS", 16)
    paths, file = fit("cir").scenarios(0.25, paths=41, curve=MARKET), tmp_path / "paths"
    getattr(paths, write)(file)
    exactly = functools.partial(pd.read_csv, float_precision="round_trip")
    stored, before = (exactly if write == "to_csv" else pd.read_parquet)(file), file.read_bytes()
    pd.testing.assert_frame_equal(
        stored.set_index(["path", "time"]), paths.to_frame(), check_exact=True
    )
    np.testing.assert_array_equal(stored.deflator, paths.deflator.ravel())

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(chunks.Chunks, "_new", full_disk)
    with pytest.raises(jt.InputError, match="No space left"):
        getattr(paths, write)(file)
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [before]


def test_the_command_writes_the_compact_form_and_the_tests(tmp_path, capsys):
    model = jt.Vasicek()
    params = model.params(kappa=0.3, theta=0.04, sigma=0.01, kappa_q=0.25, noise=1e-3)
    held = jt.at(model, params, jt.simulate(model, params, [1, 10], 12, 0.25).panel, draws=10)
    held.save(tmp_path / "fit.nc")
    MARKET.rename_axis("years").rename("yield").to_csv(tmp_path / "market.csv")
    command = ["simulate", str(tmp_path / "fit.nc"), "--horizon", "5Y", "--paths", "200"]
    command += ["--curve", str(tmp_path / "market.csv"), "--out", str(tmp_path / "set.parquet")]
    assert main([*command, "--compact"]) == 0
    assert "The martingale test has passed." in capsys.readouterr().out
    paths = held.scenarios(5, paths=200, curve=MARKET)

    rows, loadings, shift = (
        pd.read_parquet(tmp_path / f"set{name}.parquet") for name in ("", "-loadings", "-shift")
    )
    own, shift = loadings.set_index(["maturity", "draw"]).loc[10], shift.set_index(["draw", "time"])
    start, end = (shift["shift"][list(zip(rows.draw, rows.time + x, strict=True))] for x in (0, 10))
    intercept, slope = own.loc[rows.draw].to_numpy().T
    rebuilt = intercept + slope * rows["factor[0]"] + (end.to_numpy() - start.to_numpy()) / 10
    np.testing.assert_allclose(rebuilt, paths.yields[..., 1].ravel(), atol=1e-14)
    percentiles = pd.read_csv(tmp_path / "set-percentiles.csv", index_col=[0, 1])
    assert percentiles["5%"][5, 10] == pytest.approx(np.percentile(paths.yields[:, -1, 1], 5))
    assert (tmp_path / "set-tests.png").read_bytes().startswith(b"\x89PNG")

    (tmp_path / "set.parquet").unlink()
    assert main(command) == 2
    assert main([*command, "--overwrite"]) == 0
    assert not (tmp_path / "set-loadings.parquet").exists()


def test_the_figure_shows_both_tables():
    paths = fit("gaussian").scenarios(50, dt=1, paths=100, measure="pricing")
    *_, longest, test = jt.plot.scenarios(paths, ax=Figure()).axes
    np.testing.assert_allclose(
        longest.lines[0].get_ydata(), 100 * paths.percentiles()["50%"][:, 10]
    )
    np.testing.assert_allclose(test.lines[0].get_ydata(), paths.martingale().z["bond"])
