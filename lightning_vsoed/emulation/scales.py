"""The scales on which numbers are learned: a monotone map, such as a logarithm, and then a standardization."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

TINY = 1e-30  # stands for zero under a logarithm
NEAR_END = 0.02  # values within this share of their range of two round numbers may be bounded by them


@dataclass(frozen=True)
class Scale:
    """``(g((x - origin) / unit) - centre) / spread``, where ``kind`` names ``g``."""

    kind: Literal["linear", "sqrt", "log", "logit", "asinh"] = "linear"
    origin: float = 0.0
    unit: float = 1.0
    centre: float = 0.0
    spread: float = 1.0

    def fitted(self, values: Tensor) -> "Scale":
        """The same map, standardized for ``values``."""
        mapped = replace(self, centre=0.0, spread=1.0).forward(values.double())
        centre, spread = float(mapped.mean()), float(mapped.std().nan_to_num())
        return replace(self, centre=centre, spread=spread if spread > 1e-13 * abs(centre) else abs(centre) or 1.0)

    @property
    def bounds(self) -> tuple[float, float]:
        """The open interval that the map takes to the whole line."""
        if self.kind in ("log", "logit"):
            far = self.origin + self.unit * (1 if self.kind == "logit" else math.inf)
            return min(self.origin, far), max(self.origin, far)
        return -math.inf, math.inf

    def forward(self, values: Tensor) -> Tensor:
        x = self._reduced(values)
        if self.kind == "sqrt":
            x = x.sign() * x.abs().clamp(min=TINY).sqrt()
        elif self.kind == "log":
            x = x.clamp(min=TINY).log()
        elif self.kind == "logit":
            x = x.clamp(min=TINY).log() - (1 - x).clamp(min=TINY).log()
        elif self.kind == "asinh":
            x = x.asinh()
        return (x - self.centre) / self.spread

    def inverse(self, scaled: Tensor) -> Tensor:
        x = self.centre + self.spread * scaled
        if self.kind == "sqrt":
            x = x * x.abs()
        elif self.kind == "log":
            x = x.clamp(-69, 69).exp()
        elif self.kind == "logit":
            x = x.sigmoid().clamp(TINY, 1 - 4 * torch.finfo(x.dtype).eps)
        elif self.kind == "asinh":
            x = x.clamp(-69, 69).sinh()
        return x if (self.origin, self.unit) == (0, 1) else self.origin + self.unit * x

    def log_slope(self, values: Tensor) -> Tensor:
        """The log of the size of ``forward``'s derivative: the Jacobian of a density."""
        x, constant = self._reduced(values), -math.log(abs(self.unit) * self.spread)
        if self.kind == "sqrt":
            return constant - 0.5 * (4 * x.abs()).clamp(min=TINY).log()
        if self.kind == "log":
            return constant - x.clamp(min=TINY).log()
        if self.kind == "logit":
            return constant - (x * (1 - x)).clamp(min=TINY).log()
        if self.kind == "asinh":
            return constant - x.hypot(x.new_ones(())).log()
        return torch.full_like(x, constant)

    def _reduced(self, values: Tensor) -> Tensor:
        return values if (self.origin, self.unit) == (0, 1) else (values - self.origin) / self.unit


LINEAR = Scale()


def candidate_scales(values: Tensor, counts: bool = False) -> list[Scale]:
    """The scales that could suit ``values [count]``, the linear one first."""
    low, high = float(values.min()), float(values.max())
    scales = [Scale()]
    if low == high:
        pass
    elif counts and low >= 0:
        scales += [Scale("sqrt", -0.375), Scale("log", -1.0)]  # 3/8 makes a Poisson's variance even (Anscombe, 1948)
    else:
        sizes = values.abs()[values != 0]
        scales.append(Scale("asinh", 0.0, float(sizes.kthvalue(1 + len(sizes) // 4).values)))
        if not counts and (low > 0 or high < 0):
            scales.append(Scale("log", 0.0, 1.0 if low > 0 else -1.0))
        if not counts and (ends := _round_ends(low, high)):
            scales.append(Scale("logit", ends[0], ends[1] - ends[0]))
    return [scale.fitted(values) for scale in scales]


def even_scale(values: Tensor) -> Scale:
    """The scale for an input: the one on which ``values`` look most like a normal or a uniform sample."""
    ordered = values.double().sort().values
    shares = (torch.arange(len(ordered), dtype=torch.float64) + 0.5) / len(ordered)
    shapes = torch.stack([shares, torch.special.ndtri(shares)])

    def misfit(scale: Scale) -> float:
        likeness = torch.corrcoef(torch.cat([scale.forward(ordered)[None], shapes]))[0, 1:].abs().max()
        return float(1 - likeness.nan_to_num(0.0))

    linear, *others = (scale for scale in candidate_scales(ordered) if scale.kind != "logit")
    best = min(others, key=misfit, default=linear)
    # A straight relation stays straight on the linear scale, so another must be clearly better.
    return best if misfit(linear) > max(0.02, 1.5 * misfit(best)) else linear


def _round_ends(low: float, high: float) -> tuple[float, float] | None:
    """Round numbers that may bound values from ``low`` to ``high``."""
    for ends in ((0.0, 1.0), (0.0, 100.0)):
        if ends[0] < low and 0.9 * ends[1] < high < ends[1]:
            return ends
    step = 10 ** math.floor(math.log10(high - low))
    below, above = step * math.floor(low / step), step * math.ceil(high / step)
    near = max(low - below, above - high) < NEAR_END * (high - low)
    return (below, above) if near and below < low and high < above else None
