"""Models, priors, designs, estimators and plain values as JSON. docs/storage.md has the format.

`SCHEMA` states what is stored of each of jaxterm's classes, so files do not follow their fields. A
stored name is only ever looked up there, so a file cannot make anything else be imported or called.
"""

import dataclasses
import hashlib
import inspect
import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np

from jaxterm.errors import InputError
from jaxterm.models import priors
from jaxterm.models.choice import AnyModel
from jaxterm.models.families.affine import Affine
from jaxterm.models.families.cir import CIR
from jaxterm.models.families.correlation import PartialCorrelations
from jaxterm.models.families.gaussian import Gaussian
from jaxterm.models.families.observed import Observed
from jaxterm.models.families.vasicek import Vasicek
from jaxterm.models.observables.series import Survey
from jaxterm.models.part import StaticFunction
from jaxterm.models.processes.lower_bound import LowerBound

Recipe: TypeAlias = Any  # strict JSON
# Of a folder's digests. Format 1 could not tell `Sampler()` from `Sampler(thin=2)`.
FORMAT = 2
# The stored `transition` of a model whose exact steps have no closed form.
_NUMERICAL = "numerical"


class Entry(NamedTuple):
    """How a class is stored."""

    # A class, which is rebuilt by its constructor; or the name of one that is only described.
    cls: type | str
    # The attributes that are always stored, in order. This list never changes.
    settings: str
    # Newer settings, each with a test of whether an object has its default, and so leaves it out.
    added: Mapping[str, Callable[[Any], bool]] = {}
    # Stored values that are no attribute of that name, from the object and the format.
    read: Mapping[str, Callable[[Any, int], object]] = {}
    # The constructor's names for settings, where they differ.
    arguments: Mapping[str, str] = {}


_ADDED_TO_MODELS: dict[str, Callable[[Any], bool]] = {
    "errors": lambda model: model.errors == "independent",
    "volatility": lambda model: model.volatility == "constant",
    "tails": lambda model: model.tails == "normal",
    "surveys": lambda model: not model.surveys,
    "lower_bound": lambda model: model.lower_bound is None,
    "measurement": lambda model: is_ours(type(model.measurement)),
    "observable": lambda model: is_ours(type(model.observable)),
}
_ADDED_TO_GAUSSIAN: dict[str, Callable[[Any], bool]] = {
    "real": lambda model: model.real is None,
    "inflation": lambda model: model.inflation is None,
    "liquidity": lambda model: not model.liquidity,
}
# What a model's recipe means by leaving these out, though the constructors' default is "auto".
SIMPLEST_LAWS = {"errors": "independent", "volatility": "constant"}
_ADDED_TO_ESTIMATORS = {"statistics": lambda estimator: estimator.statistics is None}


def _stored_transition(model: Any, version: int) -> str:
    """In a file, "exact" is the closed form if there is one, and otherwise moment matching."""
    if model.has_numerical_steps:
        return _NUMERICAL
    return "euler" if model.transition == "euler" else "exact"


def with_stored_transition(model: AnyModel, stored: object) -> AnyModel:
    """The model with moment-matched steps, if it asks for exact ones and was stored with those."""
    is_matched = stored == "exact" and model.has_numerical_steps
    return model.with_transition("moment-matched") if is_matched else model


_READ_OF_MODELS = {"transition": _stored_transition}


def _model(cls: type | str, settings: str = "", **arguments: str) -> Entry:
    settings = f"factors square_root_factors noise fixed transition {settings}"
    return Entry(cls, settings, _ADDED_TO_MODELS, _READ_OF_MODELS, arguments)


