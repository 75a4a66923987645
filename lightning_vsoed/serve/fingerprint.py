"""The problem that a folder's histories were made for, so that they are not read as another problem's."""

import contextlib
import json
from typing import Any

import msgspec

from .. import __version__
from ..errors import InputError, require
from ..files import read_bytes, write_whole
from ..live.advisor import Advisor
from ..simulation.problem_fingerprint import Fingerprint, ProblemChange, declared_fingerprint, problem_changes
from .folder import Folder

FORMAT_VERSION = 2  # of a served folder; one without a fingerprint is at 1
MOST_BYTES = 2**27  # it holds any table of candidates
MOST_CHANGES = 3  # that a message names
MEANING = ("units", "design", "columns")  # the parts that decide what a history's cells mean
ACCEPT = "start the server once with --accept-changes"


class _Stored(msgspec.Struct):
    format_version: int
    package_version: str = ""
    fingerprint: dict[str, dict[str, Any]] = {}


def check_problem(folder: Folder, advisor: Advisor, accept_changes: bool) -> list[str]:
    """Refuse a problem that gives the histories another meaning, and give the warnings for any other change.

    Another prior or model only warns, since it may be a mend. The folder takes the new fingerprint once the changes
    are accepted, or if it holds no history.
    """
    path, now = folder.path / ".problem.json", _fingerprint(advisor)
    stored = _read(folder, accept_changes)
    old = stored if folder.names() and not accept_changes else {}
    changes, before, after = problem_changes(old, now), _columns(old), _columns(now)
    if before and set(before) != set(after):
        text = f"its columns were {', '.join(before[:12])} and are now {', '.join(after[:12])}"
        changes = [ProblemChange("columns", text), *(own for own in changes if own.part not in ("design", "columns"))]
    refused = [change for change in changes if change.part in MEANING]
    if refused and set(after) <= set(before):  # with a new column, each old file is refused when it is opened
        raise InputError(
            f"The experiments in {folder.path} were made for another problem: {_in_words(refused)}. Choose another "
            f"--dir. If their files mean the same under the new problem, or have been converted, {ACCEPT}."
        )
    if changes:
        return [
            f"The problem has changed since this folder's experiments began: {_in_words(changes)}. If their files "
            f"hold for the new problem, in its units, {ACCEPT}."
        ]
    merged = {part: now.get(part, {}) | old.get(part, {}) for part in now | old}  # a policy may know fewer parts
    if merged != stored:
        try:
            write_whole(path, json.dumps(msgspec.to_builtins(_Stored(FORMAT_VERSION, __version__, merged))))
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Mend that, or choose another --dir.") from None
    return []


def _fingerprint(advisor: Advisor) -> Fingerprint:
    """A simulator that the advisor itself never calls may be slow, and one that fails is reported at a request."""
    if advisor.has_posterior(advisor.horizon):
        with contextlib.suppress(InputError):
            return advisor.fingerprint
    return declared_fingerprint(advisor.spec)


def _read(folder: Folder, accept_changes: bool) -> Fingerprint:
    if not (path := folder.path / ".problem.json").exists():
        return {}
    try:
        stored = msgspec.convert(json.loads(read_bytes(path, MOST_BYTES, "fingerprint")), _Stored)
    except (ValueError, msgspec.ValidationError):
        require(accept_changes, f"{path} is damaged. If the experiments there were made for this problem, {ACCEPT}.")
        return {}
    require(
        stored.format_version <= FORMAT_VERSION,
        f"{folder.path} was last served by lightning-vsoed {stored.package_version}, whose format is newer. Upgrade.",
    )
    return stored.fingerprint


def _columns(fingerprint: Fingerprint) -> list[str]:
    return [*fingerprint.get("design", {}), *fingerprint.get("columns", {})]


def _in_words(changes: list[ProblemChange]) -> str:
    return "; ".join(change.text for change in changes[:MOST_CHANGES]) + "; and more" * (len(changes) > MOST_CHANGES)
