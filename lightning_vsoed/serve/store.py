"""The experiments of one folder. The files hold the results; each one's ledger follows its file."""

import contextlib
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

import msgspec
from starlette.exceptions import HTTPException

from ..errors import InputError
from ..live.advisor import Advisor
from .fingerprint import check_problem
from .folder import Folder
from .ledger import Ledger, digest
from .matching import reconciled, with_released_order
from .sheet import Sheet
from .state import Answer, ExperimentState, stopping_key

KEPT = 128  # experiments that need not be read again


class Store:
    """One caller at a time, but for ``listing``."""

    def __init__(
        self,
        advisor: Advisor,
        folder: Folder,
        until: Mapping[str, float | str] | None = None,
        accept_changes: bool = False,
    ) -> None:
        self.advisor, self.folder, self.until = advisor, folder, until or None
        self.warnings = check_problem(folder, advisor, accept_changes)  # they hold for every experiment
        spec = advisor.spec
        columns = [(column.name, column.labels) for column in advisor.columns]
        self.layout = digest(msgspec.json.encode([spec.design, columns, spec.batch]).decode())
        self._kept: OrderedDict[str, ExperimentState] = OrderedDict()
        self._listed: dict[str, tuple[tuple[int, ...], Answer]] = {}

    @contextlib.contextmanager
    def opened(self, name: str) -> Iterator[ExperimentState]:
        """The experiment as its file is now. The designs that are offered meanwhile are stored at the end."""
        state = self._kept.get(name)
        content = self.folder.read(path := self.folder.history(name))
        if state is None or state.sheet.content != content:
            sheet = Sheet(path, content, self.advisor)
            state = self._keep(ExperimentState(sheet, self._ledger(sheet, state), self.until))
        self._kept.move_to_end(name)
        yield state
        self._store_ledger(self._kept[name])

    def commit(self, old: ExperimentState, new: ExperimentState) -> ExperimentState:
        """The file is written first. If the ledger then is not, it catches up as after an edit by hand."""
        if new.sheet.source.content != old.sheet.source.content:
            self.folder.replace(old.sheet.path, old.sheet.content, new.sheet.source.content)
        self._store_ledger(self._keep(new))
        return new

    def listing(self) -> list[Answer]:
        """The latest first."""
        listed = {}
        for name in self.folder.names():
            try:
                stat = (self.folder.path / f"{name}.csv").lstat()
            except FileNotFoundError:
                continue
            version = (stat.st_mtime_ns, stat.st_ctime_ns, stat.st_size, stat.st_ino)
            known = self._listed.get(name)
            current = known and known[0] == version and known[1]["stopped"] is not None
            listed[name] = known if known and current else (version, self._entry(name, stat.st_mtime))
        self._listed = listed
        return [entry for _, entry in sorted(listed.values(), key=lambda item: item[0], reverse=True)]

    def judge(self, entry: Answer) -> None:
        """Find out whether a listed experiment has stopped by its rule, where its ledger does not say."""
        entry["stopped"] = False
        with contextlib.suppress(Exception), self.opened(entry["name"]) as state:  # opening it shows the fault
            entry["stopped"] = state.experiment.stopped
            state.note(stopped=(entry["stopped"], stopping_key(state.sheet.content, self.until)))

    def _entry(self, name: str, modified: float) -> Answer:
        entry: Answer = {
            "name": name.encode(errors="replace").decode(),
            "stage": None,
            "horizon": self.advisor.horizon,
            "modified": datetime.fromtimestamp(modified, UTC).isoformat(timespec="seconds"),
            "error": None,
            "stopped": False,
        }
        try:
            content, kept = self.folder.read(path := self.folder.history(name)), self._kept.get(name)
            entry["stage"] = (
                kept if kept and kept.sheet.content == content else Sheet(path, content, self.advisor)
            ).stage
        except InputError as error:
            return entry | {"error": str(error)}
        if self.until:
            ledger = self.folder.ledger(name)
            known = ledger and ledger.stopped[1] == stopping_key(content, self.until)
            entry["stopped"] = ledger.stopped[0] if ledger and known else None
        return entry

    def _ledger(self, sheet: Sheet, earlier: ExperimentState | None) -> Ledger:
        name = sheet.path.stem
        ledger = earlier.ledger if earlier else self.folder.ledger(name)
        if ledger and ledger.layout == self.layout:
            return reconciled(ledger, sheet)
        fresh = reconciled(Ledger(self.layout, name, self.advisor.spec.batch), sheet)
        return fresh if ledger else with_released_order(fresh, self.folder.told(name))

    def _keep(self, state: ExperimentState) -> ExperimentState:
        self._kept[state.name] = state
        if len(self._kept) > KEPT:
            self._kept.popitem(last=False)
        return state

    def _store_ledger(self, state: ExperimentState) -> None:
        """Failing here must not fail a request whose result is in the file. The next request tries again."""
        if state.sheet.content is None and state.ledger.batch == 1 and state.ledger.issued <= 1:
            return  # a name that was only looked at leaves nothing behind
        known = self._listed.get(state.name)
        if known and known[1]["stopped"] != state.ledger.stopped[0]:
            self._listed.pop(state.name, None)
        with contextlib.suppress(HTTPException, InputError, OSError):
            self.folder.keep_ledger(state.name, state.ledger)
