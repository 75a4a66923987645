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

    A discrete unknown takes the whole numbers between them. An angle has the ends of its circle in ``period``.
    """

    name: str
    shape: tuple[int, ...] = ()
    kind: Literal["real", "simplex", "integer", "binary"] = "real"
    low: tuple[float | None, ...] = ()
    high: tuple[float | None, ...] = ()
    labels: tuple[str, ...] = ()  # of the values 0, 1, ...
    period: tuple[float, float] | None = None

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

    @property
    def discrete(self) -> bool:
        return self.kind in ("integer", "binary")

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
