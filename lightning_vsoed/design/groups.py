"""Posterior draws in runs that share what a goal is about, so that the rest counts as noise."""

import math

import torch
from torch import Tensor

from ..inference.coupling import coupled_sample
from ..inference.likelihood import spread
from ..inference.particles import Particles
from ..numerics.strata import tree_order
from ..problem.variables import pack

GROUPED = 4  # times as many draws are taken in runs, since both the runs and their length must be enough
REGRESSION_DRAWS = 512  # some twenty for each of the regression's terms
MOST_CURVED = 8  # parameters up to which the regression also has a square and a step for each


def by_parameters(particles: Particles, model: int, count: int, paired: bool = False) -> tuple[Tensor, int]:
    """Draws ``[batch, about GROUPED * count, width]``, and the length of the runs that share their parameters.

    The nuisance given the parameters is a regression on them, plus the residual of another particle.
    All runs use the same residuals, so a result that depends on the nuisance alone gains nothing.
    With ``paired`` there are ``count`` runs, each of one residual and its opposite.
    """
    coordinates = particles.filter.coordinates[model]
    own, side = coordinates.of_interest, math.isqrt(GROUPED * count)
    if own == coordinates.size:
        return particles.draws(model, count), 1
    runs, length = (count, 2) if paired else (side, side)
    points = particles.sets[model].resampled(max(REGRESSION_DRAWS, runs + length)).points
    centred = points - points.mean(-1, keepdim=True)
    scale = centred.square().mean(-1, keepdim=True).sqrt() + 1e-300
    white = centred / scale
    x = white[:, :own]
    x = torch.cat([x, x.clamp(-3, 3).square(), (2 * x).clamp(-1, 1)], 1) if own <= MOST_CURVED else x
    x = x - x.mean(-1, keepdim=True)
    slopes = torch.linalg.solve(x @ x.mT + 1e-3 * torch.eye(x.shape[1]), x @ white[:, own:].mT)
    fitted = (slopes.mT @ x).float() * scale[:, own:] * coordinates.smooth[own:]
    first = points[..., :runs].repeat_interleave(length, -1)
    residuals = (points[:, own:] - fitted)[..., runs : runs + length]
    if paired:
        middle = points[:, own:].mean(-1, keepdim=True)
        residuals = torch.cat([residuals[..., :1], 2 * middle - residuals[..., :1]], -1)
    grouped = torch.cat([first[:, :own], (fitted[..., :runs, None] + residuals[..., None, :]).flatten(-2)], 1)
    return coordinates.draws(grouped.where(coordinates.inside(grouped)[:, None], first)), length


def by_prediction(particles: Particles, model: int, count: int) -> tuple[Tensor, int]:
    """The same for runs whose predictions are close: the draws are halved by each prediction in turn."""
    halvings = max(2, round(math.log2(count) / 2))
    group = GROUPED * count >> halvings
    draws = particles.draws(model, group << halvings)
    predicted = predictions(particles, model, draws, particles.history.context, coupled=True)
    order = tree_order(predicted.mT, halvings)
    return draws.gather(1, order[..., None].expand_as(draws)), group


def predictions(particles: Particles, model: int, draws: Tensor, context: Tensor, coupled: bool = False) -> Tensor:
    """``[batch, count, width] -> [batch, count, predictions]``. With ``coupled`` all rows get the same noise."""
    likelihood = particles.filter.likelihoods[model]
    rows = torch.empty(draws.shape[0] * draws.shape[1])
    found = likelihood.simulator.predicted(model, likelihood.named(draws), spread(context, draws.shape[1]))
    values = {
        name: x if isinstance(x, Tensor) else coupled_sample(x, len(draws), True) if coupled else x.sample()
        for name, x in found.items()
    }
    return pack(likelihood.simulator.spec.models[model].predictions, values, rows).unflatten(0, draws.shape[:2])
