"""The one reader of users' tables. What is ambiguous is refused, with its row and column."""

import os
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..errors import VsOEDWarning, require
from ..files import StrPath
from .cells import is_missing, is_number, tidy
from .headers import guess_header, is_comment, is_unit, matches, may_be_unit
from .memory import in_memory
from .readings import CODE_PAGES, ONE_COLUMN, Reading, readings
from .table import Row, Table

_SUMS = ("total", "totals", "grand total", "sum", "mean", "average")


def read_table(
    source: Any,
    what: str,
    names: Sequence[str] = (),
    optional: Sequence[str] = (),
    labels: Mapping[str, Collection[str]] | None = None,
) -> Table:
    """A file, a DataFrame, a dict of columns or a list of dicts. ``what`` names it in errors.

    With ``names`` the header is the row that has them all; ``labels`` are the tidy texts that some of them may hold.
    """
    if isinstance(source, str | os.PathLike):
        return _read_by_names(source, what, names, optional, labels or {}) if names else _read_by_layout(source, what)
    table = in_memory(source, what)
    if names and table.rows:
        found = {name: matches(name, table.heading, [*names, *optional]) for name in (*names, *optional)}
        lacking = [name for name in names if not found[name]]
        require(not lacking, f"{table.name} has no column for {', '.join(lacking)}. It needs: {', '.join(names)}.")
        table.places = _single(found, table.name)
    return table


def _single(found: dict[str, list[int]], where: str) -> dict[str, int]:
    for name, places in found.items():
        require(len(places) < 2, f'{where}: "{name}" heads {len(places)} columns. Keep one.')
    return {name: places[0] for name, places in found.items() if places}


def _read_by_names(
    path: StrPath, what: str, names: Sequence[str], optional: Sequence[str], labels: Mapping[str, Collection[str]]
) -> Table:
    found: list[tuple[Reading, int, dict[str, int]]] = []
    nearest: list[str] = []
    every = [*names, *optional]
    for reading in readings(path, what):
        # A header of one cell counts only where no delimiter splits the rows, since "0,5" is then one number.
        fewest = 1 if len(names) == 1 and (reading.markdown or reading.delimiter in ("", ONE_COLUMN)) else 2
        for number, cells in enumerate(reading.rows, 1):
            if len(cells) < fewest or all(map(is_number, cells)):
                continue
            places = {name: matches(name, cells, every) for name in every}
            present = [name for name in names if places[name]]
            nearest = max(nearest, present, key=len)
            if len(present) == len(names):
                found.append((reading, number, _single(places, f"{path}, row {number}")))
                break
        if found and not reading.sheet and _labels_fit(*found[-1], labels):
            found = found[-1:]
            break
    lacking = ", ".join(name for name in names if name not in nearest)
    require(found, f"{path} has no column for {lacking}. It needs a header row with: {', '.join(names)}.")
    _require_one_sheet([reading for reading, *_ in found], path, what)
    return _table(path, *found[0], labels)


def _labels_fit(reading: Reading, header: int, places: dict[str, int], labels: Mapping[str, Collection[str]]) -> bool:
    """Whether the labels in a text are known ones. If not, another code page may be the right one."""
    return all(
        cells[place].isascii() or tidy(cells[place]) in labels[name]
        for name, place in places.items()
        if name in labels
        for cells in reading.rows[header:]
        if place < len(cells)
    )


