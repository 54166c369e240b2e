"""A pytest plugin, `-p tests.resuming`, that skips what has already passed on the same source.

Each pass leaves a file in pytest's cache at once, so a run that is killed loses nothing.
"""

import hashlib
import sys

import pytest

RECORD = pytest.StashKey()


def source_digest(root):
    """Of the environment's location, and of the source in jaxterm/, tests/ and experiments/."""
    digest = hashlib.sha256(sys.prefix.encode())
    patterns = "jaxterm/**/*", "tests/**/*", "experiments/*.py"
    for path in sorted(path for pattern in patterns for path in root.glob(pattern)):
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(bytes(path.relative_to(root)) + b"\0" + path.read_bytes())
    return digest.hexdigest()


def pytest_collection_modifyitems(config, items):
    folder = config.cache.mkdir(f"passed-{source_digest(config.rootpath)}")
    for item in items:
        item.stash[RECORD] = folder / hashlib.sha256(item.nodeid.encode()).hexdigest()
        if item.stash[RECORD].exists():
            item.add_marker(pytest.mark.skip("already passed on this source"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed:
        item.stash[RECORD].unlink(missing_ok=True)
    elif report.passed and report.when == "call":
        item.stash[RECORD].touch()
    return report
