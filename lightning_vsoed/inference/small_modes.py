"""A multi-start search for narrow modes that lie where the prior is thin.

No particle may have started near such a mode. It can hold a hundredth of the posterior, and so far out that it
doubles the standard deviation. What is found only adds to an importance proposal, so it cannot bias the answer.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..problem.trajectories import History
from .defensive import DefensivePrior
from .moves import Chains
from .path import TemperingPath

MOST_UNKNOWNS = 4  # with more, a blind draw comes near no narrow mode
NEGLECTED = 8.0  # times the mean importance weight. Within a mode that the proposal covers, few weights pass 3.
STARTS, CHAINS, STEPS = 64, 1024, 30


def neglected_points(
    prior: DefensivePrior, history: History, relative_weight: Callable[[Tensor, Tensor], Tensor], count: int
) -> Tensor | None:
    """Points ``[1, size, CHAINS]`` spread over the modes that ``count`` draws find and a proposal neglects.

    ``relative_weight(points, log_likelihood)`` is the log of the posterior's density over the proposal's.
    """
    coordinates = prior.coordinates
    if coordinates.size > MOST_UNKNOWNS:
        return None
    points, possible = prior.sample(count)
    try:
        fit = coordinates.likelihood.log_prob(coordinates.draws(points), history)
    except (ArithmeticError, IndexError, RuntimeError, ValueError):  # so many draws may reach past what it takes
        return None
    weights, index = relative_weight(points, fit).nan_to_num(-math.inf).where(possible, -math.inf)[0].topk(STARTS)
    if not len(index := index[weights > math.log(NEGLECTED)]):
        return None
    index = index[torch.arange(CHAINS) % len(index)]
    path = TemperingPath(coordinates.likelihood, history, 0, torch.ones(1, 1))
    chains = Chains(coordinates, path, points[..., index], torch.stack([torch.zeros_like(fit), fit])[..., index])
    for _ in range(STEPS):
        chains.local_step((prior.high - prior.low) / 20)
    return chains.points
