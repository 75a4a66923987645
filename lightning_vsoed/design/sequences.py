"""Candidates for several designs at once, as actions: whatever actions are tried, their designs are allowed.

An action is a design's place in its ranges, from -1 to 1, or the index of a choice. Unlike a policy's, it does not
depend on the designs before it, so one row can be exchanged while the others stay where they are.
"""

import torch
from torch import Tensor

from ..problem.choice import Choice
from ..problem.design import DesignSpace, Part
from ..problem.spaces import Moves, Pair
from ..problem.times import Times


class Sequences:
    """The ``steps`` designs that may follow ``past [batch, k, design]``.

    Actions are ``[batch, count, steps, action]``, and designs ``[batch, count, steps, design]``.
    """

    def __init__(self, space: DesignSpace, past: Tensor, steps: int, horizon: int | None = None) -> None:
        self.space, self.past, self.steps = space, past, steps
        self.horizon = horizon or space.horizon  # rising times leave room for the experiments up to it
        self.times = [part for part in space.parts if isinstance(part.space, Times)]
        #: For each slot of an action, how many values its choice has, or 0 if it is continuous.
        self.values = torch.zeros(space.action_size, dtype=torch.float64)
        for part, choice in space.choices:
            self.values[part.actions] = len(choice.values)
        self.continuous = self.values == 0

    def from_shares(self, shares: Tensor) -> Tensor:
        """The actions that lie at ``shares``, from 0 to 1, of their ranges or their lists of choices."""
        return (2 * shares - 1).where(self.continuous, (shares * self.values).floor().minimum(self.values - 1))

    def clipped(self, actions: Tensor) -> Tensor:
        """The actions within their ranges, for every history, and with the rows in the order of their times."""
        actions = actions.double().expand(len(self.past), -1, -1, -1)
        actions = actions.clamp(-1, 1).where(self.continuous, actions)
        if self.times:
            order = actions[..., self.times[0].actions.start].argsort(dim=2, stable=True)
            actions = actions.gather(2, order[..., None].expand_as(actions))
        return actions

    def decode(self, actions: Tensor) -> Tensor:
        """The designs of actions that are ``clipped``."""
        flat = actions.flatten(0, 2)
        designs = self.space.decode(flat, flat.new_zeros(len(flat), 0, self.space.size))
        designs = designs.unflatten(0, actions.shape[:3])
        for part in self.space.parts:
            if isinstance(part.space, Times):
                earliest, room = self._windows(part)
                times = earliest + room * (actions[..., part.actions].sort(2).values + 1) / 2
                designs[..., part.columns] = times.clamp(max=part.space.high)
            elif isinstance(part.space, Moves) or (isinstance(part.space, Choice) and not part.space.repeats):
                designs[..., part.columns] = self._in_turn(part, actions[..., part.actions])
        return designs

    def encode(self, designs: Tensor) -> Tensor:
        """The actions that give ``designs``, or come near them. A time that is too early is put off."""
        actions = self.space.position(designs).clamp(-1, 1)
        for part, choice in self.space.choices:
            actions[..., part.actions] = choice.index(designs[..., part.columns]).double()
        for part in self.times:
            earliest, room = self._windows(part)
            shares = ((designs[..., part.columns] - earliest) / room).nan_to_num(0.0).clamp(0, 1)
            actions[..., part.actions] = 2 * shares.cummax(2).values - 1
        return actions

    def allowed(self, designs: Tensor) -> Tensor:
        """``designs`` where they are allowed, digit for digit, and otherwise allowed ones near them."""
        nearest = self.decode(self.encode(designs))
        for part in self.space.parts:
            if isinstance(part.space, Pair):  # every pair is allowed, though no action gives two equal points
                nearest[..., part.columns] = designs[..., part.columns].clamp(part.space.low, part.space.high)
        return designs.where(self.space.apart(designs, nearest) < 1e-12, nearest)

    def _windows(self, part: Part) -> tuple[Tensor, Tensor]:
        """Each step's earliest time, ``[batch, 1, steps, size]``, and how much later all of them may be."""
        assert isinstance(part.space, Times)
        past = self.past[..., part.columns]
        ends = past.new_zeros(len(past), past.shape[2]), past.new_ones(len(past), past.shape[2])
        first, last = (part.space.corner(end, past, self.horizon)[:, None, None] for end in ends)
        return first + part.space.min_gap * torch.arange(self.steps).double()[:, None], last - first

    def _in_turn(self, part: Part, actions: Tensor) -> Tensor:
        """For a space that limits each design by those before it: a move is cut short, a used choice replaced."""
        space, horizon, flat = part.space, self.horizon, actions.flatten(0, 1)
        done = self.past[..., part.columns].repeat_interleave(actions.shape[1], 0)
        for step in range(self.steps):
            design = space.decode(flat[:, step], done, horizon)
            if isinstance(space, Choice) and (used := (done == design[:, None]).any(1)[:, 0]).any():
                design[used] = space.decode(space.encode(design[used], done[used], horizon), done[used], horizon)
            done = torch.cat([done, design[:, None]], 1)
        return done[:, -self.steps :].unflatten(0, actions.shape[:2])
