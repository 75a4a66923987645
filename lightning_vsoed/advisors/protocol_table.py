"""A protocol as a table: read from a user's, checked row by row, and shown with its replicates and windows."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .. import limits
from ..errors import InputError, require
from ..live.columns import Column
from ..live.history import Run, RunReader
from ..problem.design import DesignSpace
from ..tables.cells import is_missing, parse_number, tidy
from ..tables.table import Row, Table

REPLICATES = "replicates"  # an optional column that says how many times its row is run


def as_table(source: Any, space: DesignSpace) -> Any:
    """Rows without names, such as a list of times or an array, get the names of the designs in their order."""
    if isinstance(source, Tensor | np.ndarray) and getattr(source.dtype, "names", None) is None:
        source = source.tolist()
    elif getattr(source, "ndim", None) == 1 and space.size == 1:  # one column of a DataFrame
        source = list(source)
    if not isinstance(source, list | tuple | range) or any(isinstance(row, Mapping) for row in source):
        return source
    rows = [list(row) if isinstance(row, Iterable) and not isinstance(row, str) else [row] for row in source]
    for number, row in enumerate(rows, 1):
        require(
            len(row) == space.size,
            f"The protocol, row {number}: it has {len(row)} values, but a design has {space.size}: "
            f"{', '.join(space.names)}.",
        )
    return [dict(zip(space.names, row, strict=True)) for row in rows]


def table_name(source: Any) -> str:
    return os.path.basename(source) if isinstance(source, str | os.PathLike) else "protocol"


def read_designs(source: Any, columns: Sequence[Column], space: DesignSpace) -> list[Run]:
    """The experiments of a table of designs. Other columns, such as notes, are ignored."""
    reader = RunReader(as_table(source, space), [column for column in columns if column.role == "design"], "protocol")
    runs: list[Run] = []
    for row in reader.table.rows:
        if reader.filled(row, reader.designs) and not reader.is_event(row):
            runs += [Run(reader.read_design(row), None, reader.table.where(row))] * _replicates(reader.table, row)
            require(len(runs) <= limits.HORIZON, f"{reader.table.name} has more than {limits.HORIZON:,} experiments.")
    return runs


def _replicates(table: Table, row: Row) -> int:
    for place, heading in enumerate(table.heading):
        if tidy(heading) == REPLICATES and place not in table.places.values() and not is_missing(row.cells[place]):
            number = parse_number(str(row.cells[place]), ".")
            require(
                number is not None and 0 <= number <= limits.HORIZON and number.is_integer(),
                f'{table.where(row, place)}: {heading} is "{str(row.cells[place])[:40]}". Give a whole number of runs.',
            )
            return int(number or 0)
    return 1


def require_allowed(runs: Sequence[Run], space: DesignSpace, before: Sequence[list[float]] = ()) -> None:
    """Refuse the first design that is out of its range, out of order or against a constraint."""
    past = list(before)
    for run in runs:
        if fault := space.fault(run.design, past):
            raise InputError(f"{run.place}: {fault}")
        past.append(run.design)


def require_horizon(runs: Sequence[Run], space: DesignSpace, name: str) -> None:
    require(
        len(runs) == space.horizon,
        f"{name} has {len(runs)} experiments, but the problem's horizon is {space.horizon}. "
        f"Give it {space.horizon} rows{f', or declare the problem with horizon={len(runs)}' if runs else ''}.",
    )


def shown(
    rows: list[dict[str, Any]], windows: list[dict[str, tuple[float, float]]], any_order: bool
) -> list[list[str]]:
    """A header, and a line for each distinct design. Where the order matters, only neighbours are replicates."""
    keys: list[Any] = [tuple(row.values()) for row in rows]
    for index in range(0 if any_order else len(rows)):
        keys[index] = keys[index - 1] if index and rows[index] == rows[index - 1] else index
    counts, windowed = Counter(keys), list(windows[0]) if windows else []
    lines = [[*rows[0], REPLICATES, *(f"window of {name}" for name in windowed)]]
    for key, count in counts.items():
        index = keys.index(key)
        values = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in rows[index].values()]
        lines.append([*values, str(count), *(_range(*windows[index][name]) for name in windowed)])
    return lines


def _range(low: float, high: float) -> str:
    """To the digits that give its width to a few percent, and its lower end to two figures if it is far lower."""
    sizes = [size for size in (high - low, abs(low)) if size]
    digits = 1 - math.floor(math.log10(max(min(sizes), 1e-3 * (high - low)))) if sizes else 0
    return f"{round(low, digits):.10g} to {round(high, digits):.10g}"
