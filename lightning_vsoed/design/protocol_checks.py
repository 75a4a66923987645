"""The rows of a protocol that test the model, added once the informative rows are known."""

import torch
from torch import Tensor

from ..inference.particles import Particles
from ..problem.design import DesignSpace
from ..problem.spaces import Interval, Moves
from ..problem.times import Times
from ..problem.trajectories import History
from .checks import check_designs, is_check
from .kept import KeptRows
from .rounding import to_digits

DIGITS = 3  # a check only has to fill a gap, so it is rounded without a look at what that costs


def with_checks(particles: Particles, kept: KeptRows, free: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The ``free [steps, design]`` rows with ``count`` checks spread among them, and those checks alone."""
    space, history = kept.space, particles.history
    # A check may go anywhere in a range. The order of the rows is mended afterwards.
    anywhere = {
        part.names: Interval(part.space.low, part.space.high) if isinstance(part.space, Times | Moves) else part.space
        for part in space.parts
    }
    loose, designs = DesignSpace(anywhere, space.horizon, space.constraints), torch.cat([kept.done, kept.rows, free])
    for _ in range(count):
        results = designs.new_full((1, len(designs), history.observations.shape[2]), torch.nan)
        pending = History(designs[None], results, history.context, len(designs) - history.stage)
        designs = torch.cat([designs, check_designs(particles, pending, loose)])
        torch.rand(())  # check_designs leaves the stream as it was, and the next check needs other candidates
    checks = to_digits(designs[-count:], space, DIGITS)

    steps = len(free) + count
    places = torch.tensor([is_check(step, steps, count / steps) for step in range(steps)]) | (not len(free))
    rows = free.new_empty(steps, space.size)
    rows[places], rows[~places] = checks, free
    sequences = kept.sequences(steps)
    if sequences.times:
        rows = rows[rows[:, sequences.times[0].columns.start].argsort(stable=True)]
    return sequences.allowed(rows[None, None])[0, 0], checks
