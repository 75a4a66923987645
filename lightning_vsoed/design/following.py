"""Following a table of designs, when what was done may differ from it."""

import torch
from torch import Tensor

from ..problem.design import DesignSpace
from .sequences import Sequences

SAME = 1e-5  # of its range: a design that is this near a row is that row, as float32 gives it


def next_row(space: DesignSpace, table: Tensor, done: Tensor, ordered: bool) -> Tensor:
    """The row of ``table [horizon, design]`` that follows ``done [batch, k, design]``, as ``[batch, design]``.

    If what was done differs from the table, it is the first row that is still to do, moved to where it is allowed.
    """
    stage = done.shape[1]
    design = table[stage].repeat(len(done), 1)
    strayed = (space.apart(done, table[:stage].expand_as(done)) > SAME).any(2).any(1)
    if strayed.any():
        if not ordered:
            design[strayed] = _first_left(space, table, done[strayed])
        design[strayed] = Sequences(space, done[strayed], 1).allowed(design[strayed, None, None])[:, 0, 0]
    return design


def _first_left(space: DesignSpace, table: Tensor, done: Tensor) -> Tensor:
    """Each design that was done stands for the nearest row that no earlier one stands for."""
    used, rows = torch.zeros(len(done), len(table), dtype=torch.bool), torch.arange(len(done))
    for design in done.unbind(1):
        distances = space.apart(design[:, None], table[None]).square().sum(2)
        used[rows, distances.masked_fill(used, torch.inf).argmin(1)] = True
    return table[used.int().argmin(1)]
