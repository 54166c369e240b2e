"""What `make docs` needs for the API reference, which it reads from the source without importing.

`Reference` is an extension of Griffe, and `on_env` a hook of MkDocs.
"""

import copy
import logging
import re
import textwrap

import griffe

log = logging.getLogger("mkdocs.hooks.api")

SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Warns):\n((?: {4}.*\n?)+)", re.MULTILINE)
ENTRY = re.compile(r"^(\w+(?:, \w+)*): ", re.MULTILINE)
# Their fields are described by a base class that is not public.
RESULTS = ("Fit", "Estimate")


def as_list(section):
    """A section in Markdown. Griffe's own parser takes `start, end:` for a name and its type."""
    title, body = section[1].replace("Args", "Arguments"), textwrap.dedent(section[2])
    return f"**{title}**\n\n" + ENTRY.sub(
        lambda entry: "- `" + entry[1].replace(", ", "`, `") + "`: ", body
    )


def attached_function(member):
    """The function behind `name = module.function` or `name = wrapper(Class.method)`, or None."""
    if member.is_function:
        return member
    value = getattr(member, "value", None)
    if isinstance(value, griffe.ExprCall) and len(value.arguments) == 1:
        value = value.arguments[0]
    if not isinstance(value, griffe.ExprName | griffe.ExprAttribute):
        return None
    # Resolved in the module, since in the class `update = update` would name itself.
    first, *rest = str(value).split(".")
    found = member.module.members.get(first)
    if found is None or (found.is_alias and not found.target_path.startswith("jaxterm.")):
        return None
    for name in rest:
        if name not in found.all_members:  # a field of an instance
            return None
        found = found.all_members[name]
    return attached_function(found.final_target if found.is_alias else found)


def attach_methods(cls):
    for name, member in list(cls.members.items()):
        if member.is_attribute and (function := attached_function(member)):
            _, *arguments = map(copy.copy, function.parameters)
            method = griffe.Function(
                name,
                parameters=griffe.Parameters(griffe.Parameter("self"), *arguments),
                returns=function.returns,
                docstring=copy.copy(function.docstring),
                lineno=member.lineno,
            )
            cls.set_member(name, method)


def add_constructor(cls):
    """An Equinox module is a dataclass with no decorator to say so."""
    family = [cls, *cls.mro()]
    is_module = any(str(base) == "eqx.Module" for one in family for base in one.bases)
    if not is_module or any("__init__" in one.members and one["__init__"].lineno for one in family):
        return
    fields = {}
    for one in reversed(family):
        for name, field in one.members.items():
            if field.is_attribute and field.annotation and "instance-attribute" in field.labels:
                default = field.value
                if isinstance(default, griffe.ExprCall) and str(default.function) == "eqx.field":
                    default = {x.name: x.value for x in default.arguments}.get("default")
                kind = griffe.ParameterKind.positional_or_keyword
                fields[name] = griffe.Parameter(
                    name, annotation=field.annotation, default=default, kind=kind
                )
    parameters = griffe.Parameters(griffe.Parameter("self"), *fields.values())
    cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def walk(parent):
    for member in list(parent.members.values()):
        if not member.is_alias:
            yield member
            yield from walk(member)


class Reference(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for cls in [member for member in walk(pkg) if member.is_class]:
            attach_methods(cls)
            add_constructor(cls)
        for name in RESULTS:
            fields = SECTION.search(pkg[name].mro()[0].docstring.value)
            pkg[name].docstring.value += f"\n\n{fields[0]}"
        for member in walk(pkg):
            if member.docstring:
                member.docstring.value = SECTION.sub(as_list, member.docstring.value)


def public_names(module, path):
    """Those in `__all__`, those of the modules among them, and all that a result can do."""
    for name in map(str, module.exports):
        member = module[name]
        if member.is_module:
            yield from public_names(member, f"{path}.{name}")
            continue
        yield f"{path}.{name}"
        if name in RESULTS:
            own = [x for x in member.final_target.members if not x.startswith("_")]
            yield from (f"{path}.{name}.{x}" for x in own)


def on_env(env, config, **_):
    """Fail a strict build if the reference lacks a public name."""
    handlers = config.plugins["mkdocstrings"].handlers
    python = handlers.get_handler("python")
    package = python.collect("jaxterm", python.get_options({}))
    for name in public_names(package, "jaxterm"):
        if name not in handlers.inventory:
            log.warning("%s is public, but is not in docs/reference/.", name)
    return env
