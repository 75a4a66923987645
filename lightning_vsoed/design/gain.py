"""The information that a result is expected to give, from equally weighted draws of the posterior.

With few outcomes it is a sum. Otherwise it is the mean, over simulated results, of the divergence of
the reweighted draws from the unweighted. That equals nested Monte Carlo in expectation, but is never
negative and has far less noise where the gain is small. It cannot pass log(count): where one draw
alone explains a result, a smooth fit to all the simulated results gives that result's density instead.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..inference.coupling import FIRST
from ..inference.likelihood import CHUNK, ModelLikelihood
from ..inference.observations import Gaussian, ObservationDistribution
from ..problem.distributions import draw_seed, unvalidated
from ..problem.trajectories import History
from ..seeding import torch_seeded

NODES = 16  # simulated results for each candidate, when a result is one number


@torch.no_grad()
def expected_gain(
    likelihood: ModelLikelihood, draws: Tensor, designs: Tensor, history: History, group: int = 1
) -> Tensor:
    """The nats that each of ``designs [batch, candidates, design]`` would gain: ``[batch, candidates]``.

    ``draws`` is ``[batch, count, width]``. The gain is about all their columns; or, with ``group``,
    about what each run of that many draws has in common. The noise comes from torch's global stream.
    """

    def gain(rows: slice, candidates: slice) -> Tensor:
        found = likelihood.distribution(draws[rows], designs[rows, candidates], history[rows], whole=False)
        return information(found, group, strict=False)

    return in_chunks(gain, len(designs), designs.shape[1], draws.shape[1])


def in_chunks(function: Callable[[slice, slice], Tensor], rows: int, candidates: int, weight: int) -> Tensor:
    """``function(rows, candidates)`` piece by piece, each with the same noise. A pair takes ``weight`` rows."""
    across = min(candidates, max(1, CHUNK // weight))
    down, seed, lines = max(1, CHUNK // (weight * across)), draw_seed(), []
    with unvalidated():
        for row in range(0, rows, down):
            pieces = []
            for first in range(0, candidates, across):
                with torch_seeded(seed):
                    piece = function(slice(row, row + down), slice(first, first + across))
                pieces.append(piece.view(min(down, rows - row), -1))
            lines.append(torch.cat(pieces, 1))
    return torch.cat(lines)


def information(
    found: ObservationDistribution, group: int = 1, strict: bool = True, seen: Tensor | None = None
) -> Tensor:
    """About which draw is true, or which run of ``group`` draws: ``[groups]``.

    Given results ``seen [groups, columns]``, and no ``group``, it is what those have told.
    """
    table = found.probabilities() if seen is None else None
    if table is not None:
        table = table.unflatten(-1, (-1, group)).mean(-1) if group > 1 else table
        return (_entropy(table.mean(-1)) - _entropy(table).mean(-1)).float()
    drawn = found.draw(strict)
    if group > 1:
        found = _pooled(found, drawn, group)
        drawn = found.draw()
    nodes, weights = _nodes(drawn) if seen is None else (seen[None], torch.ones(1))
    peak, below, likely = _relative(found.log_prob(nodes[..., None]))
    total = likely.sum(-1)
    log_mean = (total / found.count).log()
    divergence = below.mul_(likely).sum(-1) / total - log_mean
    unresolved = (peak + log_mean - _smooth_density(found, drawn, nodes)).nan_to_num(0.0, 0.0, 0.0).clamp(min=0)
    alone = (2 / total).clamp(max=1).square()
    gain = _mean(divergence + unresolved * alone, weights)
    if seen is not None or len(nodes) == found.count:
        return gain
    # A draw that stands alone brings the luck of its own noise, which the mean over all draws does not have.
    luck = _mean(divergence + peak + log_mean, weights) - found.log_prob(drawn[None])[0].mean(-1)
    return gain - (luck * _mean(alone, weights) ** 4).nan_to_num(0.0, 0.0, 0.0)


def model_information(forecasts: Sequence[ObservationDistribution], probabilities: Tensor) -> Tensor:
    """About which of the models is true, given their ``probabilities [groups, models]``: ``[groups]``."""
    prior = probabilities.T.float()
    tables = [table.mean(-1).float() for found in forecasts if (table := found.probabilities()) is not None]
    if len(tables) == len(forecasts) and len({len(table) for table in tables}) == 1:
        means = torch.stack(tables, 1)
        return _entropy((means * prior).sum(1)) - (_entropy(means) * prior).sum(0)
    drawn = [found.draw() for found in forecasts]
    each, weights = zip(*map(_nodes, drawn), strict=True)
    nodes, densities = torch.cat(each), []
    for found, own in zip(forecasts, drawn, strict=True):
        peak, _, likely = _relative(found.log_prob(nodes[..., None]))
        total = likely.sum(-1)
        doubt = (2 / total).clamp(max=1).where(peak > -math.inf, 0.0)  # a few near draws are no estimate
        counted = peak + (total / found.count).log() + (1 - doubt).log()
        densities.append(counted.logaddexp(doubt.log() + _smooth_density(found, own, nodes).nan_to_num(-1e30)))
    log_prior = prior.clamp(min=1e-30).log()[:, None]
    after = (torch.stack(densities).clamp(min=-1e30) + log_prior).log_softmax(0)
    divergence = (after.exp() * (after - log_prior)).sum(0).split([len(w) for w in weights])
    return torch.stack([p * _mean(d, w) for p, d, w in zip(prior, divergence, weights, strict=True)]).sum(0)


def _entropy(table: Tensor) -> Tensor:
    return -table.clamp(min=1e-30).log_().mul_(table).sum(0)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """Over the nodes, in float64, so that the order of the sum, which follows the batch, leaves no trace."""
    return (values.nan_to_num(0.0).double() * weights.to(values.device)[:, None]).sum(0).float()


def _relative(table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each node's best log-likelihood, the draws' distance below it, and the exponential of that."""
    peak = table.amax(-1, keepdim=True)
    if not peak.isfinite().all():
        peak = table.nan_to_num_(-math.inf, -math.inf, -math.inf).amax(-1, keepdim=True)
    below = table.sub_(peak.clamp(min=-1e30)).float().clamp_(min=-40)  # exp is slow on what underflows
    return peak[..., 0].float(), below, below.exp()


