"""A folder of finished pieces of one long job, which only that same job may add to.

`job.json` holds the format, digests of the job's parts, and any probes of a user's code. Each piece
is an `.npz` file of plain arrays, written atomically, so a file that exists is whole.
"""

import json
import sys
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxterm.errors import InputError, JaxtermWarning, printable, warn
from jaxterm.models import Model
from jaxterm.shapes import ByName
from jaxterm.storage import older
from jaxterm.storage.atomic import as_path, atomic_write
from jaxterm.storage.probes import Probe
from jaxterm.storage.schema import FORMAT, fingerprint, with_stored_transition

Reading = Callable[[Model, ByName | None], Model]
_MANIFEST = "job.json"
# What a manifest must hold, for each kind of job. A list stands for any number of its one item.
_COMMON = {"kind": str, "format": int, "identity": dict}
_DETAILS: dict[str, dict[str, Any]] = {
    "study": {"cells": [{"design": str, "estimator": str, "replications": int, "chunk": int}]},
    "backtest": {
        "setup": str,
        "has_bayesian_bands": bool,
        "chunks": [str],
        "origins": int,
        "steps": [int],
        "horizons": [float],
        "maturities": [float],
        "level": float,
    },
}


def _with_matched_moments(model: Model, prior: ByName | None) -> Model:
    return with_stored_transition(model.settled(prior), "exact")


# A job carries on with the laws that its call meant when it was begun: the simplest for each
# "auto", and moment-matched steps where exact ones have no closed form.
EARLIER_DEFAULTS: tuple[Reading, ...] = (Model.settled, _with_matched_moments)


class OtherWork(InputError):
    """The folder holds another job than the one that is asked for."""


def _require(value: Any, form: Any, name: str) -> None:
    """Raise a `ValueError` unless `value` has this form. Every int of a manifest is a count."""
    kind: Any = form if isinstance(form, type) else type(form)
    if not isinstance(value, kind) or (kind is int and value < 1):
        raise ValueError(f"{name} is missing or wrong in {_MANIFEST}")
    if isinstance(form, dict):
        for key, part in form.items():
            _require(value.get(key), part, repr(key))
    elif isinstance(form, list):
        for item in value:
            _require(item, form[0], name)


