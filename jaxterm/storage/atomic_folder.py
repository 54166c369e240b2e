"""Changing several files of a folder together, so that a reader finds all old or all new.

The folder itself cannot be swapped: it may hold other files, or be the working directory. So the
new files are written in `DRAFT/new`, and the old ones get second names in `DRAFT/old`. Each name in
the folder then becomes a symbolic link through `DRAFT/current`, which points to `old`. One rename
points it to `new`, and the links are replaced by the files that they lead to. After a kill at any
step the names all lead to one version, and the next write tidies up.
"""

import contextlib
import errno
import os
import shutil
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from jaxterm.storage.atomic import locked, writing_to

DRAFT = ".jaxterm-draft"
# How a file system such as FAT, or Windows without the privilege, says that it has no links.
_NO_LINKS = {errno.EPERM, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EXDEV}


def _files_in(folder: Path) -> list[Path]:
    return sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())


@contextlib.contextmanager
def atomic_files(folder: Path, approve: Callable[[list[Path]], Collection[Path]]) -> Iterator[Path]:
    """Give an empty folder, whose files move into `folder` together if the block succeeds.

    Args:
        approve: is given the new files' names, while no other process can change the folder in this
            way. It raises to refuse them, or returns the names of further files to remove.
    """
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder, alone=True, wait=True):
            _tidy(folder)
            try:
                (new := folder / DRAFT / "new").mkdir(parents=True)
                yield new
                written = _files_in(new)
                outdated = [name for name in approve(written) if (folder / name).exists()]
                _switch(folder, sorted({*written, *outdated}))
            finally:
                _tidy(folder)


def _switch(folder: Path, names: list[Path]) -> None:
    draft = folder / DRAFT
    old, new = draft / "old", draft / "new"
    present = [name for name in names if (folder / name).exists()]
    old.mkdir()
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (old / name).parent.mkdir(parents=True, exist_ok=True)
        if name in present and (new / name).exists():
            shutil.copymode(folder / name, new / name)
    try:
        for name in present:
            os.link(os.path.realpath(folder / name), old / name)
        _point(draft, draft / "current", old)
    except OSError as error:
        if error.errno not in _NO_LINKS:
            raise
        _switch_without_links(folder, names)
        return
    for name in names:
        _point(draft, folder / name, draft / "current" / name)
    _point(draft, draft / "current", new)


def _switch_without_links(folder: Path, names: list[Path]) -> None:
    """A kill can leave some files missing, but never old ones beside new ones."""
    for name in names:
        (folder / name).unlink(missing_ok=True)
    for name in _files_in(new := folder / DRAFT / "new"):
        (new / name).replace(folder / name)


def _point(draft: Path, link: Path, target: Path) -> None:
    """Make `link` lead to `target`, in one step."""
    whole = Path(os.path.realpath(draft), target.relative_to(draft))
    (draft / "link").symlink_to(os.path.relpath(whole, os.path.realpath(link.parent)))
    (draft / "link").replace(link)


def _tidy(folder: Path) -> None:
    """Replace each link into the draft by the file that it leads to, and remove the draft."""
    if not (draft := folder / DRAFT).exists():
        return
    for name in {*_files_in(draft / "old"), *_files_in(draft / "new")}:
        link = folder / name
        if link.is_symlink() and DRAFT in link.readlink().parts:
            if link.exists():
                (draft / "current" / name).replace(link)
            else:
                link.unlink()
    shutil.rmtree(draft)