def _nodes(drawn: Tensor) -> tuple[Tensor, Tensor]:
    """The results to average over, ``[nodes, groups, columns]``, and their weights.

    For one column they are quantiles of all that were drawn, set closer in the tails.
    """
    if drawn.shape[1] > 1 or drawn.shape[2] <= NODES:
        nodes = drawn[..., :FIRST].permute(2, 0, 1).contiguous()
        return nodes, torch.full((len(nodes),), 1 / len(nodes))
    ranks, weights = _strata(drawn.shape[2])
    ordered = torch.from_numpy(np.sort(drawn.numpy())) if drawn.is_cpu else drawn.sort().values  # NumPy's is faster
    return ordered[..., ranks].permute(2, 0, 1).contiguous(), weights


@cache
def _strata(count: int) -> tuple[Tensor, Tensor]:
    edges = (
        (count * torch.linspace(0, math.pi / 2, min(NODES, max(10, math.isqrt(count))) + 1).sin().square())
        .round()
        .long()
        .unique()
    )
    return (edges[1:] + edges[:-1] - (edges[1:] > count / 2).long()) // 2, edges.diff() / count


def _smooth_density(found: ObservationDistribution, drawn: Tensor, nodes: Tensor) -> Tensor:
    """The log density at ``nodes`` of a Student's t with the mean and covariance of the results."""
    means, variances = found.moments(drawn)
    means, columns, count = means.double(), found.columns, found.count
    centre = means.mean(-1, keepdim=True)
    means, offsets = means - centre, nodes.permute(1, 2, 0) - centre
    between = means.square().mean(-1, keepdim=True)
    scale = (variances.mean(-1, keepdim=True) + (between if columns == 1 else 1e-9 * between) + 1e-200).sqrt()
    offsets = offsets / scale
    log_det, distance = scale.log().sum(1), offsets.square().sum(1)
    if columns > 1:  # the covariance is 1 + U U', handled on U's shorter side
        u = means / (scale * math.sqrt(count))
        gram = u @ u.mT if columns <= count else u.mT @ u
        root = torch.linalg.cholesky_ex(gram + torch.eye(gram.shape[-1], device=u.device)).L
        solved = torch.linalg.solve_triangular(root, offsets if columns <= count else u.mT @ offsets, upper=False)
        distance = solved.square().sum(1) if columns <= count else distance - solved.square().sum(1)
        log_det = log_det + root.diagonal(0, 1, 2).log().sum(1, keepdim=True)
    freedom = 4.0 * columns
    top = math.lgamma((freedom + columns) / 2) - math.lgamma(freedom / 2) - columns / 2 * math.log(freedom * math.pi)
    return (top - log_det - (freedom + columns) / 2 * (distance / freedom).log1p()).T.float()


def _pooled(found: ObservationDistribution, drawn: Tensor, group: int) -> Gaussian:
    """A normal for each run of ``group`` draws: what varies within a run counts as noise."""
    means, variances = found.moments(drawn)
    means = means.double() - means[..., :1]
    centres = means.unflatten(-1, (-1, group)).mean(-1)
    within, variances = means - centres.repeat_interleave(group, -1), variances.expand_as(means)
    floor = variances.mean(-1) + 1e-9 * means.square().mean(-1) + 1e-200
    # That noise is correlated between the columns, so they are whitened first.
    root = torch.linalg.cholesky_ex(within @ within.mT / found.count + floor.diag_embed()).L
    whiten = torch.linalg.solve_triangular(root, torch.eye(found.columns).to(root), upper=False)
    spread = ((whiten @ within).square() + whiten.square() @ variances).unflatten(-1, (-1, group)).mean(-1)
    return Gaussian((whiten @ centres).float(), (spread + 1e-6).sqrt().float())
