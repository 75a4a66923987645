"""The map from a support to the real line: a probit between two bounds, a logarithm beyond one, else nothing.

The bounds ``low`` and ``high`` broadcast against the values, and are infinite where there is none.
"""

import math

import torch
from torch import Tensor

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
TINY = 1e-300  # its logarithm and its probit are still finite in float64


def to_line(values: Tensor, low: Tensor, high: Tensor, to_high: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The images of ``values``, and the log of the map's slope at each.

    ``to_high`` is ``high - values``, for a caller that knows it more exactly than a subtraction gives it.
    """
    has_low, has_high, span = low.isfinite(), high.isfinite(), high - low
    both, either = has_low & has_high, has_low | has_high
    # A value that was rounded onto a bound is put just inside it.
    inset = torch.where(both, 1e-12 * span, 1e-60)
    to_low, to_high = (
        gap.where(gap > 0, inset) for gap in (values - low, high - values if to_high is None else to_high)
    )
    # The probit is taken from the nearer bound, where the distance has all its digits.
    probit = torch.special.ndtri((to_low.minimum(to_high) / span).clamp(TINY, 0.5)) * (to_high - to_low).sign()
    log_gap = torch.where(has_low, to_low, to_high).log()
    log_slope = torch.where(both, probit.square() / 2 + HALF_LOG_2PI - span.log(), torch.where(either, -log_gap, 0.0))
    return torch.where(both, probit, torch.where(either, log_gap, values)), log_slope


def from_line(free: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The inverse of :func:`to_line`."""
    has_low, has_high, gap = low.isfinite(), high.isfinite(), free.exp()
    values = torch.where(has_low, low + gap, torch.where(has_high, high - gap, free))
    if low.is_cpu and not (has_low & has_high).any():  # the probit is most of the cost
        return values
    return torch.where(has_low & has_high, (low + (high - low) * torch.special.ndtr(free)).minimum(high), values)
