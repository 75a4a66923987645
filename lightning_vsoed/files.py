"""Writing files whole or not at all, and reading text however it was saved."""

import codecs
import os
import re
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from .errors import InputError, require

StrPath = str | os.PathLike[str]

RENAME_PAUSES = tuple(0.01 * 2**n for n in range(8))  # in seconds, 2.5 in all
_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Snapshot(os.PathLike[str]):
    """A file as it was, or as it would be. Whatever reads by :func:`read_bytes` gets ``content``."""

    path: Path
    content: bytes

    def __fspath__(self) -> str:
        return str(self.path)

    __str__ = __fspath__


@contextmanager
def replacing(path: StrPath, last_check: Callable[[], None] | None = None) -> Iterator[BinaryIO]:
    """Open a sibling of ``path`` for writing, and move it into place once it is on the disk.

    ``last_check`` runs just before the move, and may raise to leave ``path`` as it is.
    """
    path = Path(path)
    make_folder(path.parent)
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.unlink(missing_ok=True)  # a link of that name must not be followed
        with open(partial, "wb") as file:
            yield file
            file.flush()
            _sync(file.fileno())
        with suppress(OSError):  # the file is new, or its file system has no permissions
            shutil.copymode(path, partial)
        _rename(partial, path, last_check)
        _sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def _rename(source: Path, target: Path, last_check: Callable[[], None] | None) -> None:
    """Windows refuses while any program has ``target`` open, which a reader or a virus scanner does only briefly."""
    for pause in (*(RENAME_PAUSES if sys.platform == "win32" else ()), None):
        if last_check:
            last_check()
        try:
            return os.replace(source, target)
        except PermissionError:
            if pause is None:
                raise
            time.sleep(pause)


def _sync(handle: int) -> None:
    """On macOS, fsync leaves the data in the drive's cache. F_FULLFSYNC does not, but some file systems lack it."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(handle, fcntl.F_FULLFSYNC)
            return
    os.fsync(handle)


def make_folder(folder: Path) -> None:
    """Create ``folder`` and its parents, so that they outlast a power cut."""
    missing = [own for own in (folder, *folder.parents) if not own.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for own in missing:
        _sync_folder(own.parent)


def _sync_folder(folder: Path) -> None:
    """A new name outlasts a power cut only once its folder is synced. Windows and some shares cannot do that."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            _sync(handle)
        finally:
            os.close(handle)


def write_whole(path: StrPath, content: bytes | str) -> None:
    """Replace ``path`` by ``content`` in one step; text is written as UTF-8."""
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def read_bytes(path: StrPath, limit: int, what: str) -> bytes:
    """The content of a user's file of at most ``limit`` bytes; ``what`` names it in errors."""
    too_large = f"{path} is larger than {limit // 2**20} MiB, the limit for a {what}."
    if isinstance(path, Snapshot):
        require(len(path.content) <= limit, too_large)
        return path.content
    try:
        size = os.stat(path).st_size
        require(size <= limit, too_large)
        with open(path, "rb") as file:
            content = file.read(size or min(limit + 1, 2**26))  # a pipe has no size
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}.") from None
    require(len(content) <= limit, too_large)
    return content


def decode(content: bytes, path: StrPath, fallback: str = "cp1252") -> str:
    """Text from UTF-8, UTF-16 or UTF-32, marked or not, and failing those from ``fallback``."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:4096]:
        even, odd = content[0:4096:2].count(0), content[1:4096:2].count(0)
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        require(encoding is None, f"{path} is not valid {encoding} text. Save it again as UTF-8.")
        text = content.decode(fallback, errors="replace")
        if fallback == "cp1252":  # it may be UTF-8 with a few bytes pasted in from elsewhere
            mixed = content.decode("utf-8", "surrogateescape")
            text = re.sub("[\udc80-\udcff]", lambda m: bytes([ord(m[0]) & 255]).decode(fallback, "replace"), mixed)
    require("\0" not in text, f"{path} is not a text file. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def cache_folder() -> Path:
    """Where banks and surrogates go: ``$VSOED_CACHE``, else the user's cache folder."""
    if chosen := os.environ.get("VSOED_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lightning-vsoed"
