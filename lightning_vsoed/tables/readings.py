"""A text or xlsx file as rows of cells, in each way that it might be meant."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from .. import limits
from ..errors import InputError, require
from ..files import StrPath, decode, read_bytes
from .spans import TimeSpan

MAX_ROWS = 100 * limits.HORIZON
MAX_CELLS = 20_000_000
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp850", "mac_roman")
ONE_COLUMN = "\x1f"  # the delimiter that stands for a table of one column
_FENCE = re.compile(r"\s*+(```++|~~~++)\s*+[\w.+-]*+\s*+")
_RULE = re.compile(r"[\s|:+-]+")  # the line under a Markdown table's header


@dataclass
class Reading:
    rows: list[list[Any]]  # row i is the file's row i + 1
    delimiter: str = ""  # none in a workbook
    sheet: str = ""
    code_page: str = ""  # what stood in for UTF-8, if the text is not that
    lines: list[int] = field(default_factory=list)  # each row's last line in a text, from 1
    markdown: bool = False
    outside: frozenset[int] = frozenset()  # lines around a code fence or a Markdown table
    ended: bool = True  # whether the last line of a text has a line end


def readings(path: StrPath, what: str) -> Iterator[Reading]:
    """Each sheet of a workbook, or a text under each likely code page and delimiter. ``what`` names it in errors."""
    content = read_bytes(path, limits.HISTORY_BYTES, what)
    require(
        not content.startswith(b"\xd0\xcf\x11\xe0"),
        f"{path} is an old or password-protected Excel file. Save it as xlsx or CSV.",
    )
    if content.startswith(b"PK\x03\x04"):
        yield from _sheets(content, path, what)
        return
    seen = set()
    for code_page in CODE_PAGES:
        text = decode(content, path, code_page)
        if text not in seen:
            seen.add(text)
            for reading in _texts(text, path, what):
                yield replace(reading, code_page=code_page)


def _texts(text: str, path: StrPath, what: str) -> Iterator[Reading]:
    lines = re.sub(r"\r+\n|\r", "\n", text).split("\n")
    require(len(lines) <= MAX_ROWS, f"{path} has more than {MAX_ROWS:,} rows, the limit for a {what}.")
    fences = [i for i, line in enumerate(lines) if ("```" in line or "~~~" in line) and _FENCE.fullmatch(line)]
    outside = frozenset(i + 1 for i in range(len(lines)) if fences and not bisect(fences, i) % 2)
    for i in fences:
        lines[i] = ""
    if rules := {i for i, line in enumerate(lines) if "|" in line and "-" in line and _RULE.fullmatch(line)}:
        yield _markdown(["|" if i in rules else line for i, line in enumerate(lines)])
    text = "\n".join(lines)
    for delimiter in ",;\t| " + ONE_COLUMN:
        own = text
        if delimiter == " " and len(text) < 2**20:
            own = re.sub(r"(?m)^[ \t]+|(?<![ \t])[ \t]+$", "", text).replace("\t", " ")
        if delimiter not in own and delimiter != ONE_COLUMN:
            continue
        reader = csv.reader(io.StringIO(own), delimiter=delimiter, skipinitialspace=True)
        reading = Reading([], delimiter, outside=outside, ended=not lines[-1])
        try:
            for cells in reader:
                reading.rows.append(cells)
                reading.lines.append(reader.line_num)
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotation marks.") from None
        yield reading


def _markdown(lines: list[str]) -> Reading:
    rows = []
    for line in lines:
        inner = line.strip().removeprefix("|").removesuffix("|")
        cells = [cell.strip().replace("\\|", "|").replace("\\_", "_") for cell in re.split(r"(?<!\\)\|", inner)]
        rows.append([re.sub(r"^(\*\*|\*|`)(.+)\1$", r"\2", cell) for cell in cells])
    numbers = range(1, len(lines) + 1)
    outside = frozenset(number for number in numbers if "|" not in lines[number - 1])
    return Reading(rows, "|", lines=list(numbers), markdown=True, outside=outside)


def _sheets(content: bytes, path: StrPath, what: str) -> list[Reading]:
    import openpyxl  # slow to import, and most histories are text

    tables, cells = [], 0
    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        require(unpacked <= 8 * limits.HISTORY_BYTES, f"{path} unpacks to more than the limit for a {what}.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs record a wrong size
                tables.append(Reading([], sheet=sheet.title))
                for row in sheet.iter_rows(values_only=True):
                    cells += len(row) + 10
                    require(cells <= MAX_CELLS, f"{path} has more cells than the limit for a {what}.")
                    tables[-1].rows.append([_sheet_cell(cell) for cell in row])
    except InputError:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{path} is not a readable xlsx workbook. Save it again as xlsx or CSV.") from None
    return tables


def _sheet_cell(cell: Any) -> Any:
    if isinstance(cell, datetime.timedelta):
        return TimeSpan(cell.total_seconds())
    return "" if cell is None else cell
