"""Text and numbers as people write them in a cell."""

import re
import unicodedata
from numbers import Real
from typing import Any

_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")
_LOOKALIKES = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width
# SAS, Stata and NONMEM write "."; NumPy writes "--" for a masked value, and pandas "NaT" for a time.
_MISSING = {"", ".", "-", "--", "\u2014", "na", "n/a", "n.a.", "#n/a", "<na>", "nat", "null", "none", "missing", "?"}
# With the words that spreadsheets in other languages write for TRUE and FALSE.
_YES = ("yes", "y", "true", "t", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "ja", "oui", "sí")
_NO = ("no", "n", "false", "f", "falsch", "faux", "falso", "onwaar", "nein", "nee", "non")
_ANSWERS = dict.fromkeys((*_YES, "1", "1.0"), 1) | dict.fromkeys((*_NO, "0", "0.0"), 0)


def tidy(text: str) -> str:
    """Text without the differences that nobody means: case, kinds of space and dash, invisible marks."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_LOOKALIKES)
        text = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return " ".join(text.split()).casefold()


def is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and tidy(cell) in _MISSING)


def is_gap(cell: Any) -> bool:
    """Whether a cell is missing, or holds the NaN that NumPy and MATLAB write for a missing number."""
    return is_missing(cell) or (isinstance(cell, str) and tidy(cell) == "nan")


def yes_or_no(cell: Any) -> int | None:
    """1 or 0, if a cell holds one of the usual ways to say so."""
    return _ANSWERS.get(tidy(str(cell)))


def is_number(cell: Any) -> bool:
    """Whether a cell holds a number, under either decimal mark."""
    if isinstance(cell, str):
        return any(parse_number(cell, mark) is not None for mark in ".,")
    return isinstance(cell, Real)


def is_accounting_negative(cell: Any) -> bool:
    """Whether it is written as in "(0.25)" or "0.25-". That is not read, but its column is meant to hold numbers."""
    return isinstance(cell, str) and bool(re.fullmatch(r"\((\d+[.,])+\d+\)|(\d+[.,])+\d+-", tidy(cell)))


def cell_text(value: float | str | None, decimal: str = ".") -> str:
    """What to write in a cell so that it reads back the same, and no spreadsheet takes it for a formula."""
    if isinstance(value, str):
        return f"'{value}" if tidy(value).startswith(("=", "+", "-", "@")) else value
    return "" if value is None else repr(value).replace(".", decimal)


def aligned(table: list[list[str]]) -> list[str]:
    """The lines of a table for a terminal, indented and with its columns lined up."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [("  " + "   ".join(map(str.ljust, row, widths))).rstrip() for row in table]


def parse_number(text: str, decimal: str) -> float | None:
    """``text`` as a number whose decimal mark is ``decimal``, with or without thousands separators."""
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    text = tidy(text).removeprefix("'")
    groups = re.escape((".", ",")[decimal == "."]) + " '\u2019"
    if re.fullmatch(rf"[+-]?[1-9][0-9]{{0,2}}([{groups}][0-9]{{3}})+({re.escape(decimal)}[0-9]*)?", text):
        text = re.sub(f"[{groups}]", "", text)
    if decimal == ",":
        text = "" if "." in text else text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None
