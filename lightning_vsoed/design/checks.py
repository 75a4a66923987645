"""Designs that test the model: they go where no experiment has been, so that a wrong curve would show.

The most informative designs repeat a few points, through which almost any curve passes.
"""

import torch
from torch import Tensor

from ..errors import require
from ..inference.particles import Particles
from ..inference.predictive import ParticlePredictive
from ..problem.design import DesignSpace
from ..problem.trajectories import History

CANDIDATES = 256
DRAWS, REPEATS = 16, 4  # for the mean result at a candidate, which need only be rough


def require_share(checks: object) -> None:
    valid = isinstance(checks, int | float) and not isinstance(checks, bool) and 0 <= checks < 1
    require(valid, f"checks is {checks!r}; give the share of the experiments, from 0 to below 1, such as 0.25.")


def is_check(stage: int, horizon: int, share: float) -> bool:
    """Whether this experiment, counted from 0, is a check. They are evenly spread, and any share gives one at least."""
    count = min(max(1, round(share * horizon)), horizon - 1) if share else 0
    return (stage + 1) * count // horizon > stage * count // horizon


@torch.no_grad()
def check_designs(particles: Particles, history: History, space: DesignSpace) -> Tensor:
    """The next design after each history, ``[batch, design]``. Pending designs count as tested.

    Every history gets the same random numbers, from torch's stream, so that its design does not depend on the batch.
    """
    designs = []
    for row in range(len(history)):
        with torch.random.fork_rng(devices=[]):
            designs.append(_check_design(particles[row : row + 1], history[row : row + 1], space))
    return torch.stack(designs)


def _check_design(particles: Particles, history: History, space: DesignSpace) -> Tensor:
    """The candidate that most shortens the mean distance from an allowed design to the nearest tested one."""
    copies = history[torch.zeros(CANDIDATES, dtype=torch.long)]
    candidates = space.random(copies.designs)
    designs = torch.cat([candidates, history.designs[0]])
    distances = _design_distances(space, candidates, designs) + _result_distances(particles, designs)[:CANDIDATES]
    between, to_tested = distances.split([CANDIDATES, history.stage], 1)
    remaining = between.minimum(to_tested.amin(1, keepdim=True)) if history.stage else between
    # A cost says that a design is dear or unsafe, and a check is no reason to pay more than most designs do.
    cost = particles.filter.simulator.cost(candidates, copies)
    return candidates[remaining.mean(0).masked_fill(cost > cost.median(), torch.inf).argmin()]


def _design_distances(space: DesignSpace, first: Tensor, second: Tensor) -> Tensor:
    """Squared, ``[first, second]``, with each range 1 long."""
    gaps = space.apart(first[:, None], second[None])
    for part, choice in space.choices:
        if not choice.labelled:  # numbers have an order, which labels lack
            numbers, column = first.new_tensor(sorted(choice.numbers)), part.columns.start
            ranks = [torch.bucketize(own[:, column].contiguous(), numbers) for own in (first, second)]
            gaps[..., column] = (ranks[0][:, None] - ranks[1]).abs() / len(numbers)
    return gaps.square().mean(-1)


def _result_distances(particles: Particles, designs: Tensor) -> Tensor:
    """The same between the mean results, so that a steep part of the curve counts as long."""
    results = ParticlePredictive(particles).at(designs, DRAWS, REPEATS).flatten(0, 1).nan_to_num()
    spreads, means = torch.std_mean(results, 0)
    length = (means.amax(0) - means.amin(0)).maximum(2 * spreads.median(0).values).clamp(min=1e-300)
    points = (means - means[0]) / length
    return torch.cdist(points, points).square() / points.shape[1]
