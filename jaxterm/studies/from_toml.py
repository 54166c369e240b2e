"""A study from a TOML file, whose tables hold the arguments of the classes of the same names."""

import importlib
import sys
import tomllib
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any

from jaxterm.checks import require_choice, require_count
from jaxterm.data.reading.further_curves import add_curve
from jaxterm.data.reading.further_series import add_series
from jaxterm.data.reading.yields import read_yields
from jaxterm.errors import InputError
from jaxterm.models import Model
from jaxterm.shapes import ByName
from jaxterm.storage.atomic import as_path
from jaxterm.storage.schema import built_in_classes
from jaxterm.studies.bayesian import BayesFactors, Sampler
from jaxterm.studies.designs import Design, Source, Windows, grid
from jaxterm.studies.estimators import MLE, QML, Function

_ESTIMATORS = (QML, MLE, Sampler, BayesFactors, Function)
_SETTINGS = ("key", "replications", "memory", "chunk")


def _call(function: Callable, arguments: ByName, place: str) -> Any:
    try:
        return function(**arguments)
    except (TypeError, InputError) as error:
        raise InputError(f"In {place}: {error}") from None


def _value(value: Any, place: str) -> Any:
    """`value`, with each table that has a `type` made into that model, prior or estimator."""
    if isinstance(value, list):
        return [_value(item, place) for item in value]
    if not isinstance(value, dict):
        return value
    table = {name: _value(item, f"{place}.{name}") for name, item in value.items()}
    for name in {"dt"} & table.keys():
        table[name] = _years(table[name], place)
    if "type" not in table:
        return table
    classes = {cls.__name__.lower(): cls for cls in (*built_in_classes().values(), *_ESTIMATORS)}
    kind = str(table.pop("type")).lower().replace("-", "").replace("_", "")
    if kind == "function":
        table["function"] = _imported(table.get("function"), place)
    if "statistics" in table:
        table["statistics"] = _imported(table["statistics"], place, "statistics")
    return _call(
        classes[require_choice(kind, f"The type in {place}", sorted(classes))], table, place
    )


def _years(value: Any, place: str) -> Any:
    if isinstance(value, list):
        return [_years(item, place) for item in value]
    try:
        return float(Fraction(value)) if isinstance(value, str) else value
    except (ValueError, ZeroDivisionError):
        raise InputError(
            f'dt in {place} is {value!r}; give years, such as 0.25 or "1/52".'
        ) from None


def _imported(name: Any, place: str, entry: str = "function") -> Any:
    module, _, attribute = str(name).partition(":")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f'{entry} in {place} must be "module:name" of a function ({error}).'
        ) from None


def _designs(name: str, table: Any, locate: Callable[[object], Path]) -> dict[str, Source]:
    place = f"designs.{name}"
    if not isinstance(table, dict) or not isinstance(table.get("model"), Model):
        raise InputError(f'{place} needs a model, such as model = {{type = "cir", factors = 1}}.')
    if "file" in table:
        options = {**table.pop("read", {}), "source": locate(table.pop("file"))}
        panel = _call(lambda source, **options: read_yields(source, **options), options, place)
        for further in table.pop("series", ()):
            further["source"] = locate(further.pop("file", ""))
            panel = _call(add_series, further | {"panel": panel}, f"{place}.series")
        for further in table.pop("curves", ()):
            further["source"] = locate(further.pop("file", ""))
            panel = _call(add_curve, further | {"panel": panel}, f"{place}.curves")
        return {name: _call(Windows, table | {"panel": panel}, place)}
    axes, values = table.pop("grid", None), table.pop("params", None)
    params = None if values is None else _call(table["model"].params, values, f"{place}.params")
    design = _call(Design, table | {"params": params}, place)
    if not axes:
        return {name: design}
    designs = _call(lambda **axes: grid(design, **axes), axes, f"{place}.grid")
    return {f"{name}, {values}": one for values, one in designs.items()}


def read_study(path: Path) -> tuple[dict[str, Any], list[Path]]:
    """The arguments of `jt.study`, and the files that were read for them.

    Files and modules that it names are looked for beside it.
    """
    files = [path]

    def locate(name: object) -> Path:
        files.append(path.parent / as_path(str(name)))
        return files[-1]

    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    for name in document:
        require_choice(name, f"An entry of {path}", (*_SETTINGS, "designs", "estimators"))
    for name in ("designs", "estimators"):
        if not isinstance(document.get(name), dict):
            raise InputError(f"{path} has no {name}; add a table such as [{name}.first].")
    sys.path.append(str(path.parent.resolve()))
    designs: dict[str, Source] = {}
    for name, table in document["designs"].items():
        designs |= _designs(name, _value(table, f"designs.{name}"), locate)
        require_count(len(designs), "designs")
    estimators = {
        n: _value(table, f"estimators.{n}") for n, table in document["estimators"].items()
    }
    return {"key": 0, **document, "designs": designs, "estimators": estimators}, files
