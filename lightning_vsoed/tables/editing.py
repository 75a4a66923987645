"""Changing some rows of a user's own text table, in its own spelling and with every other line left as it is."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence

from ..errors import InputError, require
from .cells import cell_text, parse_number
from .readings import Reading
from .table import Table

_LINE = re.compile(r"[^\r\n]*(?:\r+\n|\r|\n)|[^\r\n]+")
_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}")  # a decimal number that could be read as thousands
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
Cells = Mapping[str, float | str | None]  # one row's values, by the names of the columns


def as_csv(rows: Iterable[Iterable[float | str | None]], later: Iterable[str] = ()) -> bytes:
    """A new file. Excel needs a byte-order mark if it holds anything but ASCII, now or among the ``later`` texts."""
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(map(cell_text, row) for row in rows)
    return text.getvalue().encode("ascii" if "".join([text.getvalue(), *later]).isascii() else "utf-8-sig")


def edited(content: bytes, table: Table, changed: Mapping[int, Cells | None], added: Sequence[Cells]) -> bytes:
    """``content``, which was read as ``table``. ``changed`` is by a row's number, and ``None`` takes that row out."""
    cells = {row.number: row.cells for row in table.rows}
    return _rewritten(content, table, {number: (cells[number], values) for number, values in changed.items()}, added)


def with_headings(content: bytes, table: Table, headings: Sequence[str]) -> bytes:
    """``content`` with more columns at its right, which are empty."""
    require(table.reading and not table.reading.markdown, f"Add a column for {headings[0]} to {table.name}.")
    assert table.reading is not None
    rows = {table.header: [*table.reading.rows[table.header - 1], *map(cell_text, headings)]}
    rows |= {row.number: row.cells + [""] * len(headings) for row in table.rows}
    return _rewritten(content, table, {number: (cells, {}) for number, cells in rows.items()}, [])


def _rewritten(
    content: bytes, table: Table, changed: Mapping[int, tuple[list[str], Cells | None]], added: Sequence[Cells]
) -> bytes:
    """``changed`` holds, by a row's number, its cells and what changes in them."""
    reading = table.reading
    require(reading and reading.delimiter, f"{table.name} is not a text file. Save it as CSV.")
    assert reading is not None
    encoding = _encoding(content, reading)
    try:
        lines = _LINE.findall(content.decode(encoding, "surrogateescape").rstrip("\x1a"))
        ending = next((line[len(line.rstrip("\r\n")) :] for line in lines if line[-1] in "\r\n"), "\n")
        lines[-1] += ending * (lines[-1][-1] not in "\r\n")
        for number, (cells, values) in sorted(changed.items(), reverse=True):
            before, last = [0, *reading.lines][number - 1 : number + 1]
            mark = "\ufeff" if lines[before].startswith("\ufeff") else ""
            lines[before:last] = [] if values is None else [mark + _line(table, reading, cells, values) + ending]
        lines += [_line(table, reading, [""] * len(table.heading), values) + ending for values in added]
        return "".join(lines).encode(encoding, "surrogateescape")
    except UnicodeError:
        raise InputError(
            f"{table.name} is saved as {encoding}, which cannot hold this row. Save it as UTF-8."
        ) from None


def _encoding(content: bytes, reading: Reading) -> str:
    """The encoding of the file, named so that a byte-order mark stays part of the text."""
    if marked := [name for mark, name in _MARKS.items() if content.startswith(mark)]:
        return marked[0]
    if b"\0" in content:
        return "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    return "utf-8" if content.decode(errors="ignore").encode() == content else reading.code_page


def _line(table: Table, reading: Reading, old: Sequence[str], values: Cells) -> str:
    cells, given = list(old), {table.places[name]: value for name, value in values.items() if name in table.places}
    numbers = [row.cells[place] for place in table.places.values() for row in table.rows]
    marks = {mark for cell in numbers for mark in ".," if mark in cell and _proves(cell, mark)}
    # The spreadsheets that write semicolons would take 1.5 for a date.
    decimal = "," if marks == {","} or (not marks and reading.delimiter == ";") else "."
    for place, value in given.items():
        cells[place] = cell_text(value, decimal) or ("NA" if reading.delimiter == " " else "")
        if (
            isinstance(value, float)
            and (decimal, reading.delimiter) != (".", ",")
            and _THOUSANDS.fullmatch(cells[place])
        ):
            cells[place] += "0"
    if reading.markdown:
        return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"
    csv.writer(text := io.StringIO(), delimiter=reading.delimiter).writerow(cells)
    return text.getvalue().removesuffix("\r\n")


def _proves(cell: str, mark: str) -> bool:
    """Whether a cell is a number only if ``mark`` is the decimal mark."""
    return parse_number(cell, mark) is not None and parse_number(cell, ".,"[mark == "."]) is None
