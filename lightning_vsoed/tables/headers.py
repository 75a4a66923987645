"""Finding a table's header among titles, notes and units."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from .cells import is_missing, is_number, tidy

SEARCHED_ROWS = 200  # rows of numbers from which the place of an unknown header is judged
LONGEST_UNIT = 40  # characters
_BRACKETED = r"\(.*\)|\[[^0-9].*\]"
_UNIT = re.compile(
    rf"{_BRACKETED}|.*[/%°^].*|[pnuμmcdkg]?(m|s|g|l|v|w|j|k|hz|pa|mol|ev|bar|ohm|ω)[23²³]?|[pnuμm]a"
    r"|(sec|second|min|minute|h|hr|hour|day|week|month|year|deg|degree|rad|count|logit|unit|volt|point|percent)s?"
    r"|a\.?u\.?|db|ppm|rpm|usd|eur|label|text"
)


def key(name: Any) -> str:
    """A name without its case, spaces, dashes and underscores."""
    return re.sub(r"[\s_-]+", "", tidy(str(name))).lstrip("#'")


def matches(name: str, cells: Sequence[Any], names: Sequence[str]) -> list[int]:
    """Where ``name`` stands in a header, perhaps with a unit. Names that differ only in case must be exact."""
    own = key(name)
    if sum(key(other) == own for other in names) > 1:
        return [i for i, cell in enumerate(cells) if str(cell).strip() == name]
    keys = [key(cell) for cell in cells]
    with_unit = [i for i, k in enumerate(keys) if k.startswith(own) and re.fullmatch(_BRACKETED, k[len(own) :])]
    return [i for i, k in enumerate(keys) if k == own] or [i for i in with_unit if keys[i] not in map(key, names)]


def is_unit(cell: Any) -> bool:
    """Whether a cell holds a unit that we know, or anything in brackets."""
    text = tidy(str(cell))
    return len(text) <= LONGEST_UNIT and not text.startswith("#") and bool(_UNIT.fullmatch(text))


def may_be_unit(cell: Any) -> bool:
    """Whether a cell under a column of numbers can be meant as a unit: it is no number, good or bad."""
    text = tidy(str(cell))
    damaged_number = re.match(r"[#<>=~+.,-]*([0-9]|nan$|inf$|infinity$)|#", text)
    reciprocal_or_power = re.match(r"1 ?/ ?[^0-9]|10\^", text)
    return isinstance(cell, str) and bool(not damaged_number or reciprocal_or_power) and len(text) <= LONGEST_UNIT


def is_comment(cells: Sequence[Any]) -> bool:
    """A line such as Stan and NumPy write around their tables."""
    return bool(cells) and (str(cells[0]).startswith("# ") or (str(cells[0]).strip() == "#" and len(cells) == 1))


def guess_header(rows: list[list[Any]]) -> tuple[int, float]:
    """The number of the row that heads a table with unknown names, and how much this reading looks like a table."""
    filled = [
        (n, cells) for n, cells in enumerate(rows[: 10 * SEARCHED_ROWS], 1) if _width(cells) and not is_comment(cells)
    ]
    numeric = [(n, cells) for n, cells in filled if any(map(is_number, cells))][:SEARCHED_ROWS]
    if not numeric:
        return 0, 0.0
    width = Counter(_width(cells) for _, cells in numeric).most_common(1)[0][0]
    usual = Counter(sum(map(is_number, cells)) for _, cells in numeric).most_common(1)[0][0]
    first = next(n for n, cells in numeric if _width(cells) >= width and 2 * sum(map(is_number, cells)) >= usual)
    above = [(n, cells) for n, cells in filled if n < first and not any(map(is_number, cells))]
    if len(above) > 1 and _width(above[-2][1]) >= width and _only_units(above[-1][1], width):
        above.pop()
    if not above or _width(above[-1][1]) < width - 1:  # R leaves out the heading of the rows' names
        return 0, 0.0
    number, heading = above[-1]
    split = sum(_width(cells) <= _width(heading) for _, cells in numeric) / len(numeric)
    return number, (0.5 + split) * sum(is_number(cell) for _, cells in numeric for cell in cells[: len(heading)])


def _only_units(cells: list[Any], width: int) -> bool:
    named = [tidy(str(cell)) for cell in cells if not is_missing(cell)]
    return len(named) < width - 1 or len(set(named)) < len(named) or 2 * sum(map(is_unit, named)) >= len(named)


def _width(cells: Sequence[Any]) -> int:
    """The number of cells up to the last one that holds something."""
    return max((i + 1 for i, cell in enumerate(cells) if tidy(str(cell))), default=0)
