"""What is stored of an object follows the schema, and not the object's fields."""

import inspect
import json
import re
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jaxterm as jt
from jaxterm import studies
from jaxterm.storage import schema
from jaxterm.storage.folders import Workspace
from jaxterm.storage.schema import SCHEMA, agrees, from_recipe, to_recipe
from tests.formats import calls
from tests.formats.test_storage import EXAMPLES

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    ("file", "values"),
    [("c146f1d/descriptions.jsonl", calls.described), ("recipes_format_1.jsonl", EXAMPLES.copy)],
)
def test_format_1_is_written_byte_for_byte(file, values):
    values, lines = values(), (HERE / file).read_text().splitlines()
    assert len(lines) >= 19
    for line in lines:
        name, recipe = json.loads(line)
        # The simplest laws were the default then, and are those that a recipe leaves out.
        text = json.dumps([name, to_recipe(values[name], 1)])
        assert re.sub(r', "(errors|volatility)": "auto"', "", text) == line
        if "own_class" not in line:
            assert to_recipe(from_recipe(recipe)) == recipe


def test_every_argument_of_every_public_class_is_stored():
    kinds = (jt.DiffusionModel, jt.priors.Distribution, jt.priors.JointPrior)
    classes = [getattr(module, name) for module in (jt, jt.priors) for name in module.__all__]
    classes = [cls for cls in classes if inspect.isclass(cls) and issubclass(cls, kinds)]
    others = [getattr(studies, name) for name in studies.__all__]
    classes += [cls for cls in others if inspect.isclass(cls) and issubclass(cls, eqx.Module)]
    assert len(classes) >= 28
    for cls in classes:
        if cls not in kinds[1:]:
            entry = SCHEMA[cls.__name__]
            stored = {entry.arguments.get(n, n) for n in (*entry.settings.split(), *entry.added)}
            assert inspect.signature(cls.__init__).parameters.keys() - stored == {"self"}, cls


def test_a_field_that_the_schema_does_not_list_is_not_stored(monkeypatch):
    class Split(jt.CIR):
        __module__ = "jaxterm.models.split"
        cache: int = eqx.field(static=True, default=0)

    monkeypatch.setitem(SCHEMA, "CIR", SCHEMA["CIR"]._replace(cls=Split))
    recipe = json.loads((HERE / "recipes_format_1.jsonl").read_text().splitlines()[0])[1]
    Split.__init__ = jt.CIR.__init__
    assert type(from_recipe(recipe)) is Split
    assert to_recipe(from_recipe(recipe)) == recipe


def test_an_added_setting_is_stored_only_off_its_default(monkeypatch):
    # As if `feller` were newer than the format.
    settings = SCHEMA["CIR"].settings.replace(" feller", "")
    entry = SCHEMA["CIR"]._replace(settings=settings, added={"feller": lambda x: not x.feller})
    monkeypatch.setitem(SCHEMA, "CIR", entry)
    models = jt.CIR().settled(), jt.CIR(feller=True).settled()
    plain, feller = map(to_recipe, models)
    assert ("feller" in plain["fields"], feller["fields"]["feller"]) == (False, True)
    assert (from_recipe(plain), from_recipe(feller)) == models
    assert not agrees(plain, feller) and not agrees(feller, plain)


def test_a_value_that_this_release_refuses_asks_for_a_later_one():
    recipe = to_recipe(jt.CIR())
    recipe["fields"]["transition"] = "milstein"
    with pytest.raises(schema.FromLaterRelease, match="milstein"):
        from_recipe(recipe)


@pytest.mark.parametrize(
    "wrap", [lambda x: x, lambda x: studies.BayesFactors({"a": jt.CIR(), "b": x})]
)
def test_only_new_folders_tell_automatic_thinning_from_the_old_default(tmp_path, wrap):
    two, automatic, three = ({"it": wrap(studies.Sampler(thin=n))} for n in (2, None, 3))
    workspace = Workspace(tmp_path, "study")
    manifest = workspace.claim(two, {})
    assert workspace.format == 2
    with pytest.raises(jt.InputError, match="differs in it"):
        workspace.claim(automatic, {})
    (tmp_path / "job.json").write_text(json.dumps(manifest | {"format": 1}))
    assert workspace.claim(automatic, {})["format"] == workspace.claim(two, {})["format"] == 1
    with pytest.raises(jt.InputError, match="differs in it"):
        workspace.claim(three, {})


def test_pieces_are_listed_and_hold_plain_arrays_alone(tmp_path):
    workspace = Workspace(tmp_path / "new", "checkpoint")
    assert workspace.pieces() == []
    workspace.claim({}, {})
    for name in ("b.1", "a"):
        workspace.write(name, {"x": np.arange(3)})
    with pytest.raises(TypeError, match="objects"):
        workspace.write("c", {"x": np.array([None])})
    assert workspace.pieces() == ["a", "b.1"]
    assert list(workspace.read("a")) == ["x"]


@pytest.mark.parametrize("wrapped", [lambda model: model, jt.Observed])
def test_each_law_of_coupled_steps_is_stored_as_itself(wrapped):
    for law, stored in {"exact": "numerical", "moment-matched": "exact", "euler": "euler"}.items():
        model = wrapped(jt.Affine(1, 2, transition=law))
        assert to_recipe(model)["fields"]["transition"] == stored
        assert from_recipe(to_recipe(model)) == model


def test_an_observed_models_law_must_be_that_of_the_model_it_wraps():
    recipe = to_recipe(jt.Observed(jt.Affine(1, 2)))
    recipe["fields"]["transition"] = "exact"
    with pytest.raises(ValueError, match="do not belong together"):
        from_recipe(recipe)
