"""Writing on other systems, with mocks for what their manuals say."""

import errno
import os
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from tomorecon.running import files
from tomorecon.running.partial_output import PartialOutput


@pytest.mark.skipif(sys.platform != "linux", reason="names descriptors through /proc")
def test_content_is_synced_before_its_name_and_the_folder_after(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda number: synced.append(Path(f"/proc/self/fd/{number}").readlink().name))
    files.write_json(tmp_path / "a.json", {})
    assert synced == ["a.json.draft", tmp_path.name]
    synced.clear()
    for _ in range(2):
        files.Journal(tmp_path / "log").append({})
    assert synced == ["log", tmp_path.name, "log"]
    synced.clear()
    with files.staged(tmp_path / "new") as scratch:
        (scratch / "b").touch()
    assert synced == [tmp_path.name, "b", scratch.name, "new", scratch.name]


@pytest.mark.parametrize("supported", [True, False])
def test_macos_flushes_the_drive_if_it_can(tmp_path, monkeypatch, supported):
    calls = []

    def control(descriptor, command):
        calls.append(command)
        if not supported:
            raise OSError(errno.ENOTSUP, "")

    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=control, F_FULLFSYNC="full"))
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("plain"))
    with (tmp_path / "a").open("wb") as file:
        files.sync(file)
    assert calls == ["full"] + ["plain"] * (not supported)


def test_windows_opens_no_folder_and_waits_for_a_scanner(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 2, Path.replace

    def busy(path, target):
        if refusals:
            raise refusals.pop()
        return replace(path, target)

    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(files, "time", SimpleNamespace(sleep=lambda _: None))
    monkeypatch.setattr(files, "os", SimpleNamespace(fsync=os.fsync))
    monkeypatch.setattr(Path, "replace", busy)
    files.write_json(tmp_path / "new.json", [])
    files.sync_folder(tmp_path)
    assert (tmp_path / "new.json").read_bytes() == b"[]\n"


def test_a_lock_that_cannot_be_deleted_while_held_leaves_no_folder(tmp_path, monkeypatch):
    unlink = Path.unlink

    def refusing(path, missing_ok=False):
        if path.name == "lock":
            raise PermissionError
        unlink(path, missing_ok)

    @contextmanager
    def exclusive(lock, what):
        lock.touch()
        with monkeypatch.context() as patch:
            patch.setattr(Path, "unlink", refusing)
            yield

    monkeypatch.setattr(files, "exclusive", exclusive)
    with PartialOutput(tmp_path / "v.tif").held():
        pass
    assert list(tmp_path.iterdir()) == []
