"""`Fit.save` and the reading half of `jt.load`. docs/storage.md has the netCDF format."""

import contextlib
import hashlib
import io
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.checks import FileName
from jaxterm.data.panel import Panel
from jaxterm.deferred import xr
from jaxterm.errors import InputError
from jaxterm.inference.driver import Mode
from jaxterm.models import Model, ParameterSpace
from jaxterm.models.distributions import Distribution
from jaxterm.models.priors.mean_yields import MeanYields
from jaxterm.shapes import ByName
from jaxterm.storage.atomic import atomic_write
from jaxterm.storage.record import FitRecord, by_draw, groups
from jaxterm.storage.schema import (
    SIMPLEST_LAWS,
    FromLaterRelease,
    NotBuiltIn,
    Recipe,
    agrees,
    from_recipe,
    recipe_text,
    to_recipe,
    with_stored_transition,
)

FORMAT, FORMAT_VERSION = "jaxterm fit", 2
_PLAIN_FIELDS = ("method", "thin", "seconds", "sampler_problems", "versions")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A file ends with this and the SHA-256 of all that comes before it, which HDF5 passes over.
_SEAL = b"\njaxterm sha256 "
_SEAL_BYTES = len(_SEAL) + 64
_ARRAY_GROUPS = {"draws": "posterior", "stats": "sample_stats"}
_AROUND = "around_estimate"


def priors_in_force(
    model: Model, panel: Panel, prior: Mapping[str, Any]
) -> dict[str, Distribution]:
    """The prior of each free parameter, whether it was passed or is the default."""
    space = ParameterSpace(model, len(panel.maturities), prior).for_curve(MeanYields.of(panel))
    return {block.name: space.priors[block.name] for block in space.blocks if len(block.free)}


def save(fit: FitRecord, path: FileName) -> None:
    """Write the whole fit to a netCDF file, atomically. `jt.load` reads it back."""
    write(fit, path, None)


def write(
    fit: FitRecord, path: FileName, estimate: ByName | None, around: ByName | None = None
) -> None:
    """`estimate` holds what an `Estimate` has beyond its results, and `around` its `draws`."""
    key = {
        "data": tuple(np.asarray(jax.random.key_data(fit.key)).tolist()),
        "generator": str(jax.random.key_impl(fit.key)),
    }
    values = {name: getattr(fit, name) for name in ("model", "prior", *_PLAIN_FIELDS)} | {
        "priors_in_force": priors_in_force(fit.model, fit.panel, fit.prior),
        "key": key,
        "modes": tuple(mode._asdict() for mode in fit.modes),
        "names": {field: tuple(getattr(fit, field)) for field in _ARRAY_GROUPS},
    }
    # Format 2 only adds to format 1, so a file that needs nothing of it stays readable as that.
    version = 2 if fit.holds_parameters or fit.panel.series else 1
    values |= {"estimate": estimate} if estimate else {}
    values |= {"requested_draws": fit.requested_draws} if fit.requested_draws else {}
    values |= {"checksum": "sha256"}
    attributes = {name: json.dumps(to_recipe(x), allow_nan=False) for name, x in values.items()}
    root = xr.Dataset(attrs={"format": FORMAT, "format_version": version, **attributes})
    arrays = groups(fit) | ({_AROUND: by_draw(around)} if around else {})
    checksums = {
        f"/{name}": {
            label: {"fletcher32": True}
            for label, array in group.variables.items()
            if array.size and array.ndim and array.dtype.kind in "biufM"
        }
        for name, group in arrays.items()
    }
    tree = xr.DataTree.from_dict({"/": root, **arrays})
    # HDF5 crashes the process when a write fails under it, so it writes only to memory.
    image = io.BytesIO()
    tree.to_netcdf(image, engine="h5netcdf", encoding=checksums)
    with atomic_write(path) as draft, draft.open("wb") as file:
        file.write(image.getbuffer())
        file.write(_seal(image.getbuffer()))


def _seal(content: memoryview) -> bytes:
    return _SEAL + hashlib.sha256(content).hexdigest().encode()


