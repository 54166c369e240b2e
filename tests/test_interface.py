"""Every program written against the release c146f1d keeps working.

In formats/c146f1d/, names.json and flags.json are that release's `interface()`, and examples.json
the Python blocks of its docs. They are never made again.
"""

import argparse
import dataclasses
import inspect
import json
from pathlib import Path
from unittest import mock

import pytest

import jaxterm as jt
from jaxterm.cli import main
from tests.marks import validate_but

RELEASE = Path(__file__).parent / "formats" / "c146f1d"
# How a study calls its parts. No release's manual has shown these members.
_INTERNAL = {
    "studies.Design.batch",
    "studies.QML.solve",
    "studies.Sampler.sample",
    "studies.Sampler.search_size",
    "studies.Windows.batch",
}
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def arguments(function, skip=0):
    """Each argument's kind, and whether it has a default."""
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    return {p.name: [p.kind.name, p.default is not p.empty] for p in parameters}


def members(cls):
    """Inherited ones too, but not those of Python's own types. A method has its arguments."""
    foreign = {name for base in cls.__mro__ if base.__module__ == "builtins" for name in dir(base)}
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    found = {}
    for name in sorted({*dir(cls), *(field.name for field in fields)} - foreign):
        if not name.startswith("_"):
            member = getattr(cls, name, None)
            is_method = callable(member) and not inspect.isclass(member)
            has_self = not isinstance(
                inspect.getattr_static(cls, name, None), classmethod | staticmethod
            )
            found[name] = arguments(member, has_self) if is_method else None
    if not issubclass(cls, Exception):
        found["__init__"] = arguments(cls.__new__ if issubclass(cls, tuple) else cls.__init__, 1)
    return found


def flags(command, parser):
    """Each flag, and each positional argument by its place, with the values that it takes."""
    found, places = {}, iter(range(len(parser._actions)))
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                found |= flags(f"{command} {name}", subparser)
            continue
        takes = {
            "nargs": action.nargs,
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        found |= {f"{command} {name}": takes for name in action.option_strings or [next(places)]}
    return found


def interface():
    names = {}
    for prefix in ("", "datasets.", "plot.", "priors.", "special.", "studies."):
        module = getattr(jt, prefix[:-1], jt)
        for name in module.__all__:
            value = getattr(module, name)
            is_function = callable(value) and not inspect.isclass(value)
            names[prefix + name] = arguments(value) if is_function else None
            if inspect.isclass(value):
                names |= {f"{prefix}{name}.{member}": x for member, x in members(value).items()}
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        main([])
    return {"names": names, "flags": flags("jaxterm", parse.call_args.args[0])}


def broken_calls(old, new):
    """Why a call that suited the `old` arguments may not suit the `new` ones."""
    for place, (name, (kind, has_default)) in enumerate(old.items()):
        if kind.startswith("VAR_"):
            if kind not in [kind for kind, _ in new.values()]:
                yield f"*{name} is gone"
        elif name not in new:
            yield f"{name} is gone"
        elif new[name][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is of another kind"
        elif kind in _POSITIONAL and list(new).index(name) != place:
            yield f"{name} has moved"
        elif has_default and not new[name][1]:
            yield f"{name} has lost its default"
    for name, (kind, has_default) in new.items():
        if name not in old and not has_default and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


def frozen(name):
    return json.loads((RELEASE / f"{name}.json").read_text(encoding="utf-8"))


def test_no_name_member_or_argument_has_gone_or_moved():
    old = {name: x for name, x in frozen("names").items() if name not in _INTERNAL}
    new = interface()["names"]
    faults = [f"{name} is gone" for name in old if name not in new]
    for name in filter(lambda name: old[name] is not None and name in new, old):
        found = ["not a function"] if new[name] is None else broken_calls(old[name], new[name])
        faults += [f"{name}: {fault}" for fault in found]
    assert not faults, "\n".join(faults)


def test_no_flag_or_choice_has_gone():
    old, new = frozen("flags"), interface()["flags"]
    assert old.keys() - new.keys() == set()
    commands = {name.rpartition(" ")[0] for name in old}
    added = [name for name in new.keys() - old.keys() if name.rpartition(" ")[0] in commands]
    assert [name for name in added if new[name]["required"]] == []
    for name, takes in old.items():
        assert new[name]["nargs"] == takes["nargs"], name
        assert new[name]["required"] <= takes["required"], name
        if choices := new[name]["choices"]:
            assert takes["choices"] and set(choices) >= set(takes["choices"]), name


@pytest.mark.parametrize(
    ("new", "faults"),
    [
        (lambda a, b=1, d=3, *, c=2, e=4, **others: 0, []),
        (lambda a, b=1, *, c=2: 0, ["*more is gone"]),
        (lambda a, b=1, **more: 0, ["c is gone"]),
        (lambda a, c=2, b=1, **more: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2, **more: 0, ["b is of another kind"]),
        (lambda a, b, *, c=2, d, **more: 0, ["b has lost its default", "d is new and required"]),
    ],
)
def test_each_kind_of_break_is_noticed(new, faults):
    old = arguments(lambda a, b=1, *, c=2, **more: 0)
    assert list(broken_calls(old, arguments(new))) == faults


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    validate_but(frozen("examples"), "data.md", "estimators.md", "information.md", "studies.md"),
)
def test_the_examples_of_the_release_run_unchanged(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(frozen("examples")[page]), page, "exec"), {"__name__": "docs"})
