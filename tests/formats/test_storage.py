import dataclasses
import json
import os
import shutil
import sys
import warnings
from collections.abc import Callable

import equinox as eqx
import h5py
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxterm as jt
from jaxterm import priors
from jaxterm.models.families.correlation import PartialCorrelations
from jaxterm.storage.atomic import atomic_write, write_csv
from jaxterm.storage.schema import built_in_classes, from_recipe, to_recipe
from tests.fits import STORED, cir_fit, given_fit
from tests.mishaps import files_of_at_most

EXAMPLES = {
    "CIR": jt.CIR(2, shift="free", drift_q="free", feller=True, fixed={"kappa_q": [0.1, None]}),
    "Vasicek": jt.Vasicek(2, correlated=True, noise=["a", None, None, "b"]),
    "Affine": jt.Affine.a1_3(transition="euler"),
    "Gaussian": jt.Gaussian(2, macro=["gdp"], surveys=[jt.Survey("bill", "3M", span="10Y")]),
    "Survey": jt.Survey("bill", "3M", "1Y"),
    "Observed": jt.Observed(jt.CIR(), conditional=True),
    "Normal": priors.Normal([0.0, 1.0], 2.0, low=-1),
    "LogNormal": priors.LogNormal(0.1, 1 / 3),
    "Gamma": priors.Gamma(2, 4),
    "InverseGamma": priors.InverseGamma(2, 1e-6),
    "TruncatedInverseGamma": priors.TruncatedInverseGamma(1, 1e-4, 1e-3),
    "Uniform": priors.Uniform(0, 1),
    "Flat": priors.Flat(),
    "LogFlat": priors.LogFlat(),
    "OnSquare": priors.OnSquare(priors.Gamma(1, 2)),
    "Shrinkage": priors.Shrinkage(0.99, 0.1),
    "EigenvaluePenalty": priors.EigenvaluePenalty(0.99, 0.1),
    "Feller": priors.Feller(),
    "Rank": priors.Rank([1, 5]),
    "SchotmanVanDijk": priors.SchotmanVanDijk(0.1),
    "PartialCorrelations": PartialCorrelations(3),
}
EXAMPLES |= {name: x.settled() for name, x in EXAMPLES.items() if isinstance(x, jt.DiffusionModel)}


class CIR(jt.CIR):
    """A user's class, which happens to have a built-in one's name and to hold a function."""

    link: Callable = eqx.field(static=True)

    def __init__(self, factors):
        super().__init__(factors)
        self.link = np.tanh


class OwnPrior(priors.Gamma):
    pass


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.fixture
def path(tmp_path):
    return shutil.copy(STORED, tmp_path / "fit.nc")


def edit(path, name, old, new):
    with h5py.File(path, "r+") as file:
        assert old in file.attrs[name]
        file.attrs[name] = file.attrs[name].replace(old, new)
        file.attrs.pop("checksum", None)
    # What is left is a file as releases without that checksum wrote it.
    path.write_bytes(path.read_bytes().partition(b"\njaxterm sha256 ")[0])


def test_a_file_of_the_first_format_still_opens():
    fit = jt.load(STORED)
    assert (
        fit.model
        == jt.CIR(2, shift=-0.01, noise=[0, 0, 1, 1], fixed={"kappa_q": [0.0, None]}).settled()
    )
    assert_same(fit.prior["kappa"], priors.Gamma(2, [4, 1]))
    assert_same(fit.prior["noise"], priors.OnSquare(priors.InverseGamma(2, 1e-6)))
    assert list(fit.draws) == ["kappa", "sigma", "theta", "kappa_q", "noise"]
    assert fit.draws["kappa"][3, 19].tolist() == [0.0942437202760783, 1.3304982083534573]
    assert fit.states.sum() == pytest.approx(19.783655192379893, rel=1e-13)
    assert str(fit.panel.dates[3]) == "2020-05-31"
    assert (12 * fit.panel.dt).tolist() == [1, 1, 2, 1]
    assert np.isnan(fit.panel.yields[1, 2])
    assert fit.key == jax.random.key(7)
    assert (fit.thin, fit.versions["jaxterm"], fit.modes[0].log_mass) == (2, "0.1.0", 81.5)
    assert fit.sampler_problems == ("These draws are made up.",)


def test_every_class_as_the_first_format_stored_it_is_rebuilt():
    lines = STORED.with_name("recipes_format_1.jsonl").read_text().splitlines()
    assert len(lines) == 19
    for name, recipe in map(json.loads, lines):
        assert_same(from_recipe(recipe), EXAMPLES[name])


