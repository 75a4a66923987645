"""Candidates for the next design, as actions: whatever action is tried, the design that it stands for is allowed."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem.design import DesignSpace

MOST_LISTED = 20_000  # combinations of choices that are all tried; screening them takes some tens of milliseconds
DECODED_AT_ONCE = 2**21  # numbers of earlier designs, which are copied for each candidate
# In many dimensions the points of a hypercube are all far from its centre, and none is on a bound. Good designs
# are often at one or the other, so these shares of the starts are pushed outwards and pulled inwards.
PUSHED_OUT, PULLED_IN = 1 / 8, 1 / 2


@dataclass
class Pool:
    """Candidates. A suggested design is kept as it is, beside the action that comes nearest to it."""

    actions: Tensor  # [batch, candidates, action]
    designs: Tensor  # [batch, candidates, design]

    def __len__(self) -> int:
        return self.actions.shape[1]

    def __add__(self, other: "Pool") -> "Pool":
        return Pool(torch.cat([self.actions, other.actions], 1), torch.cat([self.designs, other.designs], 1))

    def best(self, values: Tensor, count: int) -> "Pool":
        """The ``count`` candidates of each row with the highest ``values``, best first."""
        index = values.argsort(dim=1, descending=True, stable=True)[:, :count]
        rows = torch.arange(len(index))[:, None]
        return Pool(self.actions[rows, index], self.designs[rows, index])


class Actions:
    """The actions that may follow ``past [batch, k, design]``."""

    def __init__(self, space: DesignSpace, past: Tensor) -> None:
        self.space, self.past, self.size = space, past, space.action_size
        sizes = [len(choice.values) for _, choice in space.choices]
        masks = space.allowed(past).split(sizes, 1) if sizes else ()
        #: For each choice's slot, the running count of its allowed values.
        self.choices = {
            part.actions.start: mask.cumsum(1) for (part, _), mask in zip(space.choices, masks, strict=True)
        }
        self.continuous = torch.tensor([slot not in self.choices for slot in range(self.size)])

    def pool(self, actions: Tensor) -> Pool:
        """With each continuous slot clipped to its range, and each choice moved to a value that is allowed."""
        actions = actions.double().expand(len(self.past), -1, -1)
        actions = actions.clamp(-1, 1).where(self.continuous, actions)
        for slot, counts in self.choices.items():
            index = actions[..., slot].round().long().clamp(0, counts.shape[1] - 1)
            actions[..., slot] = torch.searchsorted(counts, counts.gather(1, index).clamp(min=1))
        return Pool(actions, self._for_each(self.space.decode, actions))

    def nearest(self, designs: Tensor) -> Tensor:
        """``[batch, count, design] -> [batch, count, action]``."""
        return self._for_each(self.space.encode, designs)

    def _for_each(self, function: Callable[[Tensor, Tensor], Tensor], values: Tensor) -> Tensor:
        parts = values.split(max(1, DECODED_AT_ONCE // (1 + self.past.numel())), 1)
        found = [function(x.flatten(0, 1), self.past.repeat_interleave(x.shape[1], 0)) for x in parts]
        return torch.cat([x.unflatten(0, (len(values), -1)) for x in found], 1)

    def scattered(self, count: int) -> Tensor:
        """``[batch, count, action]`` from a Latin hypercube, with some points on the bounds and some further in."""
        shares = (torch.rand(count, self.size).argsort(0) + torch.rand(count, self.size)).double() / count
        stretch, outer, inner = torch.ones(count, 1), int(PUSHED_OUT * count), int(PULLED_IN * count)
        stretch[:outer] = 1 / (0.01 + torch.rand(outer, 1).square())
        if self.continuous.sum() > 1:
            stretch[count - inner :] = torch.rand(inner, 1)
        actions = ((2 * shares - 1) * stretch).repeat(len(self.past), 1, 1)
        for slot, counts in self.choices.items():
            actions[..., slot] = torch.searchsorted(counts, (shares[:, slot] * counts[:, -1:]).long() + 1)
        return actions

    def listed(self) -> Tensor | None:
        """Every action, if all slots are choices and their combinations are not too many."""
        sizes = [counts.shape[1] for counts in self.choices.values()]
        if self.continuous.any() or math.prod(sizes) > MOST_LISTED:
            return None
        return torch.cartesian_prod(*map(torch.arange, sizes)).view(-1, self.size)