class Workspace:
    """The folder of a job of this `kind`."""

    def __init__(self, folder: object, kind: str) -> None:
        self.folder, self.kind = as_path(folder), kind

    def manifest(self, form: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """What the folder says of its job, with the details in `form`; by default all of them."""
        try:
            manifest = json.loads((self.folder / _MANIFEST).read_text(encoding="utf-8"))
            _require(manifest, {"kind": str, "format": int}, "everything")
            if manifest["kind"] == self.kind and manifest["format"] <= FORMAT:
                details = _DETAILS.get(self.kind, {}) if form is None else form
                _require(manifest, {**_COMMON, **details}, "everything")
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self.folder} holds no readable {self.kind} ({error}); check the name, restore "
                f"{_MANIFEST} from a copy, or use another folder."
            ) from None
        if manifest["kind"] != self.kind:
            raise OtherWork(
                f"{self.folder} holds a {manifest['kind']}, not a {self.kind}; use another folder."
            )
        if manifest["format"] > FORMAT:
            raise InputError(f"{self.folder} was written by a later jaxterm; upgrade to open it.")
        return manifest

    @property
    def is_begun(self) -> bool:
        """Whether the folder holds a job of this kind."""
        try:
            return json.loads((self.folder / _MANIFEST).read_bytes())["kind"] == self.kind
        except (OSError, ValueError, KeyError, TypeError):
            return False

    @property
    def format(self) -> int:
        """The format in which the job was begun, or will be. A folder keeps it for good."""
        return self.manifest({})["format"] if (self.folder / _MANIFEST).exists() else FORMAT

    def digests(self, identity: Mapping[str, object]) -> dict[str, str]:
        """Those of a job's parts, in this folder's format."""
        version = self.format
        return {name: fingerprint(value, version) for name, value in identity.items()}

    def was_begun_with(self, part: str, value: object) -> bool:
        """Whether it holds a job with this value for one part of its identity."""
        if not self.is_begun:
            return False
        return bool(self.manifest({})["identity"].get(part) == self.digests({part: value})[part])

    def model_as_begun(self, model: Model, prior: ByName | None) -> Model:
        """The model under the `EARLIER_DEFAULTS` with which the job was begun, if any."""
        earlier = (reading(model, prior) for reading in EARLIER_DEFAULTS)
        return next((one for one in earlier if self.was_begun_with("the model", one)), model)

    def claim(
        self,
        identity: Mapping[str, object],
        details: Mapping[str, object],
        may_differ: Collection[str] = (),
    ) -> dict[str, Any]:
        """Start the job, or check that it is the one in the folder. Returns the first `details`.

        Args:
            may_differ: parts of `identity` that the caller compares in another way.
        """
        digests = self.digests(identity)
        if not (self.folder / _MANIFEST).exists():
            if self.pieces():
                raise InputError(f"{self.folder} holds other results; use an empty folder.")
            self._describe({"kind": self.kind, "format": FORMAT, "identity": digests, **details})
        form = {name: x for name, x in _DETAILS.get(self.kind, {}).items() if name in details}
        manifest = self.manifest(form)
        stored = manifest["identity"]
        changed = {name for name in {*stored, *digests} if stored.get(name) != digests.get(name)}
        if changed := changed - (stored.keys() & may_differ):
            raise self.other_work(", ".join(sorted(changed)))
        return manifest

    def other_work(self, difference: str) -> OtherWork:
        """The refusal to add to a job that differs in this."""
        advice = older.reading_advice(difference) if self.format == 1 else ""
        return OtherWork(
            f"{self.folder} holds a different {self.kind}: it differs in {difference}. Results are "
            f"never mixed; undo the change, or use another folder.{advice}"
        )

    def check_probes(self, probes: Mapping[str, Probe], in_use: Collection[str]) -> None:
        """Refuse if the user's code computes other values than it did, and record what is new.

        Args:
            in_use: the names of the probes on which stored pieces rest.
        """
        if not probes:
            return
        records = self.manifest({}).get("probes", {})
        for name, probe in probes.items():
            if name in in_use and name in records:
                try:
                    changes = probe.changes(records[name])
                except (KeyError, ValueError, TypeError, AttributeError) as error:
                    raise InputError(
                        f"{self.folder / _MANIFEST} is damaged ({error!r}); restore it from a "
                        "copy, or use another folder."
                    ) from None
                if changes:
                    raise self.other_work(f"the code of {name} (its {', '.join(changes)})")
                continue
            if name in in_use:
                message = (
                    f"{self.folder} has no record of what the code of {name} computed, so an edit "
                    "to it would go unnoticed. If there was one, use another folder."
                )
                warn(JaxtermWarning(message))
            records[name] = probe.record()
        self.amend(probes=records)

    def amend(self, **entries: object) -> None:
        """Change these entries of the manifest, which is not touched if it has them already."""
        manifest = self.manifest({})
        if manifest | entries != manifest:
            self._describe(manifest | entries)

    def _describe(self, manifest: Mapping[str, object]) -> None:
        with atomic_write(self.folder / _MANIFEST) as draft:
            draft.write_text(json.dumps(manifest, indent=1), encoding="utf-8")

    def announce(self, done: str) -> None:
        """Say how much was found done. It is no progress report, and so is never left out."""
        print(printable(f"Resuming the {self.kind} in {self.folder}: {done}."), file=sys.stderr)

    def pieces(self) -> list[str]:
        """The names of the finished pieces, sorted."""
        return sorted(path.stem for path in self.folder.glob("*.npz") if path.exists())

    def has(self, name: str) -> bool:
        """Whether this piece is finished."""
        return (self.folder / f"{name}.npz").exists()

    def write(self, name: str, arrays: Mapping[str, ArrayLike]) -> None:
        """Store a piece."""
        # NumPy would pickle such an array, and only from 2.2 on can it be told not to.
        if any(np.asarray(x).dtype.hasobject for x in arrays.values()):
            raise TypeError(f"The piece {name} holds objects, which cannot be stored.")
        with atomic_write(self.folder / f"{name}.npz") as draft, draft.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def read(self, name: str) -> dict[str, np.ndarray]:
        """A finished piece."""
        path = self.folder / f"{name}.npz"
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                return dict(arrays)
        except MemoryError:
            raise
        # zipfile and NumPy report a bad byte as nearly any kind of exception.
        except Exception as error:
            raise InputError(
                f"{path} is damaged ({error}); delete it, and it will be computed again."
            ) from None
