"""The design space of times that follow each other."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

from torch import Tensor

from ..errors import require
from .spaces import SLACK, Space, _Range, _uniform


@dataclass(frozen=True)
class Times(_Range):
    """Times from ``low`` to ``high`` that never decrease, and lie ``min_gap`` or more apart.

    The actor picks a share of the time that remains, less the gaps still to come. With ``even`` the share
    is offset so that an untrained actor spreads its times evenly; without, it is linear from 0.1% to 99.9%.
    """

    even: bool = True
    min_gap: float = 0.0
    absolute: ClassVar[bool] = False
    GAIN: ClassVar[float] = 6.0  # logits from the middle of the action's range to its end
    REACH: ClassVar[float] = 0.499  # without ``even``, the share lies this far from a half at most

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.even in (True, False), f"Times' third argument is even, not {self.even!r}. Did you mean min_gap=?")
        require(
            isinstance(self.min_gap, Real) and 0 <= self.min_gap < math.inf,
            f"min_gap is {self.min_gap!r}; it must be a number, 0 or more, in the unit of the times.",
        )
        object.__setattr__(self, "min_gap", float(self.min_gap))

    def under(self, names: tuple[str, ...], horizon: int) -> Space:
        require(
            (horizon - 1) * self.min_gap <= self.span * (1 + 1e-9),
            f"{horizon} times with a min_gap of {self.min_gap:g} do not fit between {self.show(self.low)} and "
            f"{self.show(self.high)}. Shorten min_gap or the horizon, or widen the range of {', '.join(names)}.",
        )
        return self

    def settings(self) -> dict[str, Any]:
        return {name: value for name, value in super().settings().items() if name != "min_gap" or value}

    def _window(self, past: Tensor, horizon: int) -> tuple[Tensor, Tensor]:
        """The earliest next time, and how much later it may be."""
        if past.shape[1]:
            earliest = (past[:, -1] + self.min_gap).clamp(self.low, self.high)
        else:
            earliest = past.new_full((len(past), past.shape[2]), self.low)
        return earliest, (self.high - self.min_gap * (horizon - past.shape[1] - 1) - earliest).clamp(min=0)

    def _after(self, share: Tensor, past: Tensor, horizon: int) -> Tensor:
        earliest, room = self._window(past, horizon)
        return (earliest + share * room).clamp(max=self.high)

    def decode(self, action: Tensor, past: Tensor, horizon: int) -> Tensor:
        if not self.even:
            return self._after(0.5 + self.REACH * action, past, horizon)
        return self._after((self.GAIN * action - math.log(horizon - past.shape[1])).sigmoid(), past, horizon)

    def encode(self, design: Tensor, past: Tensor, horizon: int) -> Tensor:
        earliest, room = self._window(past, horizon)
        share = ((design - earliest) / room.clamp(min=1e-12 * self.span)).clamp(0, 1)
        if not self.even:
            return ((share - 0.5) / self.REACH).clamp(-1, 1)
        return ((share.logit() + math.log(horizon - past.shape[1])) / self.GAIN).clamp(-1, 1)

    def corner(self, upper: Tensor, past: Tensor, horizon: int) -> Tensor:
        return self._after(upper.double(), past, horizon)

    def random(self, past: Tensor, horizon: int) -> Tensor:
        # The earliest of the uniform times still to come.
        return self._after(1 - _uniform(past) ** (1 / (horizon - past.shape[1])), past, horizon)

    def order_fault(self, names: tuple[str, ...], design: list[float], past: list[list[float]]) -> str | None:
        for name, value, latest in zip(names, design, past[-1], strict=True) if past else ():
            start = f"{name} is {self.show(value)}"
            if value < latest - SLACK * self.span:
                return f"{start}, before the previous {self.show(latest)}. Put the rows in time order."
            if value < latest + self.min_gap - self._gap_slack():
                return f"{start}, less than the least gap of {self.min_gap:g} after the previous {self.show(latest)}."
        return None

    def exhausted(self, past: Tensor) -> bool:
        late = self.high - self.min_gap + self._gap_slack()
        return bool(self.min_gap and past.shape[1] and (past[:, -1] > late).any())

    def _gap_slack(self) -> float:
        """The least gap is a common one, and two times copied with six digits must not fall short of it."""
        return max(SLACK * self.span, min(20 * SLACK * self.span, 0.01 * self.min_gap))
