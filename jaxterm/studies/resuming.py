"""Whether a folder holds the study that is asked for, its user's code included.

Digests tell most changes. A user's model, prior or `statistics` is compared by its `Probe`, and a
user's estimator by running a stored replication again. If that estimator's code is seen to have
changed, as when an exception has been mended, every stored replication must come out as before.
"""

import dataclasses
import functools
import inspect
import itertools
import os
import platform
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from jaxterm.errors import JaxtermWarning, warn
from jaxterm.models import Model, Observations, ParameterSpace
from jaxterm.storage.folders import EARLIER_DEFAULTS, Workspace
from jaxterm.storage.probes import Probe, has_own_code
from jaxterm.storage.record import current_versions
from jaxterm.storage.schema import fingerprint
from jaxterm.studies.batch import COLUMNS, Estimator
from jaxterm.studies.bayesian import BayesFactors, Sampler
from jaxterm.studies.chunks import (
    Arrays,
    Cell,
    chunk_name,
    chunk_starts,
    is_done,
    on_quantities,
    quantities_of,
    run_range,
)
from jaxterm.studies.designs import Source
from jaxterm.studies.estimators import MLE
from jaxterm.studies.placement import on_cluster

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# Entry points whose Monte Carlo results differ between releases and machines.
_MONTE_CARLO = {"sample", "mle", "evidence", "compare", "smooth", "backtest"}
_VALUES = (bool, int, float, str, np.generic, np.ndarray, jax.Array)
Plan = list[dict[str, Any]]
# How far a value may move, as a share of itself and of its standard error. On another machine or
# release an optimiser stops elsewhere, and a sampler makes other draws.
_ROUNDING, _OPTIMISER, _SAMPLER = (1e-7, 1e-6), (1e-4, 0.02), (0.0, 1.5)


def code_digest(function: object) -> str:
    """A digest of its source, its bound and enclosed values, and those of the helpers it names.

    A change means that results may differ. No change does not mean that they cannot.
    """
    return fingerprint([_described(part) for part in _parts(function, {})])


def calls_monte_carlo(function: object) -> bool:
    """Whether it, or a helper, names one of jaxterm's Monte Carlo estimators."""
    functions = (part for part in _parts(function, {}) if inspect.isfunction(part))
    return any(_MONTE_CARLO & {*_names(part.__code__)} for part in functions)


def _described(part: object) -> object:
    if not inspect.isfunction(part):
        return part
    try:
        return inspect.getsource(part)
    except OSError:  # typed at a prompt
        return part.__code__.co_code.hex(), [
            x for x in part.__code__.co_consts if isinstance(x, _VALUES)
        ]


def _names(code: types.CodeType) -> list[str]:
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return [*code.co_names, *(name for x in inner for name in _names(x))]


def _parts(value: object, seen: dict[int, object]) -> Iterator[object]:
    """The user's functions and the plain values that `value` leads to."""
    if isinstance(value, _VALUES):
        yield value
        return
    if id(value) in seen:
        return
    seen[id(value)] = value
    further: list[object] = []
    if isinstance(value, tuple):
        further = list(value)
    elif isinstance(value, functools.partial):
        further = [value.func, *value.args, *sorted(value.keywords.items())]
    elif inspect.ismethod(value):
        further = [value.__func__]
    elif inspect.isfunction(value) and _is_users(value):
        yield value
        # Lists and the like are left out, since a function may log or count in them.
        further = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        further += [_contents(cell) for cell in value.__closure__ or ()]
        further += filter(callable, map(value.__globals__.get, _names(value.__code__)))
    elif callable(value) and not inspect.isclass(value):
        further = [getattr(value, "__wrapped__", None), type(value).__call__]
    for part in further:
        yield from _parts(part, seen)


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


def _is_users(function: types.FunctionType) -> bool:
    is_ours = (function.__module__ or "").startswith("jaxterm.")
    return not is_ours and not function.__code__.co_filename.startswith(_LIBRARIES)


