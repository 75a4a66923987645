"""Named variables, and their layout as the columns of a matrix."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from .. import limits
from ..errors import require
from ..settings import plain

Named = dict[str, Tensor]


def fill_defaults(spec: Any) -> None:
    """Set every field, as plain data. msgspec leaves out those that an older file lacks, and refuses NumPy's types."""
    vars(spec).update({field.name: plain(getattr(spec, field.name)) for field in dataclasses.fields(spec)})


@dataclass(frozen=True)
class Variable:
    """A named scalar or array. ``low`` and ``high`` bound each element; ``None`` is no bound.

    A discrete unknown takes the whole numbers between them, or on a grid its ``values``.
    An angle has the ends of its circle in ``period``.
    """

    name: str
    shape: tuple[int, ...] = ()
    kind: Literal["real", "simplex", "integer", "binary", "grid"] = "real"
    low: tuple[float | None, ...] = ()
    high: tuple[float | None, ...] = ()
    labels: tuple[str, ...] = ()  # of the values 0, 1, ...
    period: tuple[float, float] | None = None
    values: tuple[float, ...] = ()  # of a grid, in rising order

    def __post_init__(self) -> None:
        fill_defaults(self)
        require(
            isinstance(self.name, str) and self.name.strip(),
            f"A variable's name must be text, not {self.name!r}.",
        )
        require(
            len(self.shape) <= 8 and all(n > 0 for n in self.shape) and self.size <= limits.COLUMNS,
            f'"{self.name}" has shape {self.shape}; it must hold 1 to {limits.COLUMNS:,} numbers.',
        )
        require(
            len(self.low) == len(self.high) and len(self.low) in (0, self.size),
            f'The bounds of "{self.name}" do not fit its shape.',
        )
        require(
            self.kind != "simplex" or (len(self.shape) == 1 and self.size > 1),
            f'"{self.name}" must be one simplex of two or more shares, not of shape {self.shape}.',
        )
        require(not self.period or self.period[0] < self.period[1], f'The circle of "{self.name}" is empty.')
        rising = all(a < b for a, b in itertools.pairwise(self.values))
        require(
            rising and (2 <= len(self.values) <= limits.VALUES if self.kind == "grid" else not self.values),
            f'The grid of "{self.name}" must have 2 to {limits.VALUES:,} values.',
        )

    @staticmethod
    def on_grid(name: str, shape: tuple[int, ...], values: Sequence[float]) -> "Variable":
        size = math.prod(shape)
        return Variable(name, shape, "grid", (values[0],) * size, (values[-1],) * size, values=tuple(values))

    def indexed(self) -> "Variable":
        """For a grid, the variable that holds the index of its value. Any other is itself."""
        if not self.values:
            return self
        return Variable(self.name, self.shape, "integer", (0.0,) * self.size, (len(self.values) - 1.0,) * self.size)

    @property
    def discrete(self) -> bool:
        return self.kind in ("integer", "binary", "grid")

    def labelled(self, labels: tuple[str, ...]) -> "Variable":
        """This variable with names for its values. An observation has no bounds, and may come as whole floats."""
        low, high = self.bounds()
        require(
            not self.low or (self.discrete and low.min() >= 0 and high.max() == len(labels) - 1),
            f'"{self.name}" has {len(labels)} labels, so its distribution must take the values 0 to {len(labels) - 1}.',
        )
        return dataclasses.replace(self, kind=self.kind if self.discrete else "integer", labels=labels)

    def bounds(self) -> tuple[Tensor, Tensor]:
        """``low`` and ``high`` as ``[size]`` in float64, infinite where there is none."""
        none = (0.0, 1.0) if self.kind in ("simplex", "binary") else (-math.inf, math.inf)
        low, high = (
            torch.tensor([default if x is None else x for x in ends or [None] * self.size], dtype=torch.float64)
            for ends, default in zip((self.low, self.high), none, strict=True)
        )
        return low, high

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> list[str]:
        """``["rate"]`` for a scalar, ``["w[0]", "w[1]"]`` for an array."""
        if not self.shape:
            return [self.name]
        indices = itertools.product(*map(range, self.shape))
        return [self.name + "".join(f"[{i}]" for i in index) for index in indices]


def columns(variables: Sequence[Variable]) -> list[str]:
    return [column for variable in variables for column in variable.columns]


def width(variables: Sequence[Variable]) -> int:
    return sum(variable.size for variable in variables)


def by_column(variables: Sequence[Variable]) -> list[Variable]:
    """The variable that each column belongs to."""
    return [variable for variable in variables for _ in range(variable.size)]


def column_bounds(variables: Sequence[Variable]) -> tuple[Tensor, Tensor]:
    """The low and the high end of each column, ``[width]``."""
    low, high = zip(*(variable.bounds() for variable in variables), strict=True)
    return torch.cat(low), torch.cat(high)


def to_indices(variables: Sequence[Variable], matrix: Tensor) -> Tensor:
    """``[..., width]`` with each value on a grid replaced by its index. One that is off it gets no whole number."""
    for own, grid in _grids(variables, matrix):
        values = matrix[..., own].contiguous()
        nearest = torch.bucketize(values, (grid[1:] + grid[:-1]) / 2)
        # The value may have come through float32.
        on_grid = (values - grid[nearest]).abs() <= (1e-6 * grid[nearest].abs()).minimum(1e-2 * grid.diff().min())
        matrix = matrix.clone()
        matrix[..., own] = nearest + 0.25 * ~on_grid
    return matrix


def from_indices(variables: Sequence[Variable], matrix: Tensor) -> Tensor:
    """The inverse of :func:`to_indices`. An index is rounded to the nearest one that there is."""
    for own, grid in _grids(variables, matrix):
        matrix = matrix.clone()
        matrix[..., own] = grid[matrix[..., own].nan_to_num().round().clamp(0, len(grid) - 1).long()]
    return matrix


def _grids(variables: Sequence[Variable], like: Tensor) -> list[tuple[slice, Tensor]]:
    """The columns and the values of each grid."""
    return [
        (slice(width(variables[:i]), width(variables[: i + 1])), like.new_tensor(variable.values))
        for i, variable in enumerate(variables)
        if variable.values
    ]


def pack(variables: Sequence[Variable], values: Mapping[str, Tensor], like: Tensor) -> Tensor:
    """``{name: [batch, *shape]} -> [batch, width]`` in float64, batch and device as ``like``."""
    parts = [values[v.name].reshape(len(like), v.size).to(like.device, torch.float64) for v in variables]
    return torch.cat(parts, -1) if parts else like.new_zeros(len(like), 0, dtype=torch.float64)


def unpack(variables: Sequence[Variable], matrix: Tensor) -> Named:
    """``[..., width or more] -> {name: [..., *shape]}``, as views."""
    values, start = {}, 0
    for variable in variables:
        part = matrix[..., start : start + variable.size]
        values[variable.name] = part.unflatten(-1, variable.shape) if variable.shape else part[..., 0]
        start += variable.size
    return values
