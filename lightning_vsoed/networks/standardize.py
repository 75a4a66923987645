"""Maps from a variable's support to a space in which its prior is near a standard normal."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..errors import require
from ..numerics.transforms import TINY, from_line, to_line
from ..problem.precision import coarse, size_and_spread
from ..problem.variables import Variable, columns, from_indices, to_indices
from .layers import constant


def level_spacing(count: int) -> float:
    """The distance between a discrete unknown's ``count`` values, which then have a spread near 1."""
    return 12**0.5 / max(count, 2)


class Support(nn.Module):
    """A box for the variables: each simplex becomes its stick-breaking fractions. All in float64."""

    low: Tensor
    high: Tensor

    def __init__(self, variables: Sequence[Variable]) -> None:
        super().__init__()
        self.variables = list(variables)
        self.has_simplex = any(v.kind == "simplex" for v in variables)
        self.sizes = [v.size - (v.kind == "simplex") for v in variables]
        self.size = sum(self.sizes)
        low: list[float] = []
        high: list[float] = []
        self.counts: list[int] = []  # the values of each discrete column, and 0 for the others
        for variable, size in zip(variables, self.sizes, strict=True):
            first, last = variable.indexed().bounds()
            low += first[:size].tolist()
            high += last[:size].tolist()
            self.counts += (last - first + 1).long().tolist() if variable.discrete else [0] * size
        constant(self, "low", torch.tensor(low, dtype=torch.float64))
        constant(self, "high", torch.tensor(high, dtype=torch.float64))

    def fit(self, values: Tensor) -> None:
        """Take what scalings there are from samples of the prior."""
        for name, size, spread in zip(
            columns(self.variables), *(x.tolist() for x in size_and_spread(values)), strict=True
        ):
            require(
                not spread or not coarse(size / 100, spread),
                f'The bounded-mixture posterior works in float32 and in the unit of "{name}", whose values lie near '
                f"{size:.3g} and {spread:.3g} apart. Shift or scale it, or set posterior.kind to mixture.",
            )

    def forward(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """``[..., columns] -> [..., size]`` and the log Jacobian, which is -inf outside the support."""
        values, log_det = to_indices(self.variables, values), values.new_zeros(values.shape[:-1])
        if self.has_simplex:
            parts = list(values.split([v.size for v in self.variables], -1))
            for i, (variable, shares) in enumerate(zip(self.variables, parts, strict=True)):
                if variable.kind == "simplex":
                    left = shares.flip(-1).cumsum(-1).flip(-1)[..., :-1].clamp(min=TINY)
                    parts[i] = shares[..., :-1] / left
                    off = ((left[..., 0] - 1).abs() > 1e-4) | (shares < 0).any(-1)
                    log_det = (log_det - left.log().sum(-1)).masked_fill(off, -math.inf)
            values = torch.cat(parts, -1)
        # Bounds that came from float32 may round to either side of a float32 sample.
        below, above = ((1e-7 * end.abs()).minimum(1e-4 * (self.high - self.low)) for end in (self.low, self.high))
        outside = (values < self.low - below) | (values > self.high + above)
        return values.clamp(self.low, self.high), log_det.masked_fill(outside.any(-1), -math.inf)

    def inverse(self, z: Tensor) -> Tensor:
        z = z.double().clamp(self.low, self.high)
        if not self.has_simplex:
            return from_indices(self.variables, z)
        parts = list(z.split(self.sizes, -1))
        for i, (variable, fractions) in enumerate(zip(self.variables, parts, strict=True)):
            if variable.kind == "simplex":
                one = torch.ones_like(fractions[..., :1])
                parts[i] = torch.cat([fractions, one], -1) * torch.cat([one, (1 - fractions).cumprod(-1)], -1)
        return from_indices(self.variables, torch.cat(parts, -1))


class Standardizer(Support):
    """Then a probit for intervals and a log for half-lines, a shift and scale, and asinh for heavy tails.

    A discrete unknown is only shifted and scaled, and adds nothing to the Jacobian.
    """

    centre: Tensor
    scale: Tensor
    tail: Tensor
    whole: Tensor

    def __init__(self, variables: Sequence[Variable]) -> None:
        super().__init__(variables)
        self.bounded = bool(self.low.isfinite().any() or self.high.isfinite().any())
        constant(self, "whole", torch.tensor(self.counts) > 0)
        self.register_buffer("centre", torch.zeros(self.size, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(self.size, dtype=torch.float64))
        self.register_buffer("tail", torch.full((self.size,), 1e4, dtype=torch.float64))

    def fit(self, values: Tensor) -> None:
        free, _ = self._unbound(values)
        quantiles = free.quantile(free.new_tensor([0.005, 0.1587, 0.5, 0.8413, 0.995]), dim=0)
        scale = (quantiles[3] - quantiles[1]) / 2
        scale = scale.where(scale > 0, free.std(0))
        self.centre.copy_(quantiles[2])
        self.scale.copy_(scale.where(scale > 0, 1.0))
        self.tail.masked_fill_(quantiles[4] - quantiles[0] > 10 * self.scale, 1.0)  # a normal has 5.2
        for i in self.whole.nonzero()[:, 0].tolist():
            self.centre[i], self.scale[i] = (self.low[i] + self.high[i]) / 2, 1 / level_spacing(self.counts[i])
            self.tail[i] = 1e4

    def forward(self, values: Tensor) -> tuple[Tensor, Tensor]:
        free, log_det = self._unbound(values)
        t = (free - self.centre) / (self.scale * self.tail)
        stretch = self.scale.log() + 0.5 * t.square().log1p()
        if any(self.counts):
            stretch = torch.where(self.whole, torch.where(free == free.round(), 0.0, math.inf), stretch)
        return self.tail * t.asinh(), log_det - stretch.sum(-1)

    def inverse(self, z: Tensor) -> Tensor:
        free = self.centre + self.scale * self.tail * (z.double() / self.tail).sinh()
        if not self.bounded and not self.has_simplex:
            return free
        values = from_line(free, self.low, self.high)
        return super().inverse(torch.where(self.whole, free.round(), values) if any(self.counts) else values)

    def _unbound(self, given: Tensor) -> tuple[Tensor, Tensor]:
        values, log_det = super().forward(given)
        if not self.bounded:
            return values, log_det
        to_high = self._stick_left(given, self.high - values) if self.has_simplex else None
        free, slope = to_line(values, self.low, self.high, to_high)
        if any(self.counts):
            free, slope = torch.where(self.whole, values, free), slope.masked_fill(self.whole, 0.0)
        return free, log_det + slope.sum(-1)

    def _stick_left(self, given: Tensor, above: Tensor) -> Tensor:
        """One less each stick-breaking fraction, from the later shares: a subtraction would lose a tiny one."""
        parts = list(above.split(self.sizes, -1))
        for i, shares in enumerate(given.split([v.size for v in self.variables], -1)):
            if self.variables[i].kind == "simplex":
                left = shares.flip(-1).cumsum(-1).flip(-1).clamp(min=TINY)
                parts[i] = left[..., 1:] / left[..., :-1]
        return torch.cat(parts, -1)
