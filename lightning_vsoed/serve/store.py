"""The experiments of one folder. Everything that is held in memory can be rebuilt from the files."""

import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any

import torch
from starlette.exceptions import HTTPException

from ..errors import InputError, require
from ..live.advisor import Advisor
from ..live.experiment import Experiment
from ..live.history import Run
from ..live.status import status
from .folder import Folder
from .sheet import Sheet

KEPT = 128  # experiments that need not be read again
Answer = dict[str, Any]


class Store:
    """One caller at a time, but for ``listing``. The answer is computed before the file is written, so a refusal
    changes nothing. ``shown`` holds the arguments of :func:`status`."""

    def __init__(self, advisor: Advisor, folder: Folder, until: Mapping[str, float] | None = None) -> None:
        self.advisor, self.folder, self.until = advisor, folder, until
        self._kept: OrderedDict[str, tuple[Sheet, Experiment]] = OrderedDict()
        self._asked: dict[str, dict[int, dict[str, Any]]] = {}  # the latest designs given, by stage
        self._listed: dict[str, tuple[tuple[int, ...], Answer]] = {}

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
            listed[name] = known if known and known[0] == version else (version, self._entry(name, stat.st_mtime))
        self._listed = listed
        return [entry for _, entry in sorted(listed.values(), key=lambda item: item[0], reverse=True)]

    def _entry(self, name: str, modified: float) -> Answer:
        when = datetime.fromtimestamp(modified, UTC).isoformat(timespec="seconds")
        printable = name.encode(errors="replace").decode()
        entry = {"name": printable, "stage": None, "horizon": self.advisor.horizon, "modified": when, "error": None}
        try:
            return entry | {"stage": self.sheet(name).stage}
        except InputError as error:
            return entry | {"error": str(error)}

    def sheet(self, name: str) -> Sheet:
        path = self.folder.history(name)
        content, kept = self.folder.read(path), self._kept.get(name)
        if kept and kept[0].content == content:
            return kept[0]
        return Sheet(path, content, self.advisor)

    def experiment(self, name: str, sheet: Sheet) -> Experiment:
        """To read, and not to change."""
        return self._keep(name, sheet, self._take(name, sheet))

    def get(self, name: str, **shown: Any) -> Answer:
        return self._given(name, status(self.experiment(name, self.sheet(name)), **shown))

    def set_context(self, name: str, context: Mapping[str, Any], **shown: Any) -> Answer:
        sheet, names = self.sheet(name), self.advisor.context_names
        numbers = dict(zip(names, self.advisor.read_context(context, {}), strict=True))
        if numbers == sheet.context:
            return self.get(name, **shown)
        if sheet.runs and sheet.context:
            raise HTTPException(409, f"{name} has begun with another context. Correct it in {sheet.path}.")
        changed = sheet.holding(sheet.runs, numbers)
        require(changed.context == numbers, f"{sheet.path} needs a column for each of {', '.join(names)}.")
        return self._commit(name, sheet, changed, shown)

    def hand_out(self, name: str, count: int, **shown: Any) -> Answer:
        """Make ``count`` designs pending, with those that are so already; so a retry adds none."""
        sheet = self.sheet(name)
        experiment = self._take(name, sheet)
        if count > len(experiment.pending):
            experiment.ask(count - len(experiment.pending))
        if len(experiment.runs) == len(sheet.runs):
            return self.get(name, **shown)
        return self._commit(name, sheet, self._holding(sheet, experiment.runs), shown)

    def record(
        self,
        name: str,
        stage: int,
        observation: Mapping[str, Any] | None,
        design: Mapping[str, Any] | None,
        **shown: Any,
    ) -> Answer:
        sheet, told = self.sheet(name), self.folder.told(name)
        if stage > sheet.stage:
            raise HTTPException(409, f"{name} is at stage {sheet.stage}, so a result for stage {stage} is not due.")
        if stage < sheet.stage:
            return self._again(name, sheet, stage, observation, design, shown)
        runs, index, pending = self._tell(name, sheet, observation, design)
        wanted = {k: row for k, row in told.items() if k < stage} | ({stage: index} if pending else {})
        changed = self._holding(sheet, runs)
        first = None if wanted == told else partial(self.folder.keep_told, name, wanted)
        return self._commit(name, sheet, changed, shown, first)

    def _again(self, name: str, sheet: Sheet, stage: int, observation: Any, design: Any, shown: Any) -> Answer:
        """A result for a stage that has one: told as it was then, it must give the same row."""
        runs, index, _ = self._tell(name, self._at(name, sheet, stage), observation, design)
        own = self._rows(name, sheet)[stage][0]
        designs = torch.tensor([runs[index].design, sheet.runs[own].design], dtype=torch.float64)
        near = self.advisor.space.apart(designs[:1], designs[1:]).max() < 1e-6
        if index != own or not near or not _alike(runs[index].result, sheet.runs[own].result):
            raise HTTPException(
                409,
                f"{name} already has another result for stage {stage} ({sheet.runs[own].place}), and is at stage "
                f"{sheet.stage}. Nothing was changed. To replace a result, undo it first.",
            )
        then = self._at(name, sheet, stage + 1)
        return self.get(name, **shown) if then is sheet else status(self._start(then), **shown)

    def undo(self, name: str, stage: int, **shown: Any) -> Answer:
        """Take back the result of ``stage``, which must be the last. If it is gone already, nothing more goes."""
        sheet = self.sheet(name)
        if stage == sheet.stage and (stage or self.folder.undone(name)):
            return self.get(name, **shown)
        if stage != sheet.stage - 1:
            last = f"that of stage {sheet.stage - 1}" if sheet.stage else f"and {name} has none"
            raise HTTPException(409, f"Only the last result can be undone, {last}.")
        run = sheet.runs[self._rows(name, sheet)[stage][0]]
        result: dict[str, Any] = {"stage": stage}
        for role, numbers in (("design", run.design), ("observation", run.result or [])):
            columns = [column for column in self.advisor.columns if column.role == role]
            result[role] = {column.name: column.show(x) for column, x in zip(columns, numbers, strict=True)}
        first = partial(self.folder.keep_undone, name, result, sheet.source.content)
        return self._commit(name, sheet, self._at(name, sheet, stage), shown, first)

    def _tell(self, name: str, sheet: Sheet, observation: Any, design: Any) -> tuple[Sequence[Run], int, bool]:
        """The runs with this result, its place among them, and whether its design was pending."""
        experiment, batch = self._take(name, sheet), self.advisor.spec.batch
        if batch > 1 and not experiment.pending:  # the round is fixed by now, whatever is done in a part of it
            experiment.ask(batch - len(sheet.runs) % batch)
        elif not experiment.pending and (asked := self._asked.get(name, {}).get(sheet.stage)):
            design = asked | dict(design or {})  # what was done, even if an earlier row was corrected since
        before = list(experiment.runs)
        experiment.tell(observation, design)
        waited = [i for i, run in enumerate(before) if run.result is None]
        filled = [i for i in waited if i < len(experiment.runs) and experiment.runs[i].result is not None]
        return experiment.runs, filled[0] if filled else len(before), bool(filled)

    def _rows(self, name: str, sheet: Sheet) -> list[tuple[int, bool]]:
        """For each stage, its run and whether that was pending. An edit by hand may leave only the file's order."""
        done = [i for i, run in enumerate(sheet.runs) if run.result is not None]
        told = {stage: row for stage, row in self.folder.told(name).items() if 0 <= stage < len(done)}
        told = told if len(set(told.values()) & set(done)) == len(told) else {}
        others = iter(sorted(set(done) - set(told.values())))
        return [(told[stage], True) if stage in told else (next(others), False) for stage in range(len(done))]

    def _at(self, name: str, sheet: Sheet, stage: int) -> Sheet:
        """With the results from ``stage`` on taken back, and the rounds that were chosen after them."""
        runs, batch = list(sheet.runs), self.advisor.spec.batch
        for index, pending in reversed(self._rows(name, sheet)[stage:]):
            runs[index] = Run(runs[index].design, None)
            end = (index // batch + 1) * batch
            if batch > 1 and all(run.result is None for run in runs[end:]):
                del runs[end:]
            if not pending and index == len(runs) - 1:
                runs.pop()
        return sheet if stage == sheet.stage else self._holding(sheet, runs)

    @staticmethod
    def _holding(sheet: Sheet, runs: Sequence[Run]) -> Sheet:
        changed = sheet.holding(runs)
        same = len(changed.runs) == len(runs) and all(
            _alike(one.design, other.design) and _alike(one.result, other.result)
            for one, other in zip(changed.runs, runs, strict=True)
        )
        require(
            same and changed.context == sheet.context,
            f"{sheet.path} is laid out so that the change would not read back rightly, and was left as it is. "
            "Save it as a plain CSV file.",
        )
        return changed

    def _commit(self, name: str, old: Sheet, new: Sheet, shown: Any, first: Any = None) -> Answer:
        """``first`` writes what must be on the disk before the history changes."""
        experiment = self._start(new)
        answer = status(experiment, **shown)
        if first:
            first()
        self.folder.replace(old.path, old.content, new.source.content)
        self._keep(name, new, experiment)
        return self._given(name, answer)

    def _start(self, sheet: Sheet) -> Experiment:
        require(
            sheet.context or not self.advisor.context_names,
            f"{sheet.path.stem} needs its context first: {', '.join(self.advisor.context_names)}. "
            "PUT it to /experiments/NAME/context, or give the file a column for each.",
        )
        return self.advisor.start(sheet.source, until=self.until)

    def _take(self, name: str, sheet: Sheet) -> Experiment:
        """To change, so it is kept no longer."""
        return self._kept.pop(name)[1] if self._kept.get(name, [None])[0] is sheet else self._start(sheet)

    def _keep(self, name: str, sheet: Sheet, experiment: Experiment) -> Experiment:
        self._kept[name] = sheet, experiment
        if len(self._kept) > KEPT:
            self._kept.popitem(last=False)
        return experiment

    def _given(self, name: str, answer: Answer) -> Answer:
        earlier = self._asked.pop(name, {})
        if stage := answer["stage"]:  # at stage 0 there is no row to correct
            self._asked[name] = {stage - 1: earlier.get(stage - 1, {}), stage: answer["design"]}
        return answer


def _alike(one: list[float] | None, other: list[float] | None) -> bool:
    """A spreadsheet keeps 15 digits."""
    if one is None or other is None:
        return one is other
    pairs = zip(one, other, strict=True)
    return all(math.isclose(a, b, rel_tol=1e-14) or (math.isnan(a) and math.isnan(b)) for a, b in pairs)
