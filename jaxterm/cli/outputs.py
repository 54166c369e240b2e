"""The rule for what a command writes.

An input is never replaced. Other files are replaced only with `--overwrite`, unless they are the
results of this very work. A folder's files change together or not at all.
"""

import contextlib
import dataclasses
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from jaxterm.errors import InputError
from jaxterm.storage.atomic import as_path, writing_to
from jaxterm.storage.atomic_folder import atomic_files
from jaxterm.storage.folders import OtherWork

Result = TypeVar("Result")
# A job that is to replace another runs here, so that the other stays whole until it is finished.
_SUCCESSOR = ".jaxterm-next"
_JOB_FILE = re.compile(r"job\.json|\d{4,}-\d{9}\.npz")


def check_places(
    paths: Iterable[Path], inputs: Collection[object], may_replace: Callable[[], bool]
) -> None:
    """Refuse to write to `paths`, if that would break the rule."""
    present = [path for path in paths if path.exists()]
    sources = [source for source in map(as_path, inputs) if source.exists()]
    for path in present:
        if not path.is_file():
            raise InputError(f"{path} is a folder or a device; choose another place with --out.")
        if any(map(path.samefile, sources)):
            raise InputError(
                f"{path} is an input of this command, and is never replaced; choose another place "
                "with --out."
            )
    if present and not may_replace():
        raise InputError(
            f"{present[0]} is there already, and would be replaced; choose another place with "
            "--out, or pass --overwrite."
        )


def check_writable(folder: Path) -> None:
    """Make sure now that results can go there, rather than after the work is done."""
    with writing_to(folder):
        nearest = next(x for x in (folder, *folder.absolute().parents) if x.exists())
        tempfile.TemporaryFile(dir=nearest).close()


@dataclasses.dataclass
class Output:
    """The folder of a command's results. Making one checks it, so do that before any work.

    Attributes:
        names: of every file that the command may write. With `--overwrite`, those that it does not
            write this time are removed, since they belong to the earlier results.
        is_same_work: tells whether the files that are there come from this very work.
    """

    folder: Path
    names: Collection[str]
    inputs: Collection[object]
    overwrite: bool
    is_same_work: Callable[[], bool] = lambda: False
    _replaces_job: bool = dataclasses.field(default=False, init=False)

    def __post_init__(self) -> None:
        self.check(self.names)
        check_writable(self.folder)

    def check(self, names: Iterable[str | Path]) -> None:
        """Refuse to write files of these names, if that would break the rule."""
        paths = [self.folder / name for name in names]
        check_places(paths, self.inputs, lambda: self.overwrite or self.is_same_work())

    def resume(self, job: Callable[[Path], Result]) -> Result:
        """`job(folder)`, for a study or a backtest, which keeps its chunks in that folder."""
        try:
            return job(self.folder)
        except OtherWork as error:
            if not self.overwrite:
                raise OtherWork(f"{error} To replace it, pass --overwrite.") from None
        self._replaces_job, successor = True, self.folder / _SUCCESSOR
        try:
            return job(successor)
        except OtherWork:
            shutil.rmtree(successor)
        return job(successor)

    @contextlib.contextmanager
    def writing(self) -> Iterator[Path]:
        """Give a place for the results, which all move into the folder if the block succeeds."""
        successor = self.folder / _SUCCESSOR

        def approve(written: list[Path]) -> list[Path]:
            outdated = [Path(name) for name in self.names] if self.overwrite else []
            outdated += _job_files(self.folder) if self._replaces_job else []
            # Another command may have written there while this one worked.
            self.check([*written, *outdated])
            return outdated

        with atomic_files(self.folder, approve) as draft:
            for name in _job_files(successor) if self._replaces_job else ():
                shutil.copy(successor / name, draft / name)
            yield draft
        if self.overwrite:
            shutil.rmtree(successor, ignore_errors=True)


def _job_files(folder: Path) -> list[Path]:
    return [Path(path.name) for path in folder.iterdir() if _JOB_FILE.fullmatch(path.name)]
