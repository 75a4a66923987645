"""Columns of text as numbers: yes and no, or the indices of a few categories."""

import itertools
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence

from ..errors import InputError, VsOEDWarning, require, suggest
from .cells import is_gap, is_number, tidy, yes_or_no
from .table import Table

CATEGORIES = 32  # a column of text with more values than this is a note
_AMOUNT = re.compile(r"[<>~$€£\[(]? ?[+-]?[0-9][0-9.,:;/ eE+-]*(?P<unit>[^0-9]*)")


def column_texts(table: Table, place: int) -> list[str]:
    return ["" if cells[place] is None else tidy(str(cells[place])) for _, cells in table.rows]


def yes_no_column(table: Table, place: int) -> list[float] | None:
    """1, 0 and NaN for a gap, if all that a column holds is yes or no, and some of it is in words."""
    column, words = [], False
    for _, cells in table.rows:
        answer = yes_or_no(cells[place])
        if answer is None and (not is_gap(cells[place]) or tidy(str(cells[place] or "")) == "none"):
            return None
        words = words or (answer is not None and not is_number(cells[place]))
        column.append(math.nan if answer is None else float(answer))
    # "N" beside "F" is near and far, and not twice no.
    texts = set(column_texts(table, place))
    return column if words and not (texts & {"t", "f"} and texts & {"y", "n"}) else None


def category_indices(table: Table, place: int, levels: Sequence[str] | None) -> list[float] | None:
    """Each row's index in ``levels``, or else in alphabetical order. None for notes, which have gaps or many values."""
    texts, heading = column_texts(table, place), table.heading[place]
    if levels is None:
        order = sorted(set(texts))
        if not all(order) or len(order) > CATEGORIES:
            return None
        ranked = [text for level in table.orders.get(heading, ()) if (text := tidy(str(level))) in order]
        misplaced = [(a, f'comes before "{b}" in its ordered column') for a, b in itertools.pairwise(ranked) if a > b]
        for text, doubt in itertools.islice(itertools.chain(misplaced, _doubts(Counter(texts))), 1):
            warnings.warn(
                f'{table.where(table.rows[texts.index(text)], place)}: {heading} is "{text}", which {doubt}. The '
                f"simulator gets each value's index in {order}. Mend the cell, or state the values in their order: "
                f'Candidates(table, levels={{"{heading}": [...]}}).',
                VsOEDWarning,
                stacklevel=2,
            )
    else:
        order = [tidy(str(level)) for level in levels] if hasattr(levels, "__len__") else []
        require(
            not isinstance(levels, str | set) and 0 < len(set(order)) == len(order) <= CATEGORIES,
            f'levels["{heading}"] is {repr(levels)[:200]}. Give a list of up to {CATEGORIES} different values.',
        )
        for row, text in zip(table.rows, texts, strict=True):
            if text not in order:
                raise InputError(
                    f'{table.where(row, place)}: {heading} is "{text[:40]}", which is not one of its levels '
                    f"{', '.join(order)}.{suggest(text, order)}"
                )
    return [float(order.index(text)) for text in texts]


def _doubts(counts: Counter[str]) -> Iterator[tuple[str, str]]:
    """Values that are probably no category of their own, and why. Each would shift the indices after it."""
    amounts = [_AMOUNT.fullmatch(text) for text in counts]
    if all(amounts) and len({amount["unit"] for amount in amounts if amount}) == 1:
        yield next(iter(counts)), "is text, and is not read as a number"
    for rare, count in reversed(counts.most_common()):
        if is_gap(rare) and rare not in ("none", "-"):
            yield rare, "counts as a category of its own"
        for usual, usual_count in counts.most_common():
            seldom = count == 1 or 2 * count <= usual_count
            if rare != usual and (_letters(rare) == _letters(usual) or (seldom and _is_slip(rare, usual))):
                yield rare, f'may be a misspelling of "{usual}"'
            elif count == 1 < usual_count and rare.isalpha() and usual.isalpha() and usual.startswith(rare):
                yield rare, f'may be short for "{usual}"'


def _letters(text: str) -> str:
    """Without the spaces and marks between words, or after the last one. A sign, as in "A-", is kept."""
    return re.sub(r"(?<=[^\W\d])[\s_.-]+(?=\w)|[.,;?*]+$", "", text)


def _is_slip(first: str, second: str) -> bool:
    """Whether one letter is wrong, missing or swapped with the next, within a word of three letters or more."""
    words = [re.findall(r"[^\W\d_]+|.", text) for text in (first, second)]
    differing = [pair for pair in zip(*words, strict=False) if pair[0] != pair[1]]
    if len(words[0]) != len(words[1]) or len(differing) != 1:
        return False
    short, long = sorted(differing[0], key=len)
    if len(long) < 3 or not (short + long).isalpha() or re.fullmatch("[ivx]+", short + long):  # a Roman number
        return False
    start = next((i for i, (a, b) in enumerate(zip(short, long, strict=False)) if a != b), len(short))
    short, long = short[start:], long[start:]
    return long[1:] in (short, short[1:]) or (short[:2] == long[1::-1] and short[2:] == long[2:])
