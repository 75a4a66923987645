"""A table that has been read: its cells, where each came from, and its columns as numbers."""

import itertools
import math
import statistics
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..errors import InputError, VsOEDWarning, require
from .cells import is_accounting_negative, is_gap, is_number, parse_number
from .readings import Reading
from .spans import TimeSpan, seconds_per_unit

SAMPLED_ROWS = 1000  # enough to judge what a column is like


class Row(NamedTuple):
    number: int  # in the file, from 1
    cells: list[Any]  # one under each heading


@dataclass
class Table:
    name: str  # what errors call it
    heading: list[str]
    rows: list[Row]
    places: dict[str, int] = field(default_factory=dict)  # the column of each name that was asked for
    reading: Reading | None = None  # how a file is laid out
    header: int = 0  # the row of the file that holds the heading
    index: list[Any] | None = None  # the index of a DataFrame
    index_columns: int = 0  # how many of the first columns are named levels of that index
    orders: dict[str, list[Any]] = field(default_factory=dict)  # the levels of a DataFrame's ordered categories

    def where(self, row: Row, place: int | None = None) -> str:
        return f"{self.name}, row {row.number}" + (
            f", column {place + 1}" if self.reading and place is not None else ""
        )

    def decimal_mark(self, places: Iterable[int]) -> str:
        """The one decimal mark of some columns, from the cells that can be read only one way."""
        evidence: dict[str, str] = {}
        doubtful, places = None, list(places)
        european = self.reading is not None and self.reading.delimiter in (";", "")
        for number, cells in self.rows:
            for place in places:
                cell = cells[place]
                if not isinstance(cell, str) or ("." in evidence and "," not in cell and cell.count(".") < 2):
                    continue
                where = f'row {number}, column {place + 1}: {self.heading[place]} is "{cell.strip()[:40]}"'
                point, comma = parse_number(cell, "."), parse_number(cell, ",")
                if (point is None) != (comma is None):
                    evidence.setdefault("," if point is None else ".", where)
                elif point != comma and ("," in cell or european):
                    doubtful = doubtful or where
        if len(evidence) > 1:
            raise InputError(f"{self.name}, {evidence[',']}, but at {evidence['.']}. Use one decimal mark throughout.")
        require(
            evidence or not doubtful,
            f"{self.name}, {doubtful}, which may have a decimal mark or a thousands separator. "
            "Write it without the separator, or with one more decimal place.",
        )
        return next(iter(evidence), ".")

    def numeric(self, place: int) -> bool:
        """Whether a column is meant to hold numbers: half of what it holds does."""
        filled = (cells[place] for _, cells in self.rows if not is_gap(cells[place]))
        cells = list(itertools.islice(filled, SAMPLED_ROWS))
        return bool(cells) and 2 * sum(is_number(x) or is_accounting_negative(x) for x in cells) >= len(cells)

    def numbers(self, places: Sequence[int], gaps: bool = False) -> list[list[float]]:
        """Whole columns of finite numbers. With ``gaps``, a cell that holds no value gives NaN."""
        self.convert_time_spans(places)
        if doubt := self.cut_off(places):
            warnings.warn(f"{self.where(self.rows[-1])}: {doubt}", VsOEDWarning, stacklevel=2)
        decimal = self.decimal_mark(places)
        return [[self._number(row, place, decimal, gaps) for row in self.rows] for place in places]

    def _number(self, row: Row, place: int, decimal: str, gaps: bool) -> float:
        cell = row.cells[place]
        number = parse_number(cell, decimal) if isinstance(cell, str) else cell if is_number(cell) else None
        if number is not None and math.isfinite(number):
            return float(number)
        if gaps and is_gap(cell):
            return math.nan
        what = "missing" if is_gap(cell) else f'"{str(cell)[:40]}", which is not a finite number'
        raise InputError(
            f"{self.where(row, place)}: {self.heading[place]} is {what}. Write a plain number, or leave the row out."
        )

    def convert_time_spans(self, places: Iterable[int], units: Mapping[int, str] | None = None) -> None:
        """Replace the time spans in some columns by numbers, in their ``units`` or those that the headings name."""
        for place in places:
            spans = [cells for _, cells in self.rows if isinstance(cells[place], TimeSpan)]
            unit = seconds_per_unit(self.heading[place], (units or {}).get(place, "")) if spans else 1.0
            for cells in spans:
                cells[place] = cells[place] / unit

    def cut_off(self, places: Iterable[int]) -> str | None:
        """A warning, if a text has no last line end, and one of ``places`` is shorter there than in most rows above.

        A file that is still being written, or whose copy broke off, ends so. Many whole files lack the line end too.
        """
        reading = self.reading
        if not reading or reading.ended or not self.rows or self.rows[-1].number != len(reading.rows):
            return None
        *above, last = self.rows[-SAMPLED_ROWS:]
        end = len(reading.rows[-1]) - 1
        for place in sorted(place for place in places if place >= end):
            numbers = [cells[place] for _, cells in above if is_number(cells[place])]
            own = last.cells[place].strip()
            marked = any(mark in number for number in numbers for mark in ".,")
            lengths = [_written_digits(number, marked) for number in numbers]
            shorter = is_number(own) and lengths and _written_digits(own, marked) < statistics.median_high(lengths)
            if shorter or (numbers and not own):
                return (
                    f'the file ends at {self.heading[place]} = "{own}", with no line end '
                    "and fewer digits than above, so it may be cut off. Check that row; if it is whole, end its line."
                )
        return None


def _written_digits(number: str, marked: bool) -> int:
    """The characters from the decimal mark on, in a column that has such marks; otherwise all the digits."""
    digits = number.strip().lstrip("+-")
    return len(digits.lstrip("0123456789") if marked else digits)