SCHEMA = {
    "Model": Entry("Model", "factors square_root_factors noise fixed"),
    "DiffusionModel": _model("DiffusionModel"),
    "CIR": _model(CIR, "shift drift_q feller first_state"),
    "Vasicek": _model(Vasicek, "correlated"),
    "Affine": _model(Affine, "separable", factors="m", square_root_factors="l"),
    "Gaussian": _model(Gaussian, "nelson_siegel macro conditional")._replace(
        added=_ADDED_TO_MODELS | _ADDED_TO_GAUSSIAN,
        read=_READ_OF_MODELS | {"factors": lambda model, _: model.priced_factors},
    ),
    "Survey": Entry(Survey, "name rate horizon span"),
    "Observed": _model(Observed, "model conditional"),
    "Measurement": Entry("Measurement", "noise"),
    "Observable": Entry("Observable", ""),
    "Normal": Entry(priors.Normal, "mean sd low high"),
    "LogNormal": Entry(priors.LogNormal, "log_mean log_sd"),
    "Gamma": Entry(priors.Gamma, "shape rate"),
    "InverseGamma": Entry(priors.InverseGamma, "shape scale"),
    "TruncatedInverseGamma": Entry(priors.TruncatedInverseGamma, "shape scale high"),
    "Uniform": Entry(priors.Uniform, "low high"),
    "Flat": Entry(priors.Flat, "low high"),
    "LogFlat": Entry(priors.LogFlat, "low high"),
    "OnSquare": Entry(priors.OnSquare, "square"),
    "PartialCorrelations": Entry(PartialCorrelations, "size"),
    "Shrinkage": Entry(priors.Shrinkage, "highest dt"),
    "EigenvaluePenalty": Entry(priors.EigenvaluePenalty, "highest dt power lowest"),
    "Feller": Entry(priors.Feller, ""),
    "Rank": Entry(priors.Rank, "maturities threshold power"),
    "SchotmanVanDijk": Entry(priors.SchotmanVanDijk, "dt scale mean level"),
    "Params": Entry("Params", "values"),
    "Panel": Entry(
        "Panel",
        "yields maturities dt _days",
        added={"series": lambda panel: not panel.series},
        read={"_days": lambda x, _: None if x.dates is None else x.dates.astype(np.int64)},
    ),
    "Source": Entry("Source", "model prior"),
    "Design": Entry("Design", "model prior params maturities steps dt"),
    "Windows": Entry("Windows", "model prior panel length step expanding"),
    "QML": Entry("QML", "model starts from_truth sandwich", _ADDED_TO_ESTIMATORS),
    "MLE": Entry("MLE", "model starts nodes particles"),
    "Sampler": Entry(
        "Sampler",
        "model prior method chains draws thin starts options",
        _ADDED_TO_ESTIMATORS,
        read={"thin": lambda x, version: 2 if x.thin is None and version == 1 else x.thin},
    ),
    "BayesFactors": Entry("BayesFactors", "models evaluations"),
    "Function": Entry("Function", "function vectorized"),
}
_DTYPES = {"b": "bool", "i": "int", "u": "int", "f": "float"}
_TYPES = {"bool": bool, "int": int, "float": float}


class NotBuiltIn(Exception):
    """The recipe holds an object of the user's own, which only the user can supply."""


class FromLaterRelease(Exception):
    """The recipe holds a class or a field that this release lacks."""


def built_in_classes() -> dict[str, type]:
    """The classes that a file can name, by their stored names."""
    return {name: entry.cls for name, entry in SCHEMA.items() if isinstance(entry.cls, type)}


def is_ours(cls: type) -> bool:
    """Whether a class is part of jaxterm."""
    return cls.__module__.startswith("jaxterm.")


def _stored_name(cls: type) -> str | None:
    names = (name for name, entry in SCHEMA.items() if entry.cls in (cls, cls.__name__))
    return next(names, None) if is_ours(cls) else None


def _describe(value: eqx.Module, version: int) -> Recipe:
    """The settings of its built-in bases, and the fields that the user's own classes declare."""
    fields = [field.name for field in dataclasses.fields(value)]
    bases = {cls: _stored_name(cls) for cls in reversed(type(value).__mro__)}
    names = [] if any(bases.values()) else list(fields)
    read: dict[str, Callable[[Any, int], object]] = {}
    for cls, name in bases.items():
        if name:
            entry = SCHEMA[name]
            names += entry.settings.split()
            names += [new for new, is_default in entry.added.items() if not is_default(value)]
            read |= entry.read
        elif not is_ours(cls):
            names += [field for field in inspect.get_annotations(cls) if field in fields]
    values = {n: read[n](value, version) if n in read else getattr(value, n) for n in names}
    kind = "class" if type(value) in built_in_classes().values() else "own_class"
    return {
        kind: bases[type(value)] or type(value).__name__,
        "fields": {name: to_recipe(x, version) for name, x in values.items()},
    }


