"""Every program that follows the manual of the release 72e60b5 keeps working.

In formats/72e60b5/, names.json, flags.json and examples.json are what that manual shows, as
`tests/interface.py` recorded it. They are never made again.
"""

import json
from pathlib import Path

import pytest

from tests.interface import arguments, examples, interface

ROOT = Path(__file__).parents[1]
RELEASE = ROOT / "tests" / "formats" / "72e60b5"
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

# Each has an upgrade step in the changelog.
CHANGED = ("Measurement.log_density", "Measurement.draw", "Scenarios.__init__")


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
    old, new = frozen("names"), interface()["names"]
    faults = [f"{name} is gone" for name in old if name not in new]
    for name in CHANGED:
        assert f"`{name}" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
        assert list(broken_calls(old.pop(name), new[name]))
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


def _changed_pages():
    """Those whose examples are no longer the start of today's, which tests/test_docs.py runs."""
    today = examples(ROOT)
    return [
        page for page, old in frozen("examples").items() if today.get(page, [])[: len(old)] != old
    ]


@pytest.mark.slow
@pytest.mark.parametrize("page", _changed_pages())
def test_the_examples_of_the_release_run_unchanged(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(frozen("examples")[page]), page, "exec"), {"__name__": "docs"})
