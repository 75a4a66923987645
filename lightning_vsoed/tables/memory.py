"""Tables that are not files. A DataFrame is recognised by its attributes, so pandas is never imported."""

import datetime
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from ..errors import InputError, require
from .readings import MAX_CELLS
from .spans import TimeSpan
from .table import Row, Table

MOST_AXES = 10  # a variable's eight, the chains and the rows


def as_array(value: Any, depth: int = 0) -> np.ndarray:
    """An array, a tensor, a list or one value. Numbers among other things stay numbers, and a masked one is None."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        return (value.float() if value.is_floating_point() and value.itemsize < 4 else value).numpy()
    if not hasattr(value, "dtype"):
        return _nested(value, depth)
    array = np.asarray(value)
    if array.dtype.kind in "mM":  # NumPy would give these back as whole nanoseconds
        array = _objects([plain(x) for x in array.flat]).reshape(array.shape)
    if np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), None, array)  # type: ignore[call-overload]
    return _nested(array.tolist(), depth) if array.dtype == object and array.ndim == 1 else array


def plain(value: Any) -> Any:
    """One cell as None, a text, a Python number or a :class:`TimeSpan`, if it stands for one of those."""
    if value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, np.timedelta64 | np.datetime64):
        if np.isnat(value):
            return None
        if isinstance(value, np.datetime64) or np.datetime_data(value.dtype)[0] in ("M", "Y"):  # of no fixed length
            return str(value)
        return TimeSpan(value / np.timedelta64(1, "s"))
    if isinstance(value, datetime.timedelta):
        return TimeSpan(value / datetime.timedelta(seconds=1))
    if isinstance(value, Decimal | Fraction):
        return float(value)
    if getattr(value, "shape", None) == ():
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def as_mapping(row: Any) -> Any:
    """A row of a DataFrame as a dict; anything else as it is."""
    return row.to_dict() if hasattr(row, "to_dict") else row


def spread(name: str, value: Any) -> dict[str, Any]:
    """One row's value by column: an array ``w`` stands for ``w[0]``, ``w[1]``, ..."""
    array = as_array(value)
    return {_element(name, index): plain(array[index]) for index in np.ndindex(array.shape)}


def in_memory(source: Any, what: str) -> Table:
    """A DataFrame, a dict of columns or a list of dicts. A NaN is an empty cell, as pandas means it."""
    index, index_names, orders = None, [], {}
    if getattr(getattr(source, "dtype", None), "names", None):
        source = {name: source[name] for name in source.dtype.names}
    elif hasattr(source, "to_pydict"):  # a table of Arrow
        source = source.to_pydict()
    elif hasattr(source, "to_frame") or hasattr(source, "columns"):
        frame = source if hasattr(source, "columns") else source.to_frame()
        repeated = [name for name, count in Counter(frame.columns).items() if count > 1]
        require(not repeated, f'The {what}: "{next(iter(repeated), "")}" heads two columns. Keep one.')
        source = {name: frame[name] for name in frame.columns}
        orders = {str(name): list(x.dtype.categories) for name, x in source.items() if _is_ordered(x)}
        if hasattr(getattr(frame, "index", None), "get_level_values"):
            index = [plain(x) for x in frame.index]
            index_names = [name for name in frame.index.names if name is not None and name not in source]
            source = {name: frame.index.get_level_values(name) for name in index_names} | source
    columns = _columns(source, what) if isinstance(source, Mapping) else _from_rows(source, what)
    cells = [[None if isinstance(x, float) and math.isnan(x) else x for x in column] for column in columns.values()]
    rows = [Row(number, list(row)) for number, row in enumerate(zip(*cells, strict=True), 1)]
    return Table(f"The {what}", list(columns), rows, index=index, index_columns=len(index_names), orders=orders)


def _is_ordered(column: Any) -> bool:
    return bool(getattr(getattr(column, "dtype", None), "ordered", False))


def _from_rows(source: Any, what: str) -> dict[str, list[Any]]:
    rows = list(source) if isinstance(source, Iterable) else [source]
    rows = [as_mapping(row) for row in rows]
    require(
        all(isinstance(row, Mapping) for row in rows),
        f"A {what} must be a file's path, a DataFrame, a dict of columns or a list of dicts, not {repr(source)[:60]}.",
    )
    rows = [{k: x for name, value in row.items() for k, x in spread(str(name), value).items()} for row in rows]
    return {name: [row.get(name) for row in rows] for name in dict.fromkeys(k for row in rows for k in row)}


def _columns(source: Mapping[Any, Any], what: str) -> dict[str, list[Any]]:
    columns, arrays = {}, {str(name): as_array(values) for name, values in source.items()}
    require(sum(x.size for x in arrays.values()) <= MAX_CELLS, f"A {what} may have {MAX_CELLS:,} cells at most.")
    for name, array in arrays.items():
        require(
            array.ndim, f'The {what} has the single value {array} for "{name}". Give a list, with one for each row.'
        )
        for index in np.ndindex(array.shape[1:]):
            values = array[(slice(None), *index)].tolist()
            columns[_element(name, index)] = values if array.dtype.kind in "biuf" else [plain(x) for x in values]
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(array):,}" for name, array in list(arrays.items())[:12])
        raise InputError(f"The columns of the {what} differ in length: {lengths}. Give each a value for every row.")
    return columns


def _element(name: str, index: tuple[int, ...]) -> str:
    return name + "".join(f"[{i}]" for i in index)


def _objects(items: Iterable[Any]) -> np.ndarray:
    return np.fromiter(items, dtype=object)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _nested(value: Any, depth: int) -> np.ndarray:
    """Lists within lists as one array of objects. The shorter ones are filled up with None."""
    if not _is_sequence(value):
        return _objects([value]).reshape(())
    if not any(map(_is_sequence, value)):
        return _objects(value)
    require(depth < MOST_AXES, f"Lists are nested more than {MOST_AXES} deep. Give numbers, or arrays of them.")
    parts = [as_array(part, depth + 1) for part in value]
    axes = max(part.ndim for part in parts)
    parts = [part.reshape(part.shape + (1,) * (axes - part.ndim)) for part in parts]
    shape = (len(parts), *np.max([part.shape for part in parts], 0).tolist())
    require(math.prod(shape) <= MAX_CELLS, f"A table may have {MAX_CELLS:,} cells at most.")
    array = np.full(shape, None)
    for row, part in zip(array, parts, strict=True):
        row[tuple(map(slice, part.shape))] = part
    return array
