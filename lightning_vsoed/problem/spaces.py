"""Continuous design spaces. Each maps any action in ``[-1, 1]`` to a design that is allowed.

Designs are float64. ``past`` holds the space's own columns of earlier designs, ``[batch, k, size]``.
"""

import dataclasses
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import msgspec
import torch
from torch import Tensor

from ..errors import require
from ..settings import plain
from .precision import coarse, shown

SLACK = 1e-6  # share of a range by which a recorded design may overstep it, through rounding
MOST_SLACK = 1e-3  # the largest such share, for a range that is narrow beside the size of its ends
NEAREST_PAIR = 1e-4  # the default least distance of a Pair, as a share of the range


class Space:
    """The base of all design spaces."""

    #: Whether an action is a position in the space, and not a step from the design before.
    absolute: ClassVar[bool] = True

    def under(self, names: tuple[str, ...], horizon: int) -> "Space":
        """This space for the designs ``names`` and ``horizon`` experiments; an error if it does not suit them."""
        return self

    def settings(self) -> dict[str, Any]:
        """Its fields as plain data."""
        return msgspec.to_builtins(plain(dataclasses.asdict(self)))  # type: ignore[call-overload]

    def checked(self) -> "Space":
        """The space that a file's settings give: msgspec checks their types, but does not call ``__init__``."""
        return dataclasses.replace(self)  # type: ignore[type-var]

    @property
    def coarse(self) -> bool:
        """Whether float32 is too coarse for its designs."""
        raise NotImplementedError

    def show(self, value: float) -> str:
        """A design's number, with the digits that tell it from its neighbours."""
        raise NotImplementedError

    def action_size(self, size: int) -> int:
        return size

    def place_size(self, size: int) -> int:
        """How many of an action's first slots say where the design lies."""
        return self.action_size(size)

    def decode(self, action: Tensor, past: Tensor, horizon: int) -> Tensor:
        """The design that ``action`` stands for: ``[batch, action_size] -> [batch, size]``."""
        raise NotImplementedError

    def encode(self, design: Tensor, past: Tensor, horizon: int) -> Tensor:
        """The action that gives ``design``, or comes nearest."""
        return self.position(design).clamp(-1, 1)

    def position(self, design: Tensor) -> Tensor:
        """What the networks see of a design: ``[..., size] -> [..., action_size]`` in [-1, 1]."""
        raise NotImplementedError

    def corner(self, upper: Tensor, past: Tensor, horizon: int) -> Tensor:
        """The allowed design nearest to a corner; ``upper [batch, size]`` says which end of each range."""
        return self.decode(2 * upper.double() - 1, past, horizon)

    def random(self, past: Tensor, horizon: int) -> Tensor:
        """A design drawn uniformly from those allowed."""
        return self.decode(2 * _uniform(past) - 1, past, horizon)

    def range_fault(self, names: tuple[str, ...], design: list[float]) -> str | None:
        """Why a recorded design is never allowed, if it is not."""
        raise NotImplementedError

    def order_fault(self, names: tuple[str, ...], design: list[float], past: list[list[float]]) -> str | None:
        """Why a recorded design is not allowed after ``past``, if it is not."""
        return None

    def exhausted(self, past: Tensor) -> bool:
        """Whether some row of ``past`` leaves no design that is allowed."""
        return False


def _uniform(past: Tensor) -> Tensor:
    return torch.rand(len(past), past.shape[-1], dtype=past.dtype, device=past.device)


@dataclass(frozen=True)
class _Range(Space):
    low: float
    high: float

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if getattr(value := getattr(self, field.name), "shape", None) == ():  # a NumPy or a torch number
                object.__setattr__(self, field.name, value.item())
        name = f"{type(self).__name__}({self.low!r}, {self.high!r})"
        ends = (self.low, self.high)
        require(all(isinstance(x, Real) and math.isfinite(x) for x in ends), f"{name} needs finite numbers.")
        require(self.low < self.high, f"{name} is an empty range: low must be below high.")
        require(math.isfinite(self.high - self.low), f"{name} is too wide. Use a larger unit.")
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def coarse(self) -> bool:
        return coarse(max(abs(self.low), abs(self.high)), self.span)

    def show(self, value: float) -> str:
        return shown(float(value), self.span, 7)

    def decode(self, action: Tensor, past: Tensor, horizon: int) -> Tensor:
        return (self.low + self.span * (action + 1) / 2).clamp(self.low, self.high)

    def position(self, design: Tensor) -> Tensor:
        return (design - (self.low + self.high) / 2) * (2 / self.span)

    def range_fault(self, names: tuple[str, ...], design: list[float]) -> str | None:
        below, above = self._slack()
        for name, value in zip(names, design, strict=True):
            if not self.low - below <= value <= self.high + above:
                ends = f"{self.show(self.low)} to {self.show(self.high)}"
                return f"{name} is {shown(value, self.span, 10)}, outside the design range {ends}. Check its unit."
        return None

    def _slack(self) -> tuple[float, float]:
        below, above = (min(SLACK * max(self.span, abs(end)), MOST_SLACK * self.span) for end in (self.low, self.high))
        return below, above