def as_begun(
    workspace: Workspace, designs: Mapping[str, Source], estimators: Mapping[str, Estimator]
) -> tuple[dict[str, Source], dict[str, Estimator]]:
    """Under the `EARLIER_DEFAULTS` with which the folder's study was begun, if any."""
    designs, estimators = dict(designs), dict(estimators)
    for reading, (name, design) in itertools.product(EARLIER_DEFAULTS, designs.items()):
        if (model := reading(design.model, design.prior)) is not design.model:
            earlier = dataclasses.replace(design, model=model)
            if workspace.was_begun_with(f"the design {name!r}", earlier):
                designs[name] = earlier
    for reading, (name, estimator) in itertools.product(EARLIER_DEFAULTS, estimators.items()):
        plain = estimator.decided(next(iter(designs.values())), reading)
        if workspace.was_begun_with(f"the estimator {name!r}", plain.identity()):
            estimators[name] = plain
    return designs, estimators


def claim_study(
    workspace: Workspace, identity: Mapping[str, object], plan: Plan, cells: list[Cell], client: Any
) -> Plan:
    """Begin the study or make sure that the folder holds it. Returns the plan that is in force."""
    own = {
        f"the estimator {entry['estimator']!r}": cell.estimator
        for entry, cell in zip(plan, cells, strict=True)
        if _is_own(cell.estimator)
    }
    code = {name: code_digest(_code_of(estimator)) for name, estimator in own.items()}
    details = {"cells": plan, **({"code": code, "machine": _machine()} if own else {})}
    manifest = workspace.claim(identity, details, may_differ=own)
    digests = workspace.digests(identity)
    earlier = {(entry["design"], entry["estimator"]): entry for entry in manifest["cells"]}
    numbers = {names: number for number, names in enumerate(earlier)}
    asked = {(x["design"], x["estimator"]): (x, cell) for x, cell in zip(plan, cells, strict=True)}
    counts = {names: entry["replications"] for names, (entry, _) in asked.items()}
    if counts != {names: entry["replications"] for names, entry in earlier.items()}:
        raise workspace.other_work("its designs and estimators")

    present, kept = set(workspace.pieces()), []
    probes: dict[str, Probe] = {}
    in_use: set[str] = set()
    for (design, name), entry in earlier.items():
        (fresh, cell), label = asked[design, name], f"the estimator {name!r}"
        starts = chunk_starts(entry["replications"], entry["chunk"])
        names = {start: chunk_name(numbers[design, name], start) for start in starts}
        stored = {start: piece for start, piece in names.items() if piece in present}
        found = dict(_probes(cell.design, cell.estimator, f"the design {design!r}", label))
        probes |= found
        in_use.update(found if stored else ())
        # A chunk that did not fit in memory must not bind the next try.
        can_shrink = not stored and client is None and fresh["chunk"] < entry["chunk"]
        kept.append(fresh if can_shrink else entry)
        if stored and label in own:
            is_edited = manifest["identity"][label] != digests[label]
            is_edited |= manifest.get("code", code).get(label) != code[label]
            is_here = manifest.get("machine") == _machine()
            rerun = _Rerun(workspace, cell._replace(chunk=entry["chunk"]), label, client, is_here)
            rerun.check(stored, every=is_edited)
    workspace.check_probes(probes, in_use)
    workspace.amend(identity=digests, cells=kept, **({"code": code} if "code" in manifest else {}))
    return kept


def _is_own(estimator: Estimator) -> bool:
    """Whether the user's code gives its results."""
    return hasattr(estimator, "function") or not type(estimator).__module__.startswith("jaxterm.")


def _code_of(estimator: Estimator) -> tuple[object, ...]:
    return getattr(estimator, "function", None), type(estimator).run


def _is_monte_carlo(estimator: Estimator) -> bool:
    """Whether its results rest on jaxterm's own random numbers."""
    is_built_on = isinstance(estimator, Sampler | BayesFactors | MLE)
    return is_built_on or calls_monte_carlo(_code_of(estimator))


def _machine() -> str:
    """A digest of what, beside the study itself, decides the last bits of a result."""
    hardware = platform.node(), os.cpu_count(), [x.device_kind for x in jax.local_devices()]
    return fingerprint((current_versions(), hardware, os.environ.get("XLA_FLAGS")))[:16]


