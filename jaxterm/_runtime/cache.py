"""JAX's persistent compilation cache, which spares a second run most of its compiling."""

import contextlib
import functools
import os
from pathlib import Path

import jax
from jax._src.compilation_cache import decompress_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache

MOST_BYTES = 2**30
_OFF = {"0", "off", "false", "no"}
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"


@functools.cache
def use_compilation_cache() -> Path | None:
    """Keep compiled code in the user's cache folder, and return that; unless JAX has its own."""
    settings, wish = jax.config.values, os.environ.get("JAXTERM_CACHE", "")
    has_own = settings["jax_compilation_cache_dir"] is not None
    if has_own or not settings["jax_enable_compilation_cache"] or wish.lower() in _OFF:
        return None
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxterm"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        tidy(folder, MOST_BYTES)
    except (OSError, RuntimeError):
        return None  # without a home to write to, the work is only compiled again
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if settings[_LEAST_SECONDS] == 1.0 and _LEAST_SECONDS.upper() not in os.environ:
        jax.config.update(_LEAST_SECONDS, 0.05)
    # JAX looks for a cache at its first compilation only.
    reset_cache()
    return folder


def tidy(folder: Path, most_bytes: int) -> None:
    """Delete the entries that are damaged, and those least lately used that do not fit.

    JAX passes over a damaged entry with a warning, but never replaces it. Its own size limit needs
    a lock on every read, and fails for good once a process is killed between its two files.
    """
    stamp, entries = folder / "checked", []
    checked = stamp.stat().st_mtime if stamp.exists() else 0.0
    stamp.touch()
    for path in folder.glob("*-cache"):
        # Another process may be tidying too.
        with contextlib.suppress(FileNotFoundError):
            found = path.stat()
            if found.st_mtime >= checked and not _is_whole(path.read_bytes()):
                path.unlink()
            else:
                entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (most_bytes := most_bytes - size) < 0:
            path.unlink(missing_ok=True)


def _is_whole(entry: bytes) -> bool:
    try:
        return bool(decompress_executable(entry))
    except Exception:  # each compressor has an error of its own
        return False
