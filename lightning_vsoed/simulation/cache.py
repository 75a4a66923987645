"""The folder in which a simulator's results are kept. It is reused only for a simulator with the same fingerprint."""

import atexit
import json
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import VsOEDWarning
from ..files import cache_folder, write_whole
from ..problem.model import Model
from ..seeding import seeded
from .fingerprint import NUMBERS, Opaque, digest, fingerprint

RECORD = "simulator.json"


class SimulatorIdentity:
    """The fingerprint of a simulator's ``functions``, and of the ``settings`` that choose its inputs.

    A simulator may change some of what it reaches, such as a counter, a memo or a log file. Those entries are
    found by :meth:`watching` it run, and are left out of later comparisons.
    """

    def __init__(self, functions: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
        self.functions, self.settings = functions, digest(json.dumps(settings, sort_keys=True, default=str))
        self.why_unknown: str | None = None
        self.entries = self._read()

    def folder(self, name: str) -> Path:
        """This simulator's folder in the cache. It need not exist yet."""
        if self.why_unknown:
            return self._temporary_folder(name)
        start = f"{name}-{self.settings[:8]}"
        for record in sorted(cache_folder().glob(f"{start}-*/{RECORD}")):
            if self.difference(record.parent) is None:
                return record.parent
        return cache_folder() / f"{start}-{digest(json.dumps(self.entries, sort_keys=True))}"

    def difference(self, folder: Path) -> str | None:
        """What tells this simulator from the one that filled ``folder``, or ``None`` if nothing does."""
        return self.difference_from(read_record(folder))

    def difference_from(self, stored: dict[str, Any] | None) -> str | None:
        """The same for what :func:`read_record` gave."""
        if self.why_unknown or stored is None:
            return self.why_unknown or f"{RECORD} is missing or damaged"
        if stored["settings"] != self.settings:
            return "its prior or its settings differ"
        own_state = set(stored["changes"])
        for path in sorted(stored["entries"].keys() | self.entries.keys()):
            before = stored["entries"].get(path)
            grown = before is None and path.startswith(tuple(f"{own}{mark}" for own in own_state for mark in "[."))
            if before != self.entries.get(path) and path not in own_state and not grown:
                return f"{path} differs"
        return None

    def record(self, folder: Path) -> None:
        """Note that ``folder`` holds this simulator's results."""
        if not self.why_unknown and self.difference(folder):
            write_whole(
                folder / RECORD, json.dumps({"settings": self.settings, "entries": self.entries, "changes": []})
            )

    @contextmanager
    def watching(self, folder: Path) -> Iterator[None]:
        """Run the simulator inside this block, to note what it changes by itself."""
        before = self._read()
        try:
            yield
        finally:
            after, stored = self._read(), read_record(folder)
            if stored is not None and not self.why_unknown:
                paths = before.keys() | after.keys()
                changes = {path for path in paths if _is_own_state(before.get(path, ""), after.get(path, ""))}
                if not changes <= set(stored["changes"]):
                    stored["changes"] = sorted(changes | set(stored["changes"]))
                    write_whole(folder / RECORD, json.dumps(stored))

    def _read(self) -> dict[str, str]:
        try:
            return fingerprint(self.functions)
        except Opaque as error:
            self.why_unknown = str(error)
            return {}

    def _temporary_folder(self, name: str) -> Path:
        warnings.warn(
            f"This simulator cannot be told from others ({self.why_unknown}), so its results are not reused. "
            "To keep them, create that object inside the function, or give them a folder of their own.",
            VsOEDWarning,
            stacklevel=4,
        )
        folder = Path(tempfile.mkdtemp(prefix=f"vsoed-{name}-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return folder


def prior_digest(model: Model) -> str:
    """A digest of seeded draws, which tells apart even priors that print alike, such as two histograms."""
    with seeded("prior digest"):
        return digest(repr({name: values.tolist() for name, values in model.sample(256).items()}))


def _is_own_state(before: str, after: str) -> bool:
    """An array that is overwritten in place may also hold settings, so it stays in the comparison."""
    same_array = before.startswith(NUMBERS) and before.rpartition(" ")[0] == after.rpartition(" ")[0]
    return before != after and not same_array


def read_record(folder: Path) -> dict[str, Any] | None:
    """The fingerprint of the simulator that filled ``folder``, as plain data."""
    try:
        stored = json.loads((folder / RECORD).read_bytes())
        return {"settings": stored["settings"], "entries": dict(stored["entries"]), "changes": list(stored["changes"])}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None