def to_recipe(value: object, version: int = FORMAT) -> Recipe:
    """`value` in strict JSON, as that format describes it. Of a function, only its name is kept."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple):
        return [to_recipe(item, version) for item in value]
    if isinstance(value, list):
        return {"list": to_recipe(tuple(value), version)}
    if isinstance(value, Mapping):
        return {"mapping": to_recipe(tuple(value.items()), version)}
    if isinstance(value, np.ndarray | jax.Array) and getattr(value.dtype, "kind", "") in _DTYPES:
        items = to_recipe(tuple(np.ravel(value).tolist()))
        return {"array": items, "shape": list(value.shape), "type": _DTYPES[value.dtype.kind]}
    if isinstance(value, StaticFunction):
        return to_recipe(value.function, version)
    if isinstance(value, eqx.Module):
        return _describe(value, version)
    return {"opaque": getattr(value, "__name__", type(value).__name__)}


def fingerprint(value: object, version: int = FORMAT) -> str:
    """A digest that changes with any part of a value."""
    text = json.dumps(to_recipe(value, version), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def from_recipe(recipe: Recipe) -> Any:
    """The inverse of `to_recipe`. Raises `ValueError` or `TypeError` for a malformed recipe."""
    match recipe:
        case None | bool() | int() | float() | str():
            return recipe
        case list():
            return tuple(from_recipe(item) for item in recipe)
        case {"float": "inf" | "-inf" | "nan" as text}:
            return float(text)
        case {"list": list() as items}:
            return list(from_recipe(items))
        case {"mapping": list() as pairs}:
            return dict(from_recipe(pairs))
        case {"array": list() as items, "shape": list() as shape, "type": kind} if kind in _TYPES:
            return np.array(from_recipe(items), dtype=_TYPES[kind]).reshape(shape)
        case {"class": str() as name, "fields": dict() as fields}:
            return _rebuild(name, {field: from_recipe(value) for field, value in fields.items()})
        case {"own_class": str() as name} | {"opaque": str() as name}:
            raise NotBuiltIn(name)
    raise ValueError(f"{str(recipe)[:60]} describes no value")


def _rebuild(name: str, values: dict[str, Any]) -> object:
    if (cls := built_in_classes().get(name)) is None:
        raise FromLaterRelease(f"the class {name!r}")
    entry, taken = SCHEMA[name], inspect.signature(cls.__init__).parameters  # type: ignore[misc]
    if wrong := values.keys() - {*entry.settings.split(), *entry.added}:
        raise FromLaterRelease(f"the setting {min(wrong)!r} of {name}")
    values = {n: x for n, x in SIMPLEST_LAWS.items() if n in taken} | values
    implied = {n: values.pop(n) for n in list(values) if entry.arguments.get(n, n) not in taken}
    arguments = {entry.arguments.get(n, n): x for n, x in values.items()}
    if (transition := arguments.get("transition")) == _NUMERICAL:
        arguments["transition"] = "exact"
    if "fixed" in arguments:
        arguments["fixed"] = dict(arguments["fixed"])
    # Earlier releases took floors that the constructors now refuse as percentages.
    if "lower_bound" in arguments:
        arguments["lower_bound"] = LowerBound(arguments["lower_bound"])
    try:
        instance = cls(**arguments)
    except InputError as error:
        raise FromLaterRelease(f"a kind of {name} ({error})") from None
    for n, stored in implied.items():
        found = entry.read[n](instance, FORMAT) if n in entry.read else getattr(instance, n)
        if to_recipe(found) != to_recipe(stored):
            raise ValueError(f"the settings of its {name} do not belong together")
    return with_stored_transition(instance, transition) if transition else instance


def agrees(stored: Recipe, fresh: Recipe) -> bool:
    """Whether two recipes match, but for the order of mappings and a user's fields added since."""
    match stored, fresh:
        case {"mapping": first}, {"mapping": second}:
            return agrees(*(sorted(pairs, key=lambda p: str(p[0])) for pairs in (first, second)))
        case dict(), dict():
            # An added setting that was not stored had its default, which this one has not.
            added = {name for entry in SCHEMA.values() for name in entry.added if name in fresh}
            shared = stored.keys() & fresh.keys()
            return shared >= {*stored, *added} and all(agrees(stored[k], fresh[k]) for k in shared)
        case list(), list():
            return len(stored) == len(fresh) and all(map(agrees, stored, fresh))
    return bool(stored == fresh)


def recipe_text(recipe: Recipe) -> str:
    """A recipe on one line, for people to read."""
    match recipe:
        case list() | {"list": _}:
            items = recipe if isinstance(recipe, list) else recipe["list"]
            return f"[{', '.join(map(recipe_text, items))}]"
        case {"mapping": pairs}:
            return "{" + ", ".join(f"{recipe_text(k)}: {recipe_text(v)}" for k, v in pairs) + "}"
        case {"array": items, "shape": shape}:
            return recipe_text(items if shape else items[0])
        case {"class": name, "fields": fields} | {"own_class": name, "fields": fields}:
            return f"{name}({', '.join(f'{k}={recipe_text(v)}' for k, v in fields.items())})"
        case {"float": text} | {"opaque": text}:
            return str(text)
    return f"{recipe:.6g}" if isinstance(recipe, float) else repr(recipe)
