"""A folder's files change together, whenever the writing is stopped."""

import errno
import os

import pytest

import jaxterm as jt
from jaxterm.storage import atomic
from jaxterm.storage.atomic_folder import atomic_files
from tests import mishaps

OLD = {"a": b"old a", "plots/b": b"old b", "gone": b"old", "notes": b"mine"}
WRITTEN = {"a": b"new a", "plots/b": b"new b", "more/c": b"new c"}
NEW = WRITTEN | {"notes": b"mine"}


def fill(folder, files):
    for name, content in files.items():
        with atomic.atomic_write(folder / name) as draft:
            draft.write_bytes(content)
    return folder


def change(folder):
    with atomic_files(folder, lambda written: [type(folder)("gone")]) as draft:
        fill(draft, WRITTEN)


def test_a_kill_at_any_step_leaves_all_old_or_all_new_and_the_next_write_tidies_up(tmp_path):
    folder = fill(tmp_path / "out", OLD)
    with mishaps.copying_each_step(folder, tmp_path / "killed"):
        change(folder)
    killed = sorted((tmp_path / "killed").iterdir())
    states = [mishaps.visible(copy) for copy in killed]
    switch = states.index(NEW)
    assert switch > 10
    assert states == [OLD] * switch + [NEW] * (len(states) - switch)
    for copy in [folder, *killed]:
        change(copy)
        assert (mishaps.visible(copy), mishaps.leftovers(copy)) == (NEW, [])


def test_a_disk_that_fills_at_any_step_leaves_all_old(tmp_path):
    with mishaps.before_each_step(tmp_path, lambda *_: None) as steps:
        change(tmp_path / "count")
    refused = 0
    for first in range(len(steps) + 10):
        folder = fill(tmp_path / str(first), OLD)
        try:
            with mishaps.full_from(first, folder):
                change(folder)
            expected = NEW
        except jt.InputError as error:
            assert f"Cannot write {folder} (No space" in str(error)
            expected, refused = OLD, refused + 1
        assert (mishaps.visible(folder), mishaps.leftovers(folder)) == (expected, [])
    assert refused > 10


def test_without_links_old_and_new_are_still_never_mixed(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EPERM, "Operation not permitted")

    folder = fill(tmp_path / "out", OLD)
    monkeypatch.setattr(os, "link", refuse)
    with mishaps.copying_each_step(folder, tmp_path / "killed"):
        change(folder)
    assert (mishaps.visible(folder), mishaps.leftovers(folder)) == (NEW, [])
    for state in map(mishaps.visible, (tmp_path / "killed").iterdir()):
        assert state.items() <= OLD.items() or state.items() <= NEW.items()


def test_the_working_directory_can_be_the_folder_and_privacy_is_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(fill(tmp_path, OLD))
    (tmp_path / "a").chmod(0o600)
    change(type(tmp_path)("."))
    assert mishaps.visible(tmp_path) == NEW
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


def test_an_abandoned_draft_is_removed_but_not_one_in_use(tmp_path):
    with atomic.atomic_write(tmp_path / "slow") as draft:
        fill(tmp_path, {"quick": b""})
        assert draft.exists()
    draft.write_text("as a kill leaves it")
    fill(tmp_path, {"quick": b""})
    assert mishaps.leftovers(tmp_path) == []


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_a_block_that_fails_changes_nothing(tmp_path, failure):
    with pytest.raises(failure), atomic_files(fill(tmp_path, OLD), list) as draft:
        fill(draft, WRITTEN)
        raise failure
    assert (mishaps.visible(tmp_path), mishaps.leftovers(tmp_path)) == (OLD, [])
