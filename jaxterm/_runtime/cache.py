"""The folder that keeps jaxterm's programs between runs.

JAX's own persistent cache is left alone, since it would take in every program of the process.
Entries are code that is run, so only the user's own files in the user's own folder are read.
"""

import contextlib
import functools
import gc
import os
import stat
import tempfile
import zlib
from pathlib import Path

import jax

from jaxterm.errors import printable, warn

MOST_BYTES = 2**30
_OFF = {"0", "off", "false", "no"}
_SUFFIX = "-cache"
_IN_USE, _ALLOWED = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def is_jax_caching() -> bool:
    """Whether the user has given JAX a persistent cache of its own."""
    settings = jax.config.values
    return bool(settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"])


def use_compilation_cache() -> Path | None:
    """The folder, made ready; or None if caching is turned off, or is left to JAX."""
    is_off = os.environ.get("JAXTERM_CACHE", "").lower() in _OFF
    if is_off or is_jax_caching() or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    return _opened(os.environ.get("XDG_CACHE_HOME") or "~/.cache")


@functools.cache
def _opened(parent: str) -> Path | None:
    try:
        folder = Path(parent).expanduser().absolute() / "jaxterm"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if _is_private(folder.stat()):
            tidy(folder, MOST_BYTES)
            return folder
    except (OSError, RuntimeError):
        return None  # without a home to write to, the work is only compiled again
    warn(
        UserWarning(
            f"Others can write to {printable(folder)}, so jaxterm does not use it as its cache. "
            "Delete it, or set XDG_CACHE_HOME to a folder of your own."
        )
    )
    return None


def _is_private(found: os.stat_result) -> bool:
    """Whether only this user can change the file. Windows has no such bits to show it."""
    if not hasattr(os, "geteuid"):
        return True
    return found.st_uid == os.geteuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def tidy(folder: Path, most_bytes: int) -> None:
    """Delete the entries that do not fit, beginning with those least lately used."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        # Another process may be tidying too.
        with contextlib.suppress(FileNotFoundError):
            found = path.stat()
            entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (most_bytes := most_bytes - size) < 0:
            path.unlink(missing_ok=True)


def read(folder: Path, name: str) -> bytes | None:
    """What was written under this name, unless it is absent, damaged or open to others."""
    try:
        with (folder / f"{name}{_SUFFIX}").open("rb") as file:
            # Whoever can write to a folder above could have put another in this one's place.
            if not _is_private(os.fstat(file.fileno())):
                return None
            label, _, content = zlib.decompress(file.read()).partition(b"\n")
    except (OSError, zlib.error):
        return None
    return content if label == name.encode() else None


def write(folder: Path, name: str, content: bytes) -> None:
    """Keep it, whole or not at all. A full disk is no reason to stop a fit."""
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(dir=folder, suffix=_SUFFIX)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(zlib.compress(name.encode() + b"\n" + content, level=1))
            os.replace(draft, folder / f"{name}{_SUFFIX}")
        finally:
            Path(draft).unlink(missing_ok=True)


def make_room_to_compile() -> None:
    """Drop all compiled programs if half of the memory mappings are used. Call it between fits.

    XLA maps memory for each kernel on a CPU, which makes some 1,600 mappings for the simplest fit.
    Linux usually allows a process 65,530, and beyond its limit XLA aborts the process.
    """
    try:
        in_use, allowed = _IN_USE.read_bytes().count(b"\n"), int(_ALLOWED.read_text())
    except OSError:  # only Linux has this limit
        return
    if 2 * in_use > allowed:
        jax.clear_caches()
        gc.collect()
