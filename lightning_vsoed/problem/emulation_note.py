"""What is known of the emulator behind a problem, as plain data that a policy file holds."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

#: The share of a posterior beyond the calls from which a user is warned. A 90% interval then reaches there.
OUTSIDE = 0.05


@dataclass(frozen=True)
class Span:
    """An interval of one named column. ``None`` is no bound."""

    name: str
    low: float | None
    high: float | None

    def holds(self, values: Tensor) -> Tensor:
        low, high = -math.inf if self.low is None else self.low, math.inf if self.high is None else self.high
        return (values >= low) & (values <= high)

    def __str__(self) -> str:
        if self.low is None or self.high is None:
            return f"{self.name} is {f'below {self.high:.4g}' if self.low is None else f'above {self.low:.4g}'}"
        return f"{self.name} is from {self.low:.4g} to {self.high:.4g}"


@dataclass(frozen=True)
class LearnedRegion:
    """Where one model's calls gave results: within ``spans``, but not where all of ``failing`` hold."""

    spans: tuple[Span, ...]
    failing: tuple[Span, ...] = ()

    def departure(self, draws: dict[str, Tensor], designs: dict[str, Tensor]) -> str | None:
        """How ``draws`` of the parameters leave the region, if many do, given the ``designs`` that were run."""
        for span in (span for span in self.spans if span.name in draws):
            if (share := 1 - float(span.holds(draws[span.name]).double().mean())) > OUTSIDE:
                return f"{share:.0%} of it lies beyond the calls, in which {span}"
        on_parameters = [span.holds(draws[span.name]) for span in self.failing if span.name in draws]
        reached = all(span.holds(designs[span.name]).any() for span in self.failing if span.name in designs)
        if on_parameters and reached and (share := float(torch.stack(on_parameters).all(0).double().mean())) > OUTSIDE:
            return f"{share:.0%} of it lies where {' and '.join(map(str, self.failing))}, and most calls there failed"
        return None


@dataclass(frozen=True)
class EmulationNote:
    calls: int
    error: float  # of the worst model, in units of the noise
    horizon: int  # the number of experiments that its error was carried for
    regions: tuple[LearnedRegion, ...]  # by model

    def __str__(self) -> str:
        return f"an emulator fitted to {self.calls:,} calls, whose error is {self.error:.2g} of the noise"
