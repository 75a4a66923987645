"""Tables that are not files. A DataFrame is recognised by its attributes, so pandas is never imported."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..errors import InputError, require
from .readings import MAX_CELLS


def as_array(value: Any) -> np.ndarray:
    """An array, a tensor, a list or one value. Numbers in a list of mixed things stay numbers."""
    if hasattr(value, "detach"):
        return value.detach().cpu().numpy()
    return np.asarray(value) if hasattr(value, "dtype") else np.array(value, dtype=object)


def spread(name: str, value: Any) -> dict[str, Any]:
    """One row's value by column: an array ``w`` stands for ``w[0]``, ``w[1]``, ..."""
    array = as_array(value)
    return {name + "".join(f"[{i}]" for i in index): _plain(array[index]) for index in np.ndindex(array.shape)}


def in_memory(source: Any, what: str) -> tuple[list[str], list[list[Any]], list[Any] | None]:
    """The heading, the rows and a DataFrame's index. A NaN is an empty cell, as pandas means it."""
    index = None
    if getattr(getattr(source, "dtype", None), "names", None):
        source = {name: source[name] for name in source.dtype.names}
    elif hasattr(source, "columns"):
        frame, source = source, {name: source[name] for name in source.columns}
        if hasattr(getattr(frame, "index", None), "tolist"):
            index = frame.index.tolist()
            source = ({frame.index.name: index} if frame.index.name else {}) | source
    if isinstance(source, Mapping):
        columns = _columns(source, what)
    else:
        rows = list(source) if isinstance(source, Iterable) else [source]
        require(
            all(isinstance(row, Mapping) for row in rows),
            f"A {what} must be a file's path, a DataFrame, a dict of columns or a list of dicts, "
            f"not {repr(source)[:60]}.",
        )
        rows = [{k: x for name, value in row.items() for k, x in spread(str(name), value).items()} for row in rows]
        columns = {name: [row.get(name) for row in rows] for name in dict.fromkeys(k for row in rows for k in row)}
    cells = [[None if isinstance(x, float) and math.isnan(x) else x for x in column] for column in columns.values()]
    return list(columns), [list(row) for row in zip(*cells, strict=True)], index


def _columns(source: Mapping[Any, Any], what: str) -> dict[str, list[Any]]:
    columns, arrays = {}, {str(name): as_array(values) for name, values in source.items()}
    require(sum(x.size for x in arrays.values()) <= MAX_CELLS, f"A {what} may have {MAX_CELLS:,} cells at most.")
    for name, array in arrays.items():
        require(
            array.ndim, f'The {what} has the single value {array} for "{name}". Give a list, with one for each row.'
        )
        for index in np.ndindex(array.shape[1:]):
            values = array[(slice(None), *index)].tolist()
            columns[name + "".join(f"[{i}]" for i in index)] = [_plain(x) for x in values]
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(array):,}" for name, array in list(arrays.items())[:12])
        raise InputError(f"The columns of the {what} differ in length: {lengths}. Give each a value for every row.")
    return columns


def _plain(value: Any) -> Any:
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    return value.item() if getattr(value, "shape", None) == () else value