def test_every_built_in_class_makes_the_round_trip():
    assert built_in_classes().keys() == EXAMPLES.keys()
    for example in EXAMPLES.values():
        assert_same(
            from_recipe(json.loads(json.dumps(to_recipe(example), allow_nan=False))), example
        )


@pytest.mark.parametrize("dates", [None, ["1492-10-12", "1970-01-01", "2500-01-01"]])
def test_every_field_makes_the_round_trip(tmp_path, dates):
    fit = dataclasses.replace(
        cir_fit(spread=0.1, draws=20, cls=jt.Fit),
        # Earlier releases stored dates that contradict the step.
        panel=jt.Panel._trusted([[0.9, np.nan], [0.8, 0.7], [0, 0]], [0, 2], 0.5, dates),
        prior={"sigma": EXAMPLES["OnSquare"], "joint": [EXAMPLES["Rank"], EXAMPLES["Feller"]]},
        key=jax.random.key(2**40, impl="rbg"),
        modes=jt.load(STORED).modes,
        stats={"flag": np.ones((4, 20), bool), "moves": np.ones((4, 20, 3), int)},
        seconds={"Warming up": 0.1},
        sampler_problems=("κ is stuck",),
        versions={"jaxterm": "0.0.1"},
    )
    fit.save(tmp_path / "new" / "fit.nc")
    loaded = jt.load(tmp_path / "new")
    assert loaded.key == fit.key
    assert list(loaded.draws) == list(fit.draws)
    assert loaded.stats["flag"].dtype == bool
    for name in {field.name for field in dataclasses.fields(fit)} - {"key"}:
        assert_same(getattr(loaded, name), getattr(fit, name))


@pytest.mark.parametrize("name", ["CIR", "Vasicek", "Affine", "Observed"])
def test_fits_of_every_model_load_with_their_parameters(tmp_path, name):
    model = EXAMPLES[name]
    values = {p.name: np.full(p.shape, 0.1) for p in model.all_parameters(4)}
    params = model.assemble(values)
    given_fit(model, params, np.ones((3, model.factors)), draws=20).save(tmp_path / "fit.nc")
    loaded = jt.load(tmp_path / "fit.nc")
    assert hash(loaded.model) == hash(model)
    assert_same(jax.tree.map(lambda x: x[1, 2], loaded.params), params)


def test_own_classes_must_be_supplied_and_must_match(tmp_path):
    prior = {"kappa": OwnPrior(2, 4), "sigma": priors.Gamma(1, 1)}
    dataclasses.replace(cir_fit(draws=20), model=CIR(2), prior=prior).save(tmp_path / "fit.nc")
    with pytest.raises(jt.InputError, match=r"Build CIR\(factors=2.*model=\.\.\."):
        jt.load(tmp_path)
    with pytest.raises(jt.InputError, match=r"OwnPrior.*prior=\.\.\."):
        jt.load(tmp_path, model=CIR(2))
    for model, given in [(CIR(1), prior), (jt.CIR(2), prior), (CIR(2), {"kappa": OwnPrior(2, 5)})]:
        with pytest.raises(jt.InputError, match="pass the same one"):
            jt.load(tmp_path, model=model, prior=given)
    # As if the base class had gained this field since the file was written.
    edit(tmp_path / "fit.nc", "model", ', "feller": false', "")
    assert type(jt.load(tmp_path, model=CIR(2), prior=dict(reversed(prior.items()))).model) is CIR


@pytest.mark.parametrize("name", ["this.Model", "Panel", "Model", "OwnPrior"])
def test_a_file_can_name_only_built_in_models_and_priors(path, name):
    edit(path, "model", '"CIR"', f'"{name}"')
    with pytest.raises(jt.InputError, match="which this release lacks"):
        jt.load(path)
    assert "this" not in sys.modules


def test_a_setting_newer_than_the_file_takes_its_default_and_an_unknown_one_is_refused(path):
    edit(path, "model", '"feller": false', '"jumps": false')
    with pytest.raises(jt.InputError, match=r"'jumps' of CIR.*upgrade"):
        jt.load(path)
    edit(path, "model", ', "jumps": false', "")
    assert jt.load(path).model == jt.load(STORED).model


def test_a_default_prior_that_has_since_changed_is_restored(path):
    assert list(jt.load(path).prior) == ["kappa", "noise"]
    edit(path, "priors_in_force", "[0.75]", "[0.5]")
    assert_same(jt.load(path).prior["sigma"], priors.LogNormal(np.log(0.1), 0.5))


def test_a_newer_format_is_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(jt.InputError, match=r"format version 3.*upgrade jaxterm"):
        jt.load(path)