def _probes(
    design: Source, estimator: Estimator, design_label: str, label: str
) -> Iterator[tuple[str, Probe]]:
    """One for each model of this cell that involves the user's code."""
    parts: dict[str, Any] = {design_label: design, f"{label} on {design_label}": estimator}
    for name, part in getattr(estimator, "models", {}).items():
        parts[f"{label} with {name!r} on {design_label}"] = part
    for name, part in parts.items():
        model = part if isinstance(part, Model) else getattr(part, "model", None)
        prior, statistics = getattr(part, "prior", None), getattr(part, "statistics", None)
        if statistics is not None or has_own_code(model, prior):
            panel = design.template
            space = ParameterSpace(model or design.model, len(panel.maturities), prior)
            yield name, Probe(space, Observations.of(panel), statistics)


@dataclasses.dataclass
class _Rerun:
    """Runs stored replications of a user's estimator again, and refuses if they have changed."""

    workspace: Workspace
    cell: Cell
    label: str
    client: Any
    is_same_machine: bool

    def check(self, pieces: Mapping[int, str], every: bool) -> None:
        """Compare the first replication that is done, or `every` one."""
        # Under vmap, a whole chunk costs no more than one replication.
        is_whole = every or getattr(self.cell.estimator, "vectorized", False)
        for start, name in pieces.items():
            chunk = self.workspace.read(name)
            if not len(done := np.flatnonzero(is_done(chunk))):
                continue
            rows = slice(done[0], done[-1 if is_whole else 0] + 1)
            stored = chunk | {"values": chunk["values"][rows], "status": chunk["status"][rows]}
            self._compare(stored, start + int(rows.start), start + int(rows.stop), every)
            if not every:
                return

    def _run(self, first: int, stop: int) -> Arrays:
        task = functools.partial(run_range, self.cell, first, stop)
        if self.client is None:
            return task()
        ((_, outcome),) = on_cluster({"again": task}, self.client)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _compare(self, stored: Arrays, first: int, stop: int, is_edited: bool) -> None:
        fresh, done = self._run(first, stop), is_done(stored)
        if len(wrong := np.flatnonzero(done & ~is_done(fresh))):
            row = wrong[0]
            raise self.workspace.other_work(
                f"{self.label}, whose stored replication {first + row} now raises "
                f"{fresh['status'][row]}"
            )
        quantities = quantities_of(stored, fresh)
        old, new = (on_quantities(x, quantities)[done] for x in (stored, fresh))
        differs = _differ(old, new, _ROUNDING if self.is_same_machine else _OPTIMISER)
        if not differs.any():
            return
        # A timing, or a draw that ignores the key, differs between any two runs.
        again = self._run(first, stop)
        unsteady = np.zeros(len(quantities), bool)
        if set(again["quantities"]) <= set(quantities):
            unsteady = _differ(new, on_quantities(again, quantities)[done], (0.0, 0.0))
        if not self.is_same_machine and _is_monte_carlo(self.cell.estimator):
            estimates = np.isin(COLUMNS, ["estimate", "se"])
            has_se = np.isfinite(old[..., COLUMNS.index("se")]).all(0)
            is_far = _differ(np.where(estimates, old, 0), np.where(estimates, new, 0), _SAMPLER)
            unsteady |= ~(has_se & is_far)
        changed = differs if is_edited else differs & ~unsteady
        if changed.any():
            raise self.workspace.other_work(
                f"{self.label}, which no longer gives the stored {quantities[changed.argmax()]} "
                "when a replication is run again"
            )
        listed = ", ".join(np.array(quantities)[differs])
        warn(
            JaxtermWarning(
                f"The values of {listed} from {self.label} vary from run to run or between "
                "machines, so they cannot show whether its code has changed. The study resumes."
            )
        )


def _differ(
    old: np.ndarray, new: np.ndarray, tolerance: tuple[float, float]
) -> Bool[np.ndarray, " quantities"]:
    """Which quantities of these (replication, quantity, column) values have moved too far."""
    of_value, of_se = tolerance
    size, se = (
        np.abs(np.nan_to_num(old[..., [COLUMNS.index(name)]], posinf=0.0, neginf=0.0))
        for name in ("estimate", "se")
    )
    allowed = of_value * (size + 1e-7) + of_se * se
    return ~np.isclose(new, old, rtol=of_value, atol=allowed, equal_nan=True).all((0, 2))
