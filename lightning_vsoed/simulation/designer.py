"""What a rollout asks of whoever picks the designs."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.trajectories import History


class Proposal(NamedTuple):
    design: Tensor  # [batch, design]
    action: Tensor | None = None  # [batch, action]
    log_prob: Tensor | None = None  # [batch]


#: It is called for the stages 0, 1, ... in turn, and is never shown the parameters.
Designer = Callable[[History], Proposal]


def replay(designs: Tensor) -> Designer:
    """The rows of ``designs [horizon, design]`` in turn."""
    return lambda history: Proposal(designs[history.stage].expand(len(history), -1))


def from_cpu(designer: Designer, device: torch.device) -> Designer:
    """A designer on ``device``, for a rollout on the CPU."""

    def across(history: History) -> Proposal:
        design, *rest = designer(history.to(device))
        return Proposal(design.cpu(), *(None if x is None else x.cpu() for x in rest))

    return across