@pytest.mark.parametrize("size", [0, 5, 100, 20_000, -1])
def test_a_truncated_file_is_refused(path, size):
    path.write_bytes(STORED.read_bytes()[:size])
    with pytest.raises(jt.InputError, match="truncated or damaged"):
        jt.load(path)


def test_a_changed_number_is_noticed(path):
    content = bytearray(STORED.read_bytes())
    content[content.index(jt.load(STORED).states[1, 2, 3, 0].tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(jt.InputError, match="damaged"):
        jt.load(path)


def test_of_a_thousand_flipped_bits_none_loads(path):
    jt.load(STORED).save(path)
    whole = path.read_bytes()
    # The first byte, a number of the model, and both parts of the checksum's own line.
    chosen = [0, whole.index(b'"shift": -0.01') + 13, len(whole) - 70, len(whole) - 1]
    bits = np.random.default_rng(0).choice(8 * len(whole), 1000, replace=False)
    for bit in [*(8 * np.array(chosen)), *bits]:
        content = bytearray(whole)
        content[bit // 8] ^= 1 << bit % 8
        path.write_bytes(content)
        with pytest.raises(jt.InputError, match=r"checksum|not a saved"):
            jt.load(path)
    path.write_bytes(whole)
    assert_same(jt.load(path).states, jt.load(STORED).states)


@pytest.mark.parametrize("lost", [1, 80, 81])
def test_a_file_that_has_lost_its_checksum_is_refused(path, lost):
    jt.load(STORED).save(path)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(jt.InputError, match="truncated or damaged"):
        jt.load(path)


@pytest.mark.parametrize("size", [0, 3000, 30_000])
def test_a_save_past_the_limit_on_a_files_size_can_be_caught(path, size):
    fit = jt.load(path)
    fit.save(path)
    before = path.read_bytes()
    with files_of_at_most(size), pytest.raises(jt.InputError, match="Cannot write") as caught:
        fit.save(path)
    assert isinstance(caught.value, OSError)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)
    fit.save(path)
    assert_same(jt.load(path).states, fit.states)


def test_a_model_that_does_not_suit_the_draws_is_refused(path):
    edit(path, "model", '"factors": 2', '"factors": 3')
    with pytest.raises(jt.InputError, match="do not belong together"):
        jt.load(path)


def test_foreign_and_absent_files_are_refused(tmp_path):
    (tmp_path / "text").write_text("date,1Y\n")
    xr.Dataset({"x": ("n", [1.0])}).to_netcdf(tmp_path / "other", engine="h5netcdf")
    for name, message in [("text", "not a saved"), ("other", "not a saved"), ("no", "Cannot read")]:
        with pytest.raises(jt.InputError, match=message):
            jt.load(tmp_path / name)
    with pytest.raises(jt.InputError, match="name of a file"):
        jt.load(3)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left")])
def test_a_failed_save_leaves_the_old_file_alone(path, monkeypatch, failure):
    def fail(handle):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((KeyboardInterrupt, jt.InputError)):
        jt.load(path).save(path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == STORED.read_bytes()


def test_atomic_write_follows_links_keeps_privacy_and_refuses_folders(path, tmp_path):
    path.chmod(0o600)
    (tmp_path / "link").symlink_to(path)
    with atomic_write(tmp_path / "link") as draft:
        draft.write_text("new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)
    with pytest.raises(jt.InputError, match="folder"), atomic_write(tmp_path):
        pass


def test_text_stays_text_in_csv(tmp_path):
    frame = pd.DataFrame({"@x": [-1.5, 2.0], "note": [" +A1", "a,b"]}, index=["=1+1", "plain"])
    write_csv(frame.rename_axis("name"), tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines == ["name,'@x,note", "'=1+1,-1.5,' +A1", 'plain,2.0,"a,b"']


def test_arviz_reads_the_fit_and_the_file(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    fit = cir_fit(spread=0.1)
    fit.stats["divergent"][2, 5] = 0.5
    fit.save(tmp_path / "fit.nc")
    data = fit.to_arviz()
    assert data.states["level"].dims == ("chain", "draw", "date", "factor")
    for source in (data, arviz.from_netcdf(tmp_path / "fit.nc")):
        assert np.argwhere(source.sample_stats["diverging"].values).tolist() == [[2, 5]]
        assert source.sample_stats["diverging"].dtype == bool
        with warnings.catch_warnings(action="ignore"):  # these draws fit no yields
            assert arviz.loo(source, pointwise=True).pareto_k.dims == ("date",)
        table = arviz.summary(source, kind="stats", round_to=12)
        assert len(table) == 9
        assert table.loc["kappa[1]", "mean"] == pytest.approx(fit.draws["kappa"][..., 1].mean())
