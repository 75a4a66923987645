"""A history as a table: read as people keep it, and written plainly."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .. import limits
from ..errors import InputError, require
from ..files import StrPath, decode, read_bytes, write_whole
from ..tables.cells import cell_text, is_missing, tidy
from ..tables.reader import Row, Table, read_table
from .columns import Column

PENDING = "(pending)"  # in place of a result that is still to come; the brackets may be left out


class Run(NamedTuple):
    """One experiment. Its result is ``None`` while it is pending, and has NaN for a reading that was lost."""

    design: list[float]
    result: list[float] | None
    place: str = ""  # in a table


def history_table(source: Any, columns: Sequence[Column]) -> Table:
    """A file or rows, with the places of ``columns``. Those of the context may be lacking."""
    names, context = ([c.name for c in columns if (c.role == "context") == own] for own in (False, True))
    return read_table(source, "history", names, context, {c.name: c.indices for c in columns if c.labels})


def read_history(
    source: Any, columns: Sequence[Column], horizon: int, takes_missing: bool
) -> tuple[dict[str, float], list[Run]]:
    """The context that a table holds, and its experiments."""
    table = history_table(source, columns)
    present = [column for column in columns if column.name in table.places]
    decimal = table.decimal_mark(table.places[column.name] for column in present if not column.labels)
    context: dict[str, float] = {}
    runs: list[Run] = []

    def number(row: Row, column: Column) -> float:
        try:
            return column.number(row.cells[table.places[column.name]], decimal, takes_missing)
        except InputError as error:
            raise InputError(f"{table.where(row, table.places[column.name])}: {error}") from None

    for row in table.rows:
        cells = {column.name: row.cells[table.places[column.name]] for column in present}
        filled = [c for c in present if not is_missing(cells[c.name]) or tidy(str(cells[c.name])) in c.indices]
        for column in (column for column in filled if column.role == "context"):
            require(
                context.setdefault(column.name, number(row, column)) == number(row, column),
                f"{table.where(row)}: {column.name} is {cells[column.name]}, but {column.show(context[column.name])} "
                "above. The context is the same throughout an experiment: keep one history for each subject.",
            )
        if all(column.role == "context" for column in filled) and (filled or not table.reading):
            continue
        require(
            len(runs) < horizon,
            f"{table.where(row)}: this is experiment {horizon + 1}, but the policy's horizon is {horizon}. "
            "Remove the extra rows, or train or plan for a longer horizon.",
        )
        design = [number(row, column) for column in present if column.role == "design"]
        observed = [(c, tidy(str(cells[c.name]))) for c in filled if c.role == "observation"]
        waiting = observed and all(text in (PENDING, PENDING[1:-1]) and text not in c.indices for c, text in observed)
        result = None if waiting else [number(row, column) for column in present if column.role == "observation"]
        runs.append(Run(design, result, table.where(row)))
    return context, runs


def write_history(path: StrPath, columns: Sequence[Column], context: list[float], runs: Sequence[Run]) -> None:
    """As CSV, whole or not at all. Before the first experiment, a row holds the context alone."""
    require(Path(path).suffix.lower() not in (".xlsx", ".xls"), f"A history is saved as CSV. Name it so, not {path}.")
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(cell_text(column.name) for column in columns)
    if Path(path).exists():
        first = next(iter(decode(read_bytes(path, limits.HISTORY_BYTES, "history"), path).splitlines()), None)
        require(
            first in (None, text.getvalue().rstrip("\n")),
            f"{path} has another layout than save() writes, and its notes or other columns would be lost. "
            "Save under a new name.",
        )
    for run in runs or [Run([], [math.nan] * (len(columns) - len(context)))] * bool(context):
        numbers = context + run.design + (run.result or [])
        cells = [cell_text(column.show(number)) for column, number in zip(columns, numbers, strict=False)]
        writer.writerow(cells + [PENDING] * (len(columns) - len(cells)))
    # Without a byte-order mark Excel reads a file in the local code page. Plain ASCII is the same in all of them.
    write_whole(path, text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig"))
