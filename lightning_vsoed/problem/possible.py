"""The results that a model can give at all, as plain data that a policy file holds."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..errors import require

ROUNDINGS: dict[str, Callable[[Tensor], Tensor]] = {
    "": torch.clone,
    "round": torch.round,
    "floor": torch.floor,
    "ceil": torch.ceil,
}


@dataclass(frozen=True)
class Limit:
    """A number, or a linear function of the design and the context, as the ``n`` of a binomial may be."""

    constant: float
    slopes: dict[str, float] = field(default_factory=dict)
    rounding: str = ""  # how the inputs are rounded first

    def __post_init__(self) -> None:
        require(self.rounding in ROUNDINGS, f'Unknown rounding "{self.rounding}".')

    @property
    def shape(self) -> tuple[dict[str, float], str]:
        """The slopes and the rounding. Two limits that share them can be compared by their constants."""
        return self.slopes, self.rounding

    def at(self, inputs: Mapping[str, Tensor], like: Tensor) -> Tensor:
        terms = (slope * ROUNDINGS[self.rounding](inputs[name]) for name, slope in self.slopes.items())
        return sum(terms, torch.full_like(like, self.constant))

    def value_and_size(self, inputs: Mapping[str, float]) -> tuple[float, float]:
        """In one experiment: the limit, NaN if an input is lacking; and the sum of its terms' sizes."""
        given = {name: torch.tensor(inputs.get(name, math.nan), dtype=torch.float64) for name in self.slopes}
        terms = [slope * float(ROUNDINGS[self.rounding](given[name])) for name, slope in self.slopes.items()]
        return self.constant + sum(terms), abs(self.constant) + sum(map(abs, terms))


@dataclass(frozen=True)
class Possible:
    """The range of one column of the observations, or with ``total`` of an array's sum."""

    name: str
    low: Limit | None = None
    high: Limit | None = None
    above: bool = False  # whether ``low`` itself is ruled out
    total: bool = False


@dataclass(frozen=True)
class Censoring:
    """A limit beyond which one column of the observations is not measured."""

    name: str
    upper: bool
    limit: Limit | None  # None if it is neither constant nor linear
    precision: float = 0.0  # the relative error of a limit that has slopes
