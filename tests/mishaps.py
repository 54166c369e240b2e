"""Full disks and kills, at a chosen step of the writing."""

import contextlib
import errno
import os
import resource
import shutil
import signal
import sys
from unittest import mock

# Every call by which the contents of a folder change, or a file's are made to last.
_CALLS = ("fsync", "link", "symlink", "replace", "unlink", "rmdir")
_NEED_SPACE = ("fsync", "link", "symlink")


@contextlib.contextmanager
def files_of_at_most(size):
    """As under `ulimit -f`, in bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@contextlib.contextmanager
def before_each_step(folder, action):
    """Call `action(number, name of the call)` before each step that changes `folder`."""
    steps, is_busy = [], [False]

    def watched(name, call):
        def step(*arguments, **options):
            is_ours = name == "fsync" or options.get("dir_fd") or str(folder) in str(arguments)
            if is_ours and not is_busy[0]:
                is_busy[0] = True
                try:
                    steps.append(name)
                    action(len(steps) - 1, name)
                finally:
                    is_busy[0] = False
            return call(*arguments, **options)

        return step

    with mock.patch.multiple(os, **{name: watched(name, getattr(os, name)) for name in _CALLS}):
        yield steps


def copying_each_step(folder, copies):
    """Keep in `copies` what a kill before each step would have left of `folder`."""

    def copy(number, _):
        shutil.copytree(folder, copies / f"{number:04d}", symlinks=True)

    return before_each_step(folder, copy)


def full_from(first, folder):
    """A disk that is full from this step on."""

    def fail(number, name):
        if number >= first and name in _NEED_SPACE:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    return before_each_step(folder, fail)


def without_figures():
    """Reports of text alone. Drawing takes most of a small command's time, and writes nothing."""
    return mock.patch("jaxterm.results.figures.page.Page.figure")


def visible(folder):
    """The contents of the files that a reader finds, by name."""
    names = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {str(x): (folder / x).read_bytes() for x in names if not str(x).startswith(".")}


def leftovers(folder):
    """Drafts and links."""
    return [path for path in folder.rglob("*") if path.name.startswith(".") or path.is_symlink()]


if __name__ == "__main__":
    # STEP FOLDER ARGUMENTS...: the command, killed before this step.
    from jaxterm.cli import main

    def kill(number, _):
        if number == int(sys.argv[1]):
            os.kill(os.getpid(), signal.SIGKILL)

    with without_figures(), before_each_step(sys.argv[2], kill):
        sys.exit(main(sys.argv[3:]))