@dataclass(frozen=True)
class Interval(_Range):
    """Any number from ``low`` to ``high``. With ``log``, it is searched on a logarithmic scale."""

    log: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.log in (True, False),
            f"Interval's third argument is log, True or False, not {self.log!r}. For steps, use Choice.",
        )
        require(not self.log or self.low > 0, f"A log Interval needs low above 0, not {self.low:g}.")

    @property
    def coarse(self) -> bool:
        return super().coarse or (self.log and coarse(self.low, self.low))

    def decode(self, action: Tensor, past: Tensor, horizon: int) -> Tensor:
        if not self.log:
            return super().decode(action, past, horizon)
        return (self.low * (self.high / self.low) ** ((action + 1) / 2)).clamp(self.low, self.high)

    def position(self, design: Tensor) -> Tensor:
        if not self.log:
            return super().position(design)
        return 2 * (design / self.low).clamp(min=1e-30).log() / math.log(self.high / self.low) - 1

    def _slack(self) -> tuple[float, float]:
        below, above = super()._slack()
        return (min(below, SLACK * self.low), above) if self.log else (below, above)


@dataclass(frozen=True)
class Moves(_Range):
    """A point in a box that moves at most ``max_distance`` between experiments.

    ``start`` is where it stands before the first; without it the first design is free.
    """

    max_distance: float
    start: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            isinstance(self.max_distance, Real) and 0 < self.max_distance < math.inf,
            f"max_distance must be a number above 0, not {self.max_distance!r}.",
        )
        if self.start is not None:
            start: Any = self.start.tolist() if hasattr(self.start, "tolist") else self.start
            start = start if isinstance(start, list | tuple) else [start]
            require(all(isinstance(x, Real) for x in start), f"start is {self.start!r}; give a number for each name.")
            object.__setattr__(self, "start", tuple(map(float, start)))
            require(
                all(self.low <= x <= self.high for x in self.start),
                f"start {self.start} lies outside {self.show(self.low)} to {self.show(self.high)}.",
            )

    def under(self, names: tuple[str, ...], horizon: int) -> Space:
        require(
            self.start is None or len(self.start) == len(names),
            f"start {self.start} must have one number for each of {names}.",
        )
        return self

    def decode(self, action: Tensor, past: Tensor, horizon: int) -> Tensor:
        target = super().decode(action, past, horizon)
        if not past.shape[1] and self.start is None:
            return target
        here = past[:, -1] if past.shape[1] else past.new_tensor(self.start)
        share = (self.max_distance / (target - here).norm(dim=-1, keepdim=True)).clamp(max=1)
        return (here + share * (target - here)).clamp(self.low, self.high)

    def order_fault(self, names: tuple[str, ...], design: list[float], past: list[list[float]]) -> str | None:
        here = past[-1] if past else self.start
        # A full move is common, and a design copied with six digits must not overstep it.
        allowed = self.max_distance + min(20 * max(self._slack()), MOST_SLACK * self.span)
        if here is not None and (distance := math.dist(design, here)) > allowed:
            return f"{', '.join(names)} moved by {distance:.7g}, more than the limit {self.max_distance:g}."
        return None


@dataclass(frozen=True)
class Pair(_Range):
    """Two points in a box: the first half of the names, and the second.

    Every pair is allowed. The actor picks one point, a direction and a log distance to the other,
    from ``min_distance`` (by default 1e-4 of the range) up, so near pairs are easy to find.
    """

    min_distance: float | None = None
    absolute: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.min_distance is None or (isinstance(self.min_distance, Real) and 0 < self.min_distance < self.span),
            f"min_distance must lie between 0 and {self.span:g}, not {self.min_distance}.",
        )

    def under(self, names: tuple[str, ...], horizon: int) -> Space:
        require(len(names) % 2 == 0, f"A Pair needs an even number of names, not {names}.")
        return self

    def action_size(self, size: int) -> int:
        return size + 1

    def place_size(self, size: int) -> int:
        return size // 2

    def _log_distances(self, size: int) -> _Range:
        return _Range(math.log(self.min_distance or NEAREST_PAIR * self.span), math.log(self.span * size**0.5))

    def decode(self, action: Tensor, past: Tensor, horizon: int) -> Tensor:
        size = action.shape[-1] // 2
        place, direction, distance = action.split([size, size, 1], -1)
        first = super().decode(place, past, horizon)
        direction = direction / direction.norm(dim=-1, keepdim=True).clamp(min=1e-12)
        step = direction * self._log_distances(size).decode(distance, past, horizon).exp()
        return torch.cat([first, (first + step).clamp(self.low, self.high)], -1)

    def position(self, design: Tensor) -> Tensor:
        first, second = design.chunk(2, -1)
        distance = (second - first).norm(dim=-1, keepdim=True).clamp(min=1e-12 * self.span)
        log_distance = self._log_distances(first.shape[-1]).position(distance.log()).clamp(min=-1.5)
        return torch.cat([super().position(first), (second - first) / distance, log_distance], -1)

    def corner(self, upper: Tensor, past: Tensor, horizon: int) -> Tensor:
        return (self.low + self.span * upper.double()).clamp(max=self.high)

    def random(self, past: Tensor, horizon: int) -> Tensor:
        return self.low + self.span * _uniform(past)
