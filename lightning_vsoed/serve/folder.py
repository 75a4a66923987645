"""The folder of histories. A change is on the disk before it is reported, and never hides someone else's."""

import contextlib
import errno
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
from filelock import FileLock, Timeout
from starlette.exceptions import HTTPException

from .. import limits
from ..errors import InputError, require
from ..files import StrPath, make_folder, read_bytes, replacing, write_whole
from .ledger import Ledger
from .names import require_valid, spelled_as_stored


class Folder:
    """The files of a served folder.

    ========================  ===============================================================
    ``NAME.csv``              a history
    ``.problem.json``         the fingerprint of the problem, and the folder's version
    ``.runs/NAME.json``       its ledger
    ``undone/NAME/N.json``    the N-th result that was taken back; ``N.csv`` is the file before
    ``.told/NAME.json``       the order of the results, in folders from before there were ledgers
    ========================  ===============================================================
    """

    def __init__(self, path: StrPath) -> None:
        self.path, self._lock = Path(path), FileLock(Path(path) / ".serve.lock", thread_local=False)
        try:
            make_folder(self.path)
            self._lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"Another server is using {path}. Stop it, or choose another --dir.") from None
        except OSError as error:
            raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another --dir.") from None

    def close(self) -> None:
        self._lock.release()

    def names(self) -> list[str]:
        """Spreadsheets keep their locks under names that begin with a dot or a tilde."""
        return [file[:-4] for file in os.listdir(self.path) if file.endswith(".csv") and file[0] not in ".~"]

    def stored_name(self, name: str) -> str:
        return spelled_as_stored(name, self.names())

    def history(self, name: str) -> Path:
        return self._inside(name, f"{name}.csv")

    def told(self, name: str) -> dict[int, int]:
        return _decoded(self._inside(name, ".told", f"{name}.json"), dict[int, int]) or {}

    def ledger(self, name: str) -> Ledger | None:
        return _decoded(self._inside(name, ".runs", f"{name}.json"), Ledger)

    def keep_ledger(self, name: str, ledger: Ledger) -> None:
        path = self._inside(name, ".runs", f"{name}.json")
        content = json.dumps(msgspec.to_builtins(ledger)).encode()  # unlike msgspec, json keeps a NaN
        if self.read(path) != content:
            self._write(path, content)

    def undone(self, name: str) -> dict[int, dict[str, Any]]:
        """By their numbers, the oldest first."""
        paths = [path for path in self._inside(name, "undone", name).glob("*.json") if path.stem.isdecimal()]
        found = {int(path.stem): _decoded(path, dict[str, Any]) for path in paths}
        return {number: found[number] for number in sorted(found) if found[number]}

    def keep_undone(self, name: str, result: dict[str, Any], content: bytes) -> None:
        taken = [int(path.stem) for path in self._inside(name, "undone", name).glob("*") if path.stem.isdecimal()]
        for suffix, own in (("csv", content), ("json", msgspec.json.encode(result))):
            self._write(self._inside(name, "undone", name, f"{max(taken, default=0) + 1}.{suffix}"), own)

    def _inside(self, name: str, *parts: str) -> Path:
        require_valid(name)
        path = self.path
        for part in parts:
            path /= part
            require(not path.is_symlink(), f"{path} is a link, which may lead out of the folder. Put the file there.")
        return path

    @staticmethod
    def read(path: Path) -> bytes | None:
        if not path.exists():
            return None
        require(path.is_file(), f"{path} is not a plain file. Move it away, or choose another name.")
        return read_bytes(path, limits.HISTORY_BYTES, "history")

    def _write(self, path: Path, content: bytes) -> None:
        with _refusing_faults(path):
            write_whole(path, content)

    def replace(self, path: Path, old: bytes | None, new: bytes) -> None:
        """Write ``new``, unless ``path`` no longer holds ``old`` at the last moment."""

        def require_unchanged() -> None:
            if self.read(path) != old:
                raise HTTPException(409, f"Someone changed {path} just now. Nothing was recorded: try again.")
            if old is not None and not os.access(path, os.W_OK):
                raise PermissionError(errno.EACCES, "it is read-only")

        with _refusing_faults(path), replacing(path, require_unchanged) as file:
            file.write(new)


def _decoded(path: Path, kind: Any) -> Any:
    """One of the server's own notes, or nothing if it is gone or spoiled: the history never depends on them."""
    try:
        return msgspec.convert(json.loads(Folder.read(path) or b""), kind, str_keys=True)
    except (ValueError, msgspec.ValidationError):
        return None


@contextlib.contextmanager
def _refusing_faults(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        mend = "Make room on the disk" if full else "Check its permissions, close it in any spreadsheet"
        raise HTTPException(
            507 if full else 503, f"Cannot write {path}: {error.strerror}. Nothing is lost. {mend}, and try again."
        ) from None
