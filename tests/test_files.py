"""Writing a file whole. The ways of Windows and macOS are imitated."""

import fcntl
import os
import stat
import types
from pathlib import Path

import pytest

from lightning_vsoed import files

FILE = Path("a.txt")


def pretend(monkeypatch, platform):
    monkeypatch.setattr(files, "sys", types.SimpleNamespace(platform=platform))
    monkeypatch.setattr(files, "RENAME_PAUSES", (0,) * 8)


def held_by_a_reader(monkeypatch, times):
    refusals, replace = iter(range(times)), os.replace

    def refusing(*paths):
        if next(refusals, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(os, "replace", refusing)


def test_a_file_keeps_its_permissions():
    FILE.write_text("old")
    FILE.chmod(0o640)
    files.write_whole(FILE, "new")
    assert (FILE.read_text(), stat.S_IMODE(FILE.stat().st_mode)) == ("new", 0o640)


def test_on_windows_a_reader_is_waited_for_and_the_last_check_repeated(monkeypatch):
    pretend(monkeypatch, "win32")
    held_by_a_reader(monkeypatch, 3)
    checks = []
    with files.replacing(FILE, lambda: checks.append(FILE.exists())) as file:
        file.write(b"new")
    assert FILE.read_text() == "new" and checks == [False] * 4


@pytest.mark.parametrize(("platform", "times"), [("win32", 100), ("linux", 1)])
def test_a_rename_that_stays_refused_leaves_the_old_file_alone(monkeypatch, platform, times):
    FILE.write_text("old")
    pretend(monkeypatch, platform)
    held_by_a_reader(monkeypatch, times)
    with pytest.raises(PermissionError):
        files.write_whole(FILE, "new")
    assert list(Path().glob("*a.txt*")) == [FILE] and FILE.read_text() == "old"


@pytest.mark.parametrize(("supported", "expected"), [(True, ["full"] * 2), (False, ["plain"] * 2)])
def test_on_macos_the_file_and_its_folder_are_flushed_from_the_drives_cache(monkeypatch, supported, expected):
    def control(handle, command):
        if not supported:
            raise OSError(45, "Operation not supported")
        calls.append(command)

    calls = []
    pretend(monkeypatch, "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", "full", raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda handle: calls.append("plain"))
    files.write_whole(FILE, "new")
    assert calls == expected
