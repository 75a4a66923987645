"""One history file at one moment: its rows, and what it would hold with others."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..files import Snapshot
from ..live.advisor import Advisor
from ..live.columns import Column, in_experiment
from ..live.history import PENDING, history_table, read_history
from ..tables.cells import cell_text, tidy
from ..tables.editing import Cells, as_csv, edited, with_headings
from .ledger import TrackedRun

NOTE_HEADINGS = ("note", "notes", "comment", "comments", "remark", "remarks")


class SheetRow(NamedTuple):
    design: list[float]
    result: list[float] | None
    cells: dict[str, str]  # the filled ones in the user's own columns, by heading
    number: int  # in the file
    place: str  # as messages name it


class Sheet:
    """``content`` is ``None`` while there is no file."""

    def __init__(self, path: Path, content: bytes | None, advisor: Advisor) -> None:
        self.path, self.content, self.advisor, self.columns = path, content, advisor, advisor.columns
        self.source = Snapshot(path, new_table(self.columns) if content is None else content)
        self.context, runs = read_history(self.source, self.columns, advisor.horizon, advisor.takes_missing)
        self.table = table = history_table(self.source, self.columns)
        self.own_places = {name: i for i, name in enumerate(table.heading) if name and i not in table.places.values()}
        by_place = {table.where(row): row for row in table.rows}
        self.rows = []
        for run in runs:
            row = by_place[run.place]
            cells = {name: text for name, i in self.own_places.items() if (text := _own_text(row.cells[i]))}
            self.rows.append(SheetRow(run.design, run.result, cells, row.number, run.place))
        self.stage = sum(row.result is not None for row in self.rows)

    @property
    def note_heading(self) -> str:
        """That of the file's column of notes, or of the one that a note would add."""
        taken = {tidy(column.name) for column in self.columns}
        present = [name for name in self.own_places if tidy(name) in NOTE_HEADINGS]
        return next(iter(present + [name for name in NOTE_HEADINGS if name not in taken]))

    def result_columns(self, design: Sequence[float], context: Mapping[str, float] | None = None) -> list[Column]:
        """With the detection limits that hold for ``design``, in the file's context unless another is given."""
        known = [(context or self.context).get(name, math.nan) for name in self.advisor.context_names]
        return [column for column in in_experiment(self.columns, [*known, *design]) if column.role == "observation"]

    def holding(self, old: Sequence[TrackedRun], new: Sequence[TrackedRun], context: Mapping[str, float]) -> "Sheet":
        """The same file with the runs ``new`` in place of ``old``, its own. Other lines stay as they are."""
        headings = [name for name in context if name not in self.table.places]
        headings += dict.fromkeys(name for run in new for name, text in run.cells.items() if text)
        if lacking := [name for name in headings if name not in self.own_places]:
            return self._with(with_headings(self.source.content, self.table, lacking)).holding(old, new, context)
        changed, added = self._edits(old, new, context)
        return self._with(edited(self.source.content, self.table, changed, added))._annotated(new)

    def _edits(
        self, old: Sequence[TrackedRun], new: Sequence[TrackedRun], context: Mapping[str, float]
    ) -> tuple[dict[int, Cells | None], list[Cells]]:
        """The changed cells by row, where ``None`` removes a row; and the rows to add."""
        wanted = {run.id: self._cells(run, context) for run in new}
        known = {c.name: c.show(context[c.name]) for c in self.columns if c.name in context}
        changed: dict[int, Cells | None] = {}
        # A file may give the context in one row only, and that may be the row that goes.
        if context != self.context or any(run.id not in wanted for run in old):
            changed = dict.fromkeys([row.number for row in self.table.rows if known], known)
        for row, run in zip(self.rows, old, strict=True):
            was, now = self._cells(run, self.context), wanted.pop(run.id, None)
            if now is None:
                changed[row.number] = None
            elif differing := {name: value for name, value in now.items() if was[name] != value}:
                changed[row.number] = known | differing
        added: list[Cells] = [known | cells for cells in wanted.values()]
        # Before the first experiment, a row holds the context alone.
        if not old and self.table.rows and added:
            changed[self.table.rows[-1].number] = added.pop(0)
        elif known and not new and len(self.table.rows) == len(old):
            added.append(known)
        return changed, added

    def _annotated(self, runs: Sequence[TrackedRun]) -> "Sheet":
        """With the runs' own cells. They are written apart, so that they have no say in the decimal mark."""
        changed: dict[int, Cells | None] = {}
        for row, run in zip(self.rows, runs, strict=False):
            if differing := {name: text for name, text in run.cells.items() if row.cells.get(name, "") != text}:
                changed[row.number] = differing
        table = replace(self.table, places=self.own_places)
        return self._with(edited(self.source.content, table, changed, [])) if changed else self

    def _cells(self, run: TrackedRun, context: Mapping[str, float]) -> dict[str, Any]:
        columns = [c for c in self.columns if c.role == "design"] + self.result_columns(run.design, context)
        numbers = run.design + (run.result or [])
        cells = {column.name: column.show(x) for column, x in zip(columns, numbers, strict=False)}
        return {column.name: cells.get(column.name, PENDING) for column in columns}

    def _with(self, content: bytes) -> "Sheet":
        return Sheet(self.path, content, self.advisor)


def _own_text(cell: Any) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    text = str(cell).strip()
    return text[1:] if cell_text(text[1:]) == text else text


def new_table(columns: Sequence[Column], rows: Sequence[Sequence[Any]] = (), first: Sequence[str] = ()) -> bytes:
    """A CSV file with the headings ``first`` and then those of ``columns``."""
    lines = [[*first, *(column.name for column in columns)], *rows]
    return as_csv(lines, (str(label) for column in columns for label in column.labels))