def _read_by_layout(path: StrPath, what: str) -> Table:
    found = []
    for reading in readings(path, what):
        if reading.code_page not in ("", CODE_PAGES[0]):  # with no name to look for, no code page is likelier
            break
        header, plausibility = guess_header(reading.rows)
        if header:  # spaces also stand within cells
            found.append((plausibility * (0.75 if reading.delimiter == " " else 1), reading, header))
            if reading.markdown:
                break
    require(found, f"{path} holds no {what}: it needs a header row of names, above rows with numbers.")
    _require_one_sheet([reading for _, reading, _ in found], path, what)
    _, reading, header = max(found, key=lambda candidate: candidate[0])
    if reading.code_page and _garbled(path, reading):
        warnings.warn(
            f"{path} is not UTF-8, and its text was read as Western European. If its names look garbled, "
            "save it as UTF-8 or xlsx.",
            VsOEDWarning,
            stacklevel=4,
        )
    body = [cells for cells in reading.rows[header:] if any(map(is_number, cells))]
    if reading.delimiter in (" ", "\t") and all(len(cells) == len(reading.rows[header - 1]) + 1 for cells in body):
        reading.rows[header - 1].insert(0, "")  # R's rows have names, with no heading above them
    table = _table(path, reading, header, {}, {})
    for row in table.rows[-1:]:
        require(
            tidy(str(row.cells[0])).rstrip(":") not in _SUMS,
            f'{table.where(row)}: "{row.cells[0]}" seems to sum up the rows above it. Remove it, or rename it.',
        )
    return table


def _garbled(path: StrPath, reading: Reading) -> bool:
    """Whether the text has runs of the signs that another script turns into under the first code page."""
    runs = any(re.search("[\x80-\xff]{3}", cell) for cells in reading.rows[:200] for cell in cells)
    return runs and any(other.code_page != reading.code_page for other in readings(path, "table"))


def _require_one_sheet(found: list[Reading], path: StrPath, what: str) -> None:
    sheets = [reading.sheet for reading in found if reading.sheet]
    require(len(sheets) < 2, f"{path} has a {what} on each of the sheets {', '.join(sheets)}. Keep one.")


def _table(
    path: StrPath, reading: Reading, header: int, places: dict[str, int], labels: Mapping[str, Collection[str]]
) -> Table:
    heading, delimiter = reading.rows[header - 1], reading.delimiter
    name = f"{path}, sheet {reading.sheet}" if reading.sheet else str(path)
    table = Table(name, [" ".join(str(cell).split()) for cell in heading], [], places, reading, header)
    used = list(places.values()) or range(len(heading))
    labelled = {places[name]: own for name, own in labels.items() if name in places}
    for number, cells in enumerate(reading.rows[header:], header + 1):
        row = Row(number, (cells + [""] * len(heading))[: len(heading)])
        own = {place: row.cells[place] for place in used if tidy(str(row.cells[place]))}
        comment = is_comment(cells) and (len(cells) < len(heading) or not places)
        if comment or cells == heading or not own or _is_prose(reading, number, len(heading), own, labelled):
            continue
        # With one column there is no second cell to show that unknown words are units.
        if not table.rows and _is_units(own, labelled) and (len(places) != 1 or all(map(is_unit, own.values()))):
            continue
        require(
            not delimiter or not any(tidy(cell) for cell in cells[len(heading) :]),
            f"{name}, row {number}: there are {len(cells)} cells under {len(heading)} headings. "
            "If its numbers have decimal commas, separate the cells with semicolons.",
        )
        swallowed = delimiter and any("\n" in cell and cell.count(delimiter) >= len(heading) - 1 for cell in cells)
        require(not swallowed, f"{name}, row {number}: a quotation mark is left open, and takes in the rows below it.")
        table.rows.append(row)
    return table


def _is_prose(reading: Reading, number: int, width: int, own: dict[int, Any], labels: Mapping[int, Any]) -> bool:
    """Whether a row is text around a code fence or a Markdown table, and not a row that was added beneath it."""
    if not reading.outside or reading.lines[number - 1] not in reading.outside:
        return False
    cells = reading.rows[number - 1]
    entries = [is_number(cell) or tidy(cell) in labels.get(place, ()) for place, cell in own.items()]
    return any(c.isalpha() for cell in cells for c in cell) and not (len(cells) == width and any(entries))


def _is_units(own: dict[int, Any], labels: Mapping[int, Collection[str]]) -> bool:
    """Whether the filled cells of a first row are units. A misspelt label is not taken for one."""
    filled = {place: cell for place, cell in own.items() if not is_missing(cell) or place in labels}
    return all(
        tidy(str(cell)) not in labels[place] and (is_unit(cell) or is_missing(cell))
        if place in labels
        else may_be_unit(cell)
        for place, cell in filled.items()
    )
