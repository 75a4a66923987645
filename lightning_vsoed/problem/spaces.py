"""Continuous design spaces. Each maps any action in ``[-1, 1]`` to a design that is allowed.

Designs are float64. ``past`` holds the space's own columns of earlier designs, ``[batch, k, size]``.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import torch
from torch import Tensor

from ..errors import require

SLACK = 1e-6  # share of a range by which a recorded design may overstep it, through rounding


class Space:
    """The base of all design spaces."""

    #: Whether an action is a place, so that the places of earlier designs are good actions.
    absolute: ClassVar[bool] = True

    def check_size(self, names: tuple[str, ...]) -> None:
        """Refuse a number of names that this space cannot have."""

    def action_size(self, size: int) -> int:
        return size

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
        """A design drawn evenly from those allowed."""
        return self.decode(2 * _uniform(past) - 1, past, horizon)

    def range_fault(self, names: tuple[str, ...], design: list[float]) -> str | None:
        """Why a recorded design is never allowed, if it is not."""
        raise NotImplementedError

    def order_fault(self, names: tuple[str, ...], design: list[float], past: list[list[float]]) -> str | None:
        """Why a recorded design is not allowed after ``past``, if it is not."""
        return None


def _uniform(past: Tensor) -> Tensor:
    return torch.rand(len(past), past.shape[-1], dtype=past.dtype, device=past.device)


@dataclass(frozen=True)
class _Range(Space):
    low: float
    high: float

    def __post_init__(self) -> None:
        name = f"{type(self).__name__}({self.low!r}, {self.high!r})"
        ends = (self.low, self.high)
        require(all(isinstance(x, Real) and math.isfinite(x) for x in ends), f"{name} needs finite numbers.")
        require(self.low < self.high, f"{name} is an empty range: low must be below high.")
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))

    @property
    def span(self) -> float:
        return self.high - self.low

    def decode(self, action: Tensor, past: Tensor, horizon: int) -> Tensor:
        return (self.low + self.span * (action + 1) / 2).clamp(self.low, self.high)

    def position(self, design: Tensor) -> Tensor:
        return (design - (self.low + self.high) / 2) * (2 / self.span)

    def range_fault(self, names: tuple[str, ...], design: list[float]) -> str | None:
        below, above = self._slack()
        for name, value in zip(names, design, strict=True):
            if not self.low - below <= value <= self.high + above:
                return (
                    f"{name} is {value:.10g}, outside the design range {self.low:g} to {self.high:g}. Check its unit."
                )
        return None

    def _slack(self) -> tuple[float, float]:
        return SLACK * max(self.span, abs(self.low)), SLACK * max(self.span, abs(self.high))


@dataclass(frozen=True)
class Interval(_Range):
    """Any number from ``low`` to ``high``. With ``log``, it is searched on a logarithmic scale."""

    log: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require(not self.log or self.low > 0, f"A log Interval needs low above 0, not {self.low:g}.")

    def decode(self, action: Tensor, past: Tensor, horizon: int) -> Tensor:
        if not self.log:
            return super().decode(action, past, horizon)
        return (self.low * (self.high / self.low) ** ((action + 1) / 2)).clamp(self.low, self.high)

    def position(self, design: Tensor) -> Tensor:
        if not self.log:
            return super().position(design)
        return 2 * (design / self.low).clamp(min=1e-30).log() / math.log(self.high / self.low) - 1

    def _slack(self) -> tuple[float, float]:
        return (SLACK * self.low, SLACK * self.high) if self.log else super()._slack()


@dataclass(frozen=True)
class Times(_Range):
    """Times from ``low`` to ``high`` that never decrease.

    The actor picks a share of the time that remains. With ``even`` the share is offset so that an
    untrained actor spreads its times evenly; without, it is linear from 0.1% to 99.9%.
    """

    even: bool = True
    absolute: ClassVar[bool] = False
    GAIN: ClassVar[float] = 6.0  # logits from the middle of the action's range to its end

    def _latest(self, past: Tensor) -> Tensor:
        if not past.shape[1]:
            return past.new_full((len(past), past.shape[2]), self.low)
        return past[:, -1].clamp(self.low, self.high)

    def _after(self, share: Tensor, past: Tensor) -> Tensor:
        latest = self._latest(past)
        return (latest + share * (self.high - latest)).clamp(max=self.high)

    def decode(self, action: Tensor, past: Tensor, horizon: int) -> Tensor:
        if not self.even:
            return self._after(0.5 + 0.499 * action, past)
        return self._after((self.GAIN * action - math.log(horizon - past.shape[1])).sigmoid(), past)

    def encode(self, design: Tensor, past: Tensor, horizon: int) -> Tensor:
        latest = self._latest(past)
        share = ((design - latest) / (self.high - latest).clamp(min=1e-12 * self.span)).clamp(0, 1)
        if not self.even:
            return ((share - 0.5) / 0.499).clamp(-1, 1)
        return ((share.logit() + math.log(horizon - past.shape[1])) / self.GAIN).clamp(-1, 1)

    def corner(self, upper: Tensor, past: Tensor, horizon: int) -> Tensor:
        return self._after(upper.double(), past)

    def random(self, past: Tensor, horizon: int) -> Tensor:
        # The earliest of the uniform times still to come.
        return self._after(1 - _uniform(past) ** (1 / (horizon - past.shape[1])), past)

    def order_fault(self, names: tuple[str, ...], design: list[float], past: list[list[float]]) -> str | None:
        for name, value, latest in zip(names, design, past[-1] if past else design, strict=True):
            if value < latest - SLACK * self.span:
                return f"{name} is {value:g}, before the previous {latest:g}. Put the rows in time order."
        return None


@dataclass(frozen=True)
class Moves(_Range):
    """A point in a box that moves at most ``max_distance`` between experiments.

    ``start`` is where it stands before the first; without it the first design is free.
    """

    max_distance: float
    start: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.max_distance < math.inf, f"max_distance must be above 0, not {self.max_distance}.")
        if self.start is not None:
            start = [self.start] if isinstance(self.start, Real) else self.start
            object.__setattr__(self, "start", tuple(map(float, start)))
            require(
                all(self.low <= x <= self.high for x in self.start),
                f"start {self.start} lies outside {self.low:g} to {self.high:g}.",
            )

    def check_size(self, names: tuple[str, ...]) -> None:
        require(
            self.start is None or len(self.start) == len(names),
            f"start {self.start} must have one number for each of {names}.",
        )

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
        allowed = self.max_distance + 20 * max(self._slack())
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
            self.min_distance is None or 0 < self.min_distance < self.span,
            f"min_distance must lie between 0 and {self.span:g}, not {self.min_distance}.",
        )

    def check_size(self, names: tuple[str, ...]) -> None:
        require(len(names) % 2 == 0, f"A Pair needs an even number of names, not {names}.")

    def action_size(self, size: int) -> int:
        return size + 1

    def _log_distances(self, size: int) -> _Range:
        return _Range(math.log(self.min_distance or 1e-4 * self.span), math.log(self.span * size**0.5))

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
