"""What the ranks of a run tell each other.

Each message makes the faster rank wait for the slower, so there are as few as the algorithm allows.
``Strategy.reduce`` is not used, because it puts a barrier before every one.
"""

import torch
import torch.distributed as dist
from torch import Tensor

from ..networks.features import Features
from .optimizer import GuardedAdam


class Ranks:
    """All ``count`` ranks, which step on their mean gradient. A step waits until it is needed, so that
    several share a message."""

    def __init__(self, clip: float | None, count: int, device: torch.device) -> None:
        self.clip, self.count = clip, count
        self._skipped = torch.zeros(1, device=device)
        self._waiting: dict[GuardedAdam, Tensor] = {}

    def order_step(self, optimizer: GuardedAdam, loss: Tensor) -> None:
        """On the gradient of ``loss``, which the optimizer's weights hold."""
        self._waiting[optimizer] = optimizer.collect(loss)

    def finish_step(self, optimizer: GuardedAdam) -> None:
        """If this optimizer has a step waiting, take all that wait."""
        if optimizer not in self._waiting:
            return
        gradients = list(self._waiting.values())
        if self.count > 1:
            gradients = list(self._mean(torch.cat(gradients)).split([len(gradient) for gradient in gradients]))
        for waiting, gradient in zip(self._waiting, gradients, strict=True):
            self._skipped += waiting.apply(gradient, self.clip)
        self._waiting.clear()

    def agree(
        self, seconds: float, signal: int, features: Features, logs: Tensor
    ) -> tuple[float, int, int, list[float]]:
        """End an iteration: the latest clock, any rank's signal, the steps skipped, and the mean of ``logs``.

        The observations' range in ``features`` becomes that of all ranks. The host waits for the device here.
        """
        largest = torch.cat([features.lowest.new_tensor([seconds, signal]), -features.lowest, features.highest])
        if self.count > 1:
            dist.all_reduce(largest, dist.ReduceOp.MAX)
        features.lowest.copy_(-largest[2:].chunk(2)[0])
        features.highest.copy_(largest[2:].chunk(2)[1])
        seconds, signalled, skipped, *means = torch.cat([largest[:2], self._skipped, self._mean(logs)]).tolist()
        self._skipped.zero_()
        return seconds, int(signalled), int(skipped), means

    def _mean(self, values: Tensor) -> Tensor:
        """In place."""
        if self.count > 1:
            dist.all_reduce(values)
        return values.div_(self.count)
