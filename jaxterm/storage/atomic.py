"""Writing a file or a table so that a reader finds either the old one or the whole new one."""

import contextlib
import csv
import os
import platform
import re
import secrets
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path

from jaxterm.checks import FileName
from jaxterm.deferred import DataFrame
from jaxterm.errors import InputError

# Where a spreadsheet may start a cell, in any locale, and find the sign of a formula.
_FORMULA = re.compile(r"(?:^|(?<=[;\t]))(?=[\s\"]*[-=+@\uff0d\uff1d\uff0b\uff20])")


class WriteError(InputError, OSError):
    """A write failed, and left what was there before as it was."""


def as_path(path: object) -> Path:
    """A file name as a `Path`, with `~` expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path must be the name of a file, not {path!r}.")
    return Path(os.path.expanduser(path))


@contextlib.contextmanager
def writing_to(place: Path) -> Iterator[None]:
    """Report an error of the system as a `WriteError` that names `place`, and not some draft."""
    try:
        yield
    except OSError as error:
        cause = error.__cause__ if isinstance(error, WriteError) else error
        reason = getattr(cause, "strerror", None) or cause
        raise WriteError(
            f"Cannot write {place} ({reason}); free some space or choose another place."
        ) from cause


@contextlib.contextmanager
def locked(folder: Path, *, alone: bool, wait: bool) -> Iterator[bool]:
    """Lock a folder, alone or with others, and give whether that worked. A kill unlocks it."""
    with contextlib.ExitStack() as stack:
        is_held = False
        if sys.platform != "win32":
            import fcntl

            mode = (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | (0 if wait else fcntl.LOCK_NB)
            # Another process has it, or this file system has no locks.
            with contextlib.suppress(OSError):
                stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                fcntl.flock(handle, mode)
                is_held = True
        yield is_held


def _draft_prefix() -> str:
    """It names the host, since a lock on a shared folder may not reach other hosts."""
    return f".jaxterm-{zlib.crc32(platform.node().encode()):08x}-"


def remove_abandoned_drafts(folder: Path) -> None:
    """Delete what killed processes left half written. A live writer holds the folder's lock."""
    with locked(folder, alone=True, wait=False) as is_alone, contextlib.suppress(OSError):
        if is_alone:
            for draft in folder.glob(f"{_draft_prefix()}*.partial"):
                draft.unlink()


@contextlib.contextmanager
def atomic_write(path: object) -> Iterator[Path]:
    """Give a temporary file that replaces `path` if the block succeeds, and is removed if not.

    Missing folders are made, and a symbolic link is written through.
    """
    named = as_path(path)
    if named.exists() and not named.is_file():
        raise InputError(f"{named} is a folder or a device; give the name of a file.")
    target = Path(os.path.realpath(named))
    # A rename is atomic only within one file system, so the draft lies beside its target.
    draft = target.with_name(f"{_draft_prefix()}{secrets.token_hex(8)}.partial")
    try:
        with writing_to(named):
            target.parent.mkdir(parents=True, exist_ok=True)
            remove_abandoned_drafts(target.parent)
            with locked(target.parent, alone=False, wait=True):
                draft.touch(exist_ok=False)
                if target.exists():
                    draft.chmod(target.stat().st_mode | 0o600)
                yield draft
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
                draft.replace(target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _as_text(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell


def write_csv(frame: DataFrame, path: FileName) -> None:
    """Write a frame with its index, atomically, at full precision, with its text kept as text."""
    flat = frame.reset_index(allow_duplicates=True).rename(columns=_as_text)
    texts = set(flat.columns)
    for position, dtype in enumerate(flat.dtypes):
        if dtype.kind == "O":
            flat.isetitem(position, flat.iloc[:, position].map(_as_text))
            texts.update(flat.iloc[:, position].unique())
    # Python does not quote every character that some reader takes for the end of a row.
    plain = all(str(text).isprintable() for text in texts)
    with atomic_write(path) as draft:
        flat.to_csv(
            draft, index=False, quoting=csv.QUOTE_MINIMAL if plain else csv.QUOTE_NONNUMERIC
        )
