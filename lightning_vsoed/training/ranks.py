"""What the ranks of a run tell each other.

Each message makes the faster rank wait for the slower, so there are as few as the algorithm allows.
``Strategy.reduce`` is not used, because it puts a barrier before every one.
"""

import torch
import torch.distributed as dist
from torch import Tensor

from .optimizer import GuardedAdam


def mean_over_ranks(values: Tensor, ranks: int) -> Tensor:
    """In place."""
    if ranks > 1:
        dist.all_reduce(values)
        values /= ranks
    return values


def max_over_ranks(values: Tensor, ranks: int) -> Tensor:
    """In place."""
    if ranks > 1:
        dist.all_reduce(values, dist.ReduceOp.MAX)
    return values


class SharedSteps:
    """Optimizer steps on the ranks' mean gradient. They wait until one is needed, and then share a message."""

    def __init__(self, clip: float | None, ranks: int, device: torch.device) -> None:
        self.clip, self.ranks = clip, ranks
        self.skipped = torch.zeros((), device=device)
        self._waiting: dict[GuardedAdam, Tensor] = {}

    def add(self, optimizer: GuardedAdam, loss: Tensor) -> None:
        """Order a step on the gradient of ``loss``, which the optimizer's weights hold."""
        self._waiting[optimizer] = optimizer.collect(loss)

    def need(self, optimizer: GuardedAdam) -> None:
        """Bring this optimizer's network up to date."""
        if optimizer not in self._waiting:
            return
        gradients = list(self._waiting.values())
        if self.ranks > 1:
            gradients = list(mean_over_ranks(torch.cat(gradients), self.ranks).split([len(g) for g in gradients]))
        for waiting, gradient in zip(self._waiting, gradients, strict=True):
            self.skipped += waiting.apply(gradient, self.clip)
        self._waiting.clear()
