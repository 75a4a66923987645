"""What a rollout asks of whoever picks the designs."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Proposal(NamedTuple):
    design: Tensor  # [batch, design]
    action: Tensor | None = None  # [batch, action]
    log_prob: Tensor | None = None  # [batch]


#: ``designer(designs [batch, k, .], observations [batch, k, .])``, called for k = 0, 1, ... in turn.
#: It is never shown the parameters.
Designer = Callable[[Tensor, Tensor], Proposal]
