"""A design space that is a table: each experiment picks one of its rows."""

import functools
import math
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import limits
from ..errors import InputError, VsOEDWarning, require, suggest
from ..tables.categories import CATEGORIES, category_indices, column_texts, yes_no_column
from ..tables.cells import is_missing, tidy
from ..tables.headers import key
from ..tables.reader import read_table
from ..tables.table import Table
from .choice import Choice
from .precision import coarse
from .variables import Named


@dataclass(frozen=True, init=False, repr=False)
class Candidates(Choice):
    """One row of a table. The simulator gets the row's columns, and the user its name.

    An empty cell among numbers reaches the simulator as NaN, and yes or no as 1 or 0. Any other column of text
    with a few values reaches it as each value's index: in ``levels``, or else in alphabetical order.

    Args:
        table: A file, a DataFrame, a dict of columns or a list of dicts.
        repeats: Whether a row may be used more than once.
        name: The column that names the rows. By default it is the one called as the design is, or "name" or
            "id", or else the first text that differs in every row; failing those, the rows' index from 0.
        levels: For columns of text, the values in the order of their indices. Any other value is refused.
    """

    columns: dict[str, tuple[float | None, ...]] = None  # type: ignore[assignment]  # only a file has None, for NaN
    categories: tuple[str, ...] = ()  # the columns that were text

    def __init__(
        self,
        table: Any,
        repeats: bool = True,
        name: str | None = None,
        levels: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        found = read_table(table, "table of candidates")
        require(
            2 <= len(found.rows) <= limits.CANDIDATES
            and len(found.rows) * len(found.heading) <= limits.CANDIDATE_CELLS,
            f"{found.name} has {len(found.rows):,} rows of {len(found.heading):,} columns. It needs 2 to "
            f"{limits.CANDIDATES:,} rows, and {limits.CANDIDATE_CELLS:,} cells at most.",
        )
        require(
            isinstance(levels, Mapping | None),
            f'levels is {levels!r}. Give a dict of lists, such as {{"heat": ["low", "high"]}}.',
        )
        for argument, column in [("name is", name)] * (name is not None) + [("levels has", x) for x in levels or ()]:
            hint = suggest(str(column), found.heading)
            require(
                column in found.heading, f'{argument} "{column}", but the columns are {", ".join(found.heading)}.{hint}'
            )
        for place, heading in enumerate(found.heading):
            require(
                not heading or heading not in found.heading[:place], f'{found.name}: "{heading}" heads two columns.'
            )
        naming = found.heading.index(name) if name else _naming_column(found, levels or {})
        values = _names(found, naming)
        columns, categories = _simulator_columns(found, naming, levels or {})
        # The design's own name, which may be that of a column, is known only in `under`.
        table_for_renaming = None if name else (found, naming, levels or {})
        vars(self).update(
            values=values, repeats=bool(repeats), columns=columns, categories=categories, _source=table_for_renaming
        )

    def __repr__(self) -> str:
        repeats = "" if self.repeats else ", repeats=False"
        return f"Candidates({len(self.values):,} rows of {', '.join(self.columns)}{repeats})"

    def under(self, names: tuple[str, ...], horizon: int) -> "Candidates":
        super().under(names, horizon)
        if not vars(self).get("_source"):
            return self
        table, naming, levels = vars(self)["_source"]
        place = next((i for i, heading in enumerate(table.heading) if key(heading) == key(names[0])), None)
        if place is None:
            return self
        _warn_if_amounts(self.columns.get(table.heading[place], ()), table.heading[place], names[0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VsOEDWarning)  # they were given when the table was read
            columns, categories = _simulator_columns(table, place, levels)
        values = self.values if place == naming else _names(table, place)
        return self._with(values=values, columns=columns, categories=categories)

    def _with(self, **changes: Any) -> "Candidates":
        changed = object.__new__(Candidates)
        vars(changed).update({field.name: getattr(self, field.name) for field in fields(self)} | changes)
        return changed

    def settings(self) -> dict[str, Any]:
        columns = {name: [x if x == x else None for x in column] for name, column in self.columns.items()}
        return {
            "values": list(self.values),
            "repeats": self.repeats,
            "columns": columns,
            "categories": list(self.categories),
        }

    def checked(self) -> "Candidates":
        rows = len(self.values)
        whole = self.columns and all(len(column) == rows for column in self.columns.values())
        require(whole and 2 <= rows <= limits.CANDIDATES, "its candidates are no table")
        columns = {name: tuple(math.nan if x is None else x for x in own) for name, own in self.columns.items()}
        checked = self._with(columns=columns)
        require(
            checked.matrix.isfinite().any(0).all() and not checked.matrix.isinf().any(), "its candidates are no table"
        )
        for name in self.categories:
            require(set(self.columns[name]) <= set(range(CATEGORIES)), f'"{name}" is not a column of categories')
        return checked

    @property
    def labelled(self) -> bool:
        return True

    @property
    def coarse(self) -> bool:
        low, high = self.matrix.nan_to_num(math.inf).amin(0), self.matrix.nan_to_num(-math.inf).amax(0)
        return any(a < b and coarse(max(-a, b), b - a) for a, b in zip(low.tolist(), high.tolist(), strict=True))

    @functools.cached_property
    def matrix(self) -> Tensor:
        """``[rows, columns]`` in float64."""
        with torch.inference_mode(False):
            return torch.tensor(list(self.columns.values()), dtype=torch.float64).T.contiguous()

    @functools.cached_property
    def features(self) -> Tensor:
        """What the networks see of each row, ``[rows, features]``: standardised numbers, categories and gaps."""
        parts = []
        with torch.inference_mode(False):
            for name, column in zip(self.columns, self.matrix.T, strict=True):
                if name in self.categories:
                    parts.append(F.one_hot(column.long()).double())
                    continue
                gaps = column.isnan()
                parts.append(torch.zeros_like(column).masked_scatter(~gaps, _standardised(column[~gaps]))[:, None])
                if gaps.any():
                    parts.append(gaps[:, None].double())
            return torch.cat(parts, 1).float()

    def named(self, index: Tensor, dtype: torch.dtype) -> Named:
        """The columns of the rows ``index``, each in its shape."""
        shared = index.dim() == 1 and len(index) > 1 and not index.stride(0)  # one design for many parameters
        rows = self.matrix.to(index.device)[index[:1].long() if shared else index.long()]
        return {
            name: rows[..., i].to(torch.long if name in self.categories else dtype).expand(index.shape)
            for i, name in enumerate(self.columns)
        }

    def random(self, past: Tensor, horizon: int) -> Tensor:
        used = past[:, :0, 0] if self.repeats else past[..., 0].sort(1).values
        drawn = torch.randint(len(self.values) - used.shape[1], (len(past), 1), device=past.device).to(past)
        # The n-th free row lies beyond each used one that has no more than n free rows before it.
        return drawn + (used - torch.arange(used.shape[1], device=past.device) <= drawn).sum(1, keepdim=True)


def _standardised(column: Tensor) -> Tensor:
    """On a log scale if it spans two decades, and with values beyond three standard deviations drawn in."""
    column = column.log() if column.min() > 0 and column.max() > 100 * column.min() else column
    scaled = (column - column.mean()) / (column.std() if column.min() < column.max() else 1.0)
    return 3 * (scaled / 3).asinh()


def _simulator_columns(
    table: Table, naming: int | None, levels: Mapping[str, Sequence[str]]
) -> tuple[dict[str, tuple[float, ...]], tuple[str, ...]]:
    """The columns as numbers, and the names of those that hold the indices of categories."""
    places = {heading: i for i, heading in enumerate(table.heading) if heading and i != naming}
    answers = {name: own for name, i in places.items() if name not in levels and (own := yes_no_column(table, i))}
    numeric = [i for name, i in places.items() if name not in levels and name not in answers and table.numeric(i)]
    columns = dict(zip((table.heading[i] for i in numeric), map(tuple, table.numbers(numeric, gaps=True)), strict=True))
    categories = []
    for name in [name for name in places if name not in columns]:
        if own := answers.get(name) or category_indices(table, places[name], levels.get(name)):
            columns[name] = tuple(own)
            categories += [] if any(map(math.isnan, own)) else [name]
    require(columns, f"{table.name} has no column of numbers. For a plain list, use Choice.")
    return columns, tuple(categories)


def _warn_if_amounts(numbers: Sequence[Any], heading: str, design: str) -> None:
    """Fractions and multiples of five are seldom the names of rows, and the simulator will not get them."""
    if numbers and (any(x % 1 for x in numbers) or not any(x % 5 for x in numbers)):
        warnings.warn(
            f'The column "{heading}" names the candidates, as it is called like the design. So design["{design}"] is '
            "the index of a row, and not that column's number. To get the number, give the design another name.",
            VsOEDWarning,
            stacklevel=2,
        )


def _naming_column(table: Table, levels: Mapping[str, Any]) -> int | None:
    for place, heading in enumerate(table.heading):
        unheaded = not heading and not place and table.reading  # as pandas and R write their rows' names
        if (key(heading) in ("name", "id") or unheaded) and not is_missing(table.rows[0].cells[place]):
            return place
    if _index_names_rows(table) and isinstance(table.index[0], str):  # type: ignore[index]
        return 0 if table.index_columns and table.heading[0] not in levels else None
    for place, heading in enumerate(table.heading):
        texts = set(column_texts(table, place))
        distinct = len(texts) == len(table.rows) and all(texts)
        if distinct and heading not in levels and not table.numeric(place) and not yes_no_column(table, place):
            return place
    return None


def _index_names_rows(table: Table) -> bool:
    """Whether a DataFrame's index differs in every row. After pandas.concat it does not."""
    return table.index is not None and len(set(table.index)) == len(table.rows)


def _names(table: Table, place: int | None) -> tuple[Any, ...]:
    """Whole numbers if all of them are, or else text."""
    given: Any = table.index if _index_names_rows(table) else range(len(table.rows))
    if place is not None:
        given = [row.cells[place] for row in table.rows]
    given = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in given]  # an index of several levels
    texts = [
        str(int(x)) if isinstance(x, float) and x.is_integer() else "" if x is None else str(x).strip() for x in given
    ]
    texts = [" ".join(unicodedata.normalize("NFC", text).split()) for text in texts]
    first: dict[str, int] = {}
    for row, text in zip(table.rows, texts, strict=True):
        if not tidy(text) or first.setdefault(tidy(text), row.number) != row.number:
            what = f'"{text}" is also the name of row {first[tidy(text)]}' if tidy(text) else "its name is missing"
            raise InputError(f"{table.where(row, place)}: {what}. Give each row a name of its own, or choose name=.")
    whole = all(text.isascii() and text.isdigit() and len(text) < 16 and text == str(int(text)) for text in texts)
    return tuple(map(int, texts)) if whole else tuple(texts)