@contextlib.contextmanager
def blaming_damage(path: Path) -> Iterator[None]:
    """Report whatever goes wrong in making sense of a file as damage to that file."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    # HDF5 and the layers above it report a bad byte as nearly any kind of exception.
    except Exception as error:
        raise InputError(
            f"{path} is truncated or damaged ({type(error).__name__}: {error}). Copy it again "
            "from its source, or make it anew."
        ) from error


def _read_tree(path: Path) -> "xr.DataTree":
    """The whole file in memory, if it is a fit in a format that this release knows."""
    import h5py

    try:
        with path.open("rb") as file:
            start = file.read(len(_HDF5_SIGNATURE))
            content = start + file.read() if _HDF5_SIGNATURE.startswith(start) else b""
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}); check the name.") from None
    foreign = f"{path} is not a saved {FORMAT}; give a file that jaxterm wrote."
    if not _HDF5_SIGNATURE.startswith(start):
        raise InputError(foreign)
    # This comes first, since a bad byte can make HDF5 crash or hang.
    is_sealed = content[-_SEAL_BYTES:].startswith(_SEAL)
    if is_sealed and content[-_SEAL_BYTES:] != _seal(memoryview(content)[:-_SEAL_BYTES]):
        raise ValueError("it fails its checksum")
    # Another program's file may be no valid netCDF, so the label is read at the level below.
    with h5py.File(io.BytesIO(content), "r") as raw:
        label, stored = raw.attrs.get("format"), raw.attrs.get("format_version")
        was_sealed = "checksum" in raw.attrs
    if not isinstance(label, str) or label != FORMAT:
        raise InputError(foreign)
    if stored.item() > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {stored.item()}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade jaxterm."
        )
    if was_sealed and not is_sealed:
        raise ValueError("its checksum is gone, as happens when another program rewrites it")
    # In nanoseconds, the default, dates reach only from 1678 to 2261.
    times = xr.coders.CFDatetimeCoder(time_unit="s")
    with xr.open_datatree(io.BytesIO(content), engine="h5netcdf", decode_times=times) as tree:
        return tree.load()


def read_fields(path: Path, model: Model | None, prior: object) -> dict[str, Any]:
    """The fields of the `Fit` in a file. `model` and `prior` are the user's own, or None."""
    tree: Any = _read_tree(path)

    def value(name: str) -> Any:
        return from_recipe(json.loads(tree.attrs[name]))

    fields = {name: value(name) for name in _PLAIN_FIELDS}
    for name, given in (("model", model), ("prior", prior)):
        fields[name] = _restored(path, name, json.loads(tree.attrs[name]), given)
    for field, names in value("names").items():
        fields[field] = {name: tree[_ARRAY_GROUPS[field]][name].values for name in names}
    key, observed = value("key"), tree["observed_data"]
    dates = observed["date"].values
    series = tree["observed_series"].to_dataset() if "observed_series" in tree.children else None
    named = (
        () if series is None else zip(series["series"].values, series["values"].values, strict=True)
    )
    fields |= {
        "estimate": value("estimate") if "estimate" in tree.attrs else None,
        "requested_draws": value("requested_draws") if "requested_draws" in tree.attrs else None,
        "key": jax.random.wrap_key_data(jnp.array(key["data"], np.uint32), impl=key["generator"]),
        "modes": tuple(Mode(**mode) for mode in value("modes")),
        "states": tree["states"]["level"].values,
        "panel": Panel._trusted(
            observed["yields"].values,
            observed["maturity"].values,
            tree["constant_data"]["dt"].values,
            dates if dates.dtype.kind == "M" else None,
            series={str(name): values for name, values in named},
        ),
    }
    if fields["estimate"]:
        around = tree.children.get(_AROUND)
        fields["estimate"]["draws"] = around and {x: around[x].values for x in fields["draws"]}
    if fields["states"].shape[2:] != (len(dates), fields["model"].factors):
        raise ValueError("its model, data and draws do not belong together")
    # Evidence needs the prior that was sampled, even if a later release has another default.
    current = priors_in_force(fields["model"], fields["panel"], fields["prior"])
    for name, recipe in json.loads(tree.attrs["priors_in_force"])["mapping"]:
        if name in current and not agrees(recipe, to_recipe(current[name])):
            fields["prior"] = {name: _restored(path, "prior", recipe, None), **fields["prior"]}
    return fields


def _restored(path: Path, name: str, recipe: Recipe, given: object) -> object:
    """The stored model or prior: rebuilt, or the one given if it is what the file describes."""
    if isinstance(given, Model):
        stored = SIMPLEST_LAWS | recipe["fields"]
        given = given.with_laws(**{choice: stored[choice] for choice in given.undecided})
        given = with_stored_transition(given, stored.get("transition"))
    if given is not None:
        if not agrees(recipe, to_recipe(given)):
            raise InputError(
                f"{path} was fitted with the {name} {recipe_text(recipe)}, not "
                f"{recipe_text(to_recipe(given))}; pass the same one."
            )
        return given
    try:
        return from_recipe(recipe)
    except NotBuiltIn as error:
        raise InputError(
            f"The {name} in {path} uses {str(error)!r}, which is not part of jaxterm, and a file "
            f"holds no code. Build {recipe_text(recipe)} and call jt.load(path, {name}=...)."
        ) from None
    except FromLaterRelease as error:
        raise InputError(
            f"The {name} in {path} uses {error}, which this release lacks; upgrade jaxterm."
        ) from None
