"""A history as a table: read as people keep it, and written plainly."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from .. import limits
from ..errors import InputError, require
from ..files import StrPath, decode, read_bytes, write_whole
from ..tables.cells import is_missing, parse_number, tidy
from ..tables.editing import as_csv
from ..tables.flags import Flags
from ..tables.reader import read_table
from ..tables.table import Row, Table
from .columns import Column, by_column, in_experiment
from .limit_marks import Mark

PENDING = "(pending)"  # in place of a result that is still to come; the brackets may be left out
AnyRun = TypeVar("AnyRun")


class Run(NamedTuple):
    """One experiment. Its result is ``None`` while it is pending, and has NaN for a reading that was lost."""

    design: list[float]
    result: list[float] | None
    place: str = ""  # in a table
    doubts: tuple[str, ...] = ()  # why its row may not be meant as it was read


class RunReader:
    """The rows of one table, as the numbers of ``columns``. Those of the context may be lacking."""

    def __init__(self, source: Any, columns: Sequence[Column], what: str = "history") -> None:
        names, context = ([c.name for c in columns if (c.role == "context") == own] for own in (False, True))
        self.table = table = read_table(source, what, names, context, {c.name: c.indices for c in columns if c.labels})
        self.columns, self.flags = columns, Flags(table)
        self.context, self.designs, self.results = (
            [c for c in columns if c.role == role and c.name in table.places]
            for role in ("context", "design", "observation")
        )
        self.numeric = [table.places[c.name] for c in columns if c.name in table.places and not c.labels]
        table.convert_time_spans(
            self.numeric, {table.places[c.name]: c.unit for c in columns if c.name in table.places}
        )
        self.decimal = table.decimal_mark(self.numeric)

    def cell(self, row: Row, column: Column) -> Any:
        return row.cells[self.table.places[column.name]]

    def filled(self, row: Row, columns: list[Column]) -> list[Column]:
        """Those that hold a value in ``row``. A label such as "none" is one."""
        return [c for c in columns if not is_missing(cell := self.cell(row, c)) or tidy(str(cell)) in c.indices]

    def number(self, row: Row, column: Column, value: Any, takes_missing: bool = False) -> float:
        try:
            return column.number(value, self.decimal, takes_missing)
        except InputError as error:
            raise InputError(f"{self.table.where(row, self.table.places[column.name])}: {error}") from None

    def is_event(self, row: Row) -> bool:
        """Whether its flags say that a row records a dose or the like, and no experiment."""
        return self.flags.is_no_experiment(row, bool(self.filled(row, self.results)))

    def read_context(self) -> dict[str, float]:
        context: dict[str, float] = {}
        for row in self.table.rows:
            for column in self.filled(row, self.context):
                number = self.number(row, column, self.cell(row, column))
                require(
                    context.setdefault(column.name, number) == number,
                    f"{self.table.where(row)}: {column.name} is {self.cell(row, column)}, but "
                    f"{column.show(context[column.name])} above. The context is the same throughout an experiment: "
                    "keep one history for each subject.",
                )
        return context

    def read_design(self, row: Row) -> list[float]:
        return [self.number(row, column, self.cell(row, column)) for column in self.designs]

    def read_run(self, row: Row, context: list[float], takes_missing: bool) -> Run:
        design = self.read_design(row)
        texts = [(c, tidy(str(self.cell(row, c)))) for c in self.filled(row, self.results)]
        if texts and all(text in (PENDING, PENDING[1:-1]) and text not in c.indices for c, text in texts):
            return Run(design, None, self.table.where(row))
        results = in_experiment(self.columns, context + design)[-len(self.results) :]
        return Run(
            design, [self.number(row, c, self._result(row, c), takes_missing) for c in results], self.table.where(row)
        )

    def _result(self, row: Row, column: Column) -> Any:
        """A result's cell, or what the row's flags say in its place."""
        cell, side = self.cell(row, column), self.flags.censored_side(row)
        # Among several results, a flag concerns those that have a limit.
        others_have_limits = not column.limits and any(other.censoring for other in self.results)
        lost = self.flags.lacks_result(row)
        if side is None or others_have_limits or (lost and not column.limits):
            return None if lost else cell
        number = parse_number(str(cell), self.decimal if isinstance(cell, str) else ".")
        if number is None and not is_missing(cell):
            return cell
        if not side:
            at_limit = [
                limit for limit in column.limits if number is not None and limit.agrees_with(Mark(True, (number,)))
            ]
            side = ">" if next((limit.upper for limit in (*at_limit, *column.limits)), False) else "<"
        # A placeholder such as 0 or half the limit says nothing, but a value that could be measured must be the limit.
        beyond = number is None or any(limit.excludes(number) for limit in column.limits if limit.text[0] == side)
        return f"{side}limit" if beyond or not column.limits else f"{side}{number}"


def history_table(source: Any, columns: Sequence[Column]) -> Table:
    """A file or rows, with the places of ``columns``, and without the rows that record doses or other events."""
    reader = RunReader(source, columns)
    return dataclasses.replace(reader.table, rows=[row for row in reader.table.rows if not reader.is_event(row)])


def read_history(
    source: Any, columns: Sequence[Column], horizon: int, takes_missing: bool, given_context: Any = None
) -> tuple[dict[str, float], list[Run]]:
    """The context that a table holds, and its experiments. A row with no design and no result is none."""
    reader = RunReader(source, columns)
    table, context = reader.table, reader.read_context()
    rows = [
        row for row in table.rows if reader.filled(row, reader.designs + reader.results) and not reader.is_event(row)
    ]
    wanted = [column for column in columns if column.role == "context"]
    given = by_column(given_context, wanted, "context") if wanted and isinstance(given_context, Mapping) else {}
    known = [c.number(given[c.name]) if c.name in given else context.get(c.name, math.nan) for c in wanted]
    runs = {row.number: reader.read_run(row, known, takes_missing) for row in rows[:horizon]}
    if len(rows) > horizon:
        raise InputError(
            f"{table.where(rows[horizon])}: this is experiment {horizon + 1}, but the policy's horizon is {horizon}. "
            "Remove the extra rows, or train or plan for a longer horizon."
        )
    doubts = list(reader.flags.doubts(rows))
    if rows and rows[-1] is table.rows[-1] and (cut_off := table.cut_off(reader.numeric)):
        doubts.append((rows[-1], cut_off))
    for row, text in doubts:
        runs[row.number] = runs[row.number]._replace(doubts=(*runs[row.number].doubts, text))
    return context, list(runs.values())


def take_back(runs: Sequence[AnyRun], index: int, pending: AnyRun, handed_out: bool) -> list[AnyRun]:
    """Undo one result. Its run stays, as ``pending``, if it was handed out or later ones follow it."""
    later = runs[index + 1 :]
    return [*runs[:index], *([pending] if handed_out or later else []), *later]


def write_history(path: StrPath, columns: Sequence[Column], context: list[float], runs: Sequence[Run]) -> None:
    """As CSV, whole or not at all. Before the first experiment, a row holds the context alone."""
    require(Path(path).suffix.lower() not in (".xlsx", ".xls"), f"A history is saved as CSV. Name it so, not {path}.")
    rows: list[list[Any]] = [[column.name for column in columns]]
    if Path(path).exists():
        first = next(iter(decode(read_bytes(path, limits.HISTORY_BYTES, "history"), path).splitlines()), None)
        require(
            first in (None, as_csv(rows).decode("utf-8-sig").rstrip("\n")),
            f"{path} has another layout than save() writes, and its notes or other columns would be lost. "
            "Save under a new name.",
        )
    for run in runs or [Run([], [math.nan] * (len(columns) - len(context)))] * bool(context):
        numbers = context + run.design + (run.result or [])
        own = in_experiment(columns, context + run.design)
        cells = [column.show(number) for column, number in zip(own, numbers, strict=False)]
        rows.append(cells + [PENDING] * (len(columns) - len(cells)))
    write_whole(path, as_csv(rows))
