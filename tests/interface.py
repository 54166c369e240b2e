"""A listing of the public names and flags, and the record of those that a release's manual shows.

To record a release, run `make docs` in its checkout, and then
`PYTHONPATH=its/checkout python -P tests/interface.py tests/formats/COMMIT`.
"""

import argparse
import dataclasses
import inspect
import json
import re
import sys
import zlib
from pathlib import Path
from unittest import mock

import jaxterm as jt
from jaxterm.cli import main

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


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
    for prefix in ("", "datasets.", "mcmc.", "plot.", "priors.", "special.", "studies."):
        module = getattr(jt, prefix[:-1], jt)
        for name in module.__all__:
            value = getattr(module, name)
            is_function = callable(value) and not inspect.isclass(value)
            names[prefix + name] = arguments(value) if is_function else None
            if inspect.isclass(value):
                names |= {f"{prefix}{name}.{member}": x for member, x in members(value).items()}
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = KeyboardInterrupt
        main([])
    return {"names": names, "flags": flags("jaxterm", parse.call_args.args[0])}


def pages(root):
    return sorted([root / "README.md", *(root / "docs").rglob("*.md")])


def examples(root):
    """The lines of Python on each page that has any."""
    found = {x.name: "\n".join(BLOCK.findall(x.read_text(encoding="utf-8"))) for x in pages(root)}
    return {name: code.splitlines() for name, code in found.items() if code}


def shown(names, root):
    """Those in the API reference, and the members that any page calls, reads or overrides."""
    inventory = (root / "build" / "site" / "objects.inv").read_bytes().split(b"\n", 4)[4]
    listed = {line.split()[0] for line in zlib.decompress(inventory).decode().splitlines()}
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages(root))
    used = {"__init__", *re.findall(r"(?:[\w)\]`](?<!\bjt)(?<!jaxterm)\.|def )(\w+)", text)}

    def is_shown(name):
        owner, _, member = name.rpartition(".")
        return f"jaxterm.{name}" in listed or (owner in names and member in used)

    return {name: entry for name, entry in names.items() if is_shown(name)}


def record(folder):
    root, listing = Path(jt.__file__).parents[1], interface()
    listing |= {"names": shown(listing["names"], root), "examples": examples(root)}
    for name, entries in listing.items():
        rows = ",\n".join(f"{json.dumps(key)}: {json.dumps(x)}" for key, x in entries.items())
        (folder / f"{name}.json").write_text(f"{{\n{rows}\n}}\n", encoding="utf-8")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
