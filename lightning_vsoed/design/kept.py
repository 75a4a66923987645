"""Rows of a protocol that are held fixed while the others are searched for."""

import math

import torch
from torch import Tensor

from ..problem.design import DesignSpace
from ..problem.spaces import Moves
from ..problem.times import Times
from .sequence_search import SequenceUtility
from .sequences import Sequences


def sole_times(space: DesignSpace) -> tuple[int, Times] | None:
    """The one column of rising times, if that is all that orders the rows."""
    ordering = [part for part in space.parts if isinstance(part.space, Times | Moves)]
    if len(ordering) == 1 and len(ordering[0].names) == 1 and isinstance(ordering[0].space, Times):
        return ordering[0].columns.start, ordering[0].space
    return None


class KeptRows:
    """``rows [count, design]`` that follow the designs ``done [k, design]``.

    With rising times they fall among the free rows by their times. Otherwise they come before the free rows.
    """

    def __init__(self, space: DesignSpace, done: Tensor, rows: Tensor) -> None:
        self.space, self.done, self.rows = space, done, rows
        self.times = sole_times(space) if len(rows) else None
        self.free = space.horizon - len(done) - len(rows)

    def sequences(self, steps: int) -> Sequences:
        """The candidates for ``steps`` free rows."""
        past = torch.cat([self.done, self.rows])
        if self.times:  # The kept rows use up their choices, but not the time before them.
            column, times = self.times
            past[:, column] = self.done[-1, column] if len(self.done) else times.low - times.min_gap
        return Sequences(self.space, past[None], steps, horizon=len(past) + steps)

    def merged(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """From ``[1, count, steps, design]``: the same with the kept rows, and which of them are allowed."""
        rows = torch.cat([self.rows.expand(*free.shape[:2], -1, -1), free], 2)
        if self.times is None:
            return rows, torch.ones(free.shape[:2], dtype=torch.bool)
        column, times = self.times
        order = rows[..., column].argsort(dim=2, stable=True)
        rows, kept = rows.gather(2, order[..., None].expand_as(rows)), order < len(self.rows)
        clock, gap = rows[..., column], times.min_gap
        # A free time makes way for a kept one: it is first put off, and then brought forward if it must be.
        for step in range(1, clock.shape[2]):
            clock[..., step] = clock[..., step].where(
                kept[..., step], clock[..., step].maximum(clock[..., step - 1] + gap)
            )
        clock.clamp_(max=times.high)
        for step in reversed(range(clock.shape[2] - 1)):
            clock[..., step] = clock[..., step].where(
                kept[..., step], clock[..., step].minimum(clock[..., step + 1] - gap)
            )
        earliest, slack = self.done[-1, column] + gap if len(self.done) else times.low, 1e-9 * times.span
        apart = (clock.diff() >= gap - slack) | (kept[..., 1:] & kept[..., :-1])
        return rows, apart.all(2) & ((clock[..., 0] >= earliest - slack) | kept[..., 0])

    def around(self, utility: SequenceUtility) -> SequenceUtility:
        """The utility of free rows, from that of whole protocols."""

        def of_free(free: Tensor, truths: int) -> Tensor:
            rows, allowed = self.merged(free)
            return utility(rows, truths).where(allowed, -math.inf)

        return of_free

    def without(self, table: Tensor) -> Tensor:
        """The free rows of a whole ``table [horizon, design]``: all but the nearest to each done or kept row."""
        for row in torch.cat([self.done, self.rows]):
            nearest = self.space.apart(row[None], table).square().sum(1).argmin()
            table = table[torch.arange(len(table)) != nearest]
        return table
