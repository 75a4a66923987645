"""The discrete design space."""

import bisect
import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from .. import limits
from ..errors import require
from ..tables.memory import as_array, plain
from ..tables.spans import TimeSpan
from .precision import coarse, shown
from .spaces import Space

ROUNDING = 0.01  # a recorded number may miss its value by this share of the gap to the next one


@dataclass(frozen=True, init=False)
class Choice(Space):
    """One of finitely many numbers or labels. Without ``repeats``, each is used once at most.

    A simulator and ``Policy.design`` see a number as itself and a label as its index in ``values``.
    The action is the index.
    """

    values: tuple[int | float | str, ...]
    repeats: bool = True

    def __init__(self, values: Any, repeats: bool = True) -> None:
        no_list = "Choice needs a plain list of numbers or of labels. For a table or its file, use Candidates(table)."
        table = isinstance(values, str | Mapping) or hasattr(values, "columns") or getattr(values, "ndim", 1) != 1
        require(hasattr(values, "__iter__") and not table, no_list)
        items = as_array(values) if hasattr(values, "dtype") else values
        listed = [plain(x) for x in itertools.islice(items, limits.CHOICES + 1)]
        require(not any(isinstance(x, Mapping | list | tuple) or hasattr(x, "shape") for x in listed), no_list)
        require(
            not any(isinstance(x, TimeSpan) for x in listed),
            "A Choice holds time spans. Give plain numbers, in the unit that observe() expects.",
        )
        require(2 <= len(listed) <= limits.CHOICES, f"Choice needs 2 to {limits.CHOICES:,} values.")
        if all(isinstance(x, str) for x in listed):
            distinct = len({x.strip().casefold() for x in listed})
        else:
            require(
                all(isinstance(x, Real) and math.isfinite(x) for x in listed),
                "The values of a Choice must be all finite numbers or all text.",
            )
            listed = sorted(int(x) if isinstance(x, Integral) else float(x) for x in listed)
            distinct = len(set(listed))
        require(distinct == len(listed), f"Choice lists a value twice: {listed}.")
        object.__setattr__(self, "values", tuple(listed))
        object.__setattr__(self, "repeats", bool(repeats))

    @property
    def labelled(self) -> bool:
        return isinstance(self.values[0], str)

    @property
    def coarse(self) -> bool:
        least = min(b - a for a, b in itertools.pairwise(self.numbers))
        size = max(-self.numbers[0], self.numbers[-1])
        return not self.labelled and (coarse(size, self.numbers[-1] - self.numbers[0]) or size > 1e6 * least)

    def show(self, value: float) -> str:
        return str(self.values[self.nearest(value)])

    @functools.cached_property
    def numbers(self) -> list[float]:
        """How each value stands in a design matrix."""
        return [float(i if self.labelled else x) for i, x in enumerate(self.values)]

    def under(self, names: tuple[str, ...], horizon: int) -> Space:
        require(len(names) == 1, f"{type(self).__name__} takes one name, not {names}.")
        require(
            self.repeats or len(self.values) >= horizon,
            f'"{names[0]}" has {len(self.values)} values and no repeats: too few for {horizon} experiments.',
        )
        return self

    def index(self, design: Tensor) -> Tensor:
        """The index of the nearest value, in the shape of ``design``."""
        if self.labelled:
            return design.round().long().clamp(0, len(self.values) - 1)
        numbers = design.new_tensor(self.numbers)
        return torch.bucketize(design.contiguous(), (numbers[1:] + numbers[:-1]) / 2)

    def allowed(self, past: Tensor) -> Tensor:
        """Which values may come next: ``[batch, values]``."""
        allowed = past.new_ones(len(past), len(self.values), dtype=torch.bool)
        return allowed if self.repeats else allowed.scatter(1, self.index(past[..., 0]), False)

    def decode(self, action: Tensor, past: Tensor, horizon: int) -> Tensor:
        return action.long().to(past) if self.labelled else past.new_tensor(self.numbers)[action.long()]

    def encode(self, design: Tensor, past: Tensor, horizon: int) -> Tensor:
        if self.repeats:
            return self.index(design).to(design)
        numbers = torch.arange(len(self.values)).to(design) if self.labelled else design.new_tensor(self.numbers)
        distance = (design - numbers).abs()
        return distance.masked_fill(~self.allowed(past), math.inf).argmin(-1, keepdim=True).to(design)

    def position(self, design: Tensor) -> Tensor:
        return self.index(design).to(design) * (2 / (len(self.values) - 1)) - 1

    def corner(self, upper: Tensor, past: Tensor, horizon: int) -> Tensor:
        end = self.decode(upper * (len(self.values) - 1), past, horizon)
        return self.decode(self.encode(end, past, horizon), past, horizon)

    def random(self, past: Tensor, horizon: int) -> Tensor:
        return self.decode(torch.multinomial(self.allowed(past).float(), 1), past, horizon)

    def range_fault(self, names: tuple[str, ...], design: list[float]) -> str | None:
        numbers, index = self.numbers, self.nearest(design[0])
        gap = min(abs(numbers[index] - numbers[i]) for i in (index - 1, index + 1) if 0 <= i < len(numbers))
        if not abs(design[0] - numbers[index]) <= ROUNDING * gap:
            return f"{names[0]} is {shown(design[0], gap)}, which is not one of {self.listing()}."
        return None

    def order_fault(self, names: tuple[str, ...], design: list[float], past: list[list[float]]) -> str | None:
        index = self.nearest(design[0])
        if not self.repeats and any(self.nearest(row[0]) == index for row in past):
            return f"{names[0]} is {self.values[index]} again, but each value may be used only once."
        return None

    def nearest(self, number: float) -> int:
        """As ``index``, for one number."""
        return bisect.bisect_left(self._midpoints, number)

    @functools.cached_property
    def _midpoints(self) -> list[float]:
        return [(a + b) / 2 for a, b in itertools.pairwise(self.numbers)]

    def listing(self) -> str:
        few = self.values if len(self.values) <= 12 else (*self.values[:6], "...", *self.values[-3:])
        return ", ".join(f"{x:.15g}" if isinstance(x, float) else str(x) for x in few)
