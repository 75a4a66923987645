"""Numbers of any size: when float32 will not do for them, and how many digits they need."""

import math

import torch
from torch import Tensor

RATIO = 1e3  # of a size to a spread; float32 then resolves about a ten-thousandth of the spread
EXTREME = 1e9  # beyond this or its inverse, a product of squares leaves float32's range
LARGE_COUNT = 1e4  # above this, a log mass is a small difference of terms that float32 rounds
FLOAT32_ROUNDING = 2**-24  # the largest relative error


def coarse(size: float, spread: float) -> bool:
    """Whether float32 is too coarse for numbers of this ``size``, in which differences of ``spread`` matter."""
    return not (abs(size) <= min(RATIO * spread, EXTREME) and 1 / EXTREME <= spread <= EXTREME)


def size_and_spread(values: Tensor) -> tuple[Tensor, Tensor]:
    """The median's size and the width of the middle two thirds, for each column of ``[count, ...]``."""
    ordered = values.reshape(len(values), -1).double().sort(0).values
    return ordered[len(ordered) // 2].abs(), ordered[-1 - len(ordered) // 6] - ordered[len(ordered) // 6]


def coarse_values(values: Tensor) -> bool:
    """Whether float32 is too coarse for any column of samples ``[count, ...]``."""
    return any(map(coarse, *(x.tolist() for x in size_and_spread(values)))) or not values.abs().max() < 1e15


def as_typed(values: Tensor) -> Tensor:
    """float32 numbers in float64, by their shortest decimals: 5.000001e9 again, not 5000001024."""
    return torch.from_numpy(values.detach().cpu().numpy().astype(str).astype(float))


def shown(value: float, spread: float, digits: int = 6) -> str:
    """``value`` with ``digits`` digits, and as many more as it is larger than ``spread``."""
    ratio = abs(value) / spread if spread > 0 else 1.0
    more = int(math.log10(ratio)) if 1 < ratio < math.inf else 0
    text = f"{value:.{min(digits + more, 17)}g}"
    return min(text, repr(value), key=len) if float(text) == value else text
