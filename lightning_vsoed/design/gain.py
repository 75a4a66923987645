"""The expected information gain of a result, from equally weighted draws of the posterior.

With few outcomes it is a sum over them. Otherwise it is the mean, over simulated results, of the Kullback-Leibler
divergence of the reweighted draws from the unweighted. That equals nested Monte Carlo in expectation, but is never
negative and has far less variance where the gain is small. It cannot pass log(count), so where one draw alone
explains a result, a Student's t fitted to all the simulated results gives that result's marginal density instead.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..inference.coupling import FIRST
from ..inference.observations import Gaussian, ObservationDistribution
from ..numerics.strata import tree_order

# Quantiles that stand for a result of one number: the square root of the draws, within these limits.
FEWEST_NODES, NODES = 10, 16
MOST_STRATIFIED = 3  # columns of a result; with more, 32 strata would split each only once
LOG_FLOOR = -40.0  # a likelihood this far below the best adds nothing, and exp is slow on what underflows
FREEDOM = 4.0  # of the Student's t, for each column: tails heavy enough that an outlying result is not overpaid


def information(
    found: ObservationDistribution, group: int = 1, strict: bool = True, seen: Tensor | None = None
) -> Tensor:
    """The nats gained about which draw is true, or about which run of ``group`` draws: ``[groups]``.

    Given the results ``seen [groups, columns]``, and no ``group``, it is the gain from those results.
    """
    table = found.probabilities() if seen is None else None
    if table is not None:
        return summed_information(table, group)
    drawn = found.draw(strict)
    if group > 1:
        found = _Pairs(found, drawn) if group == 2 else _pooled(found, drawn, group)
        drawn = found.draw()
    nodes, weights = _nodes(found, drawn) if seen is None else (seen[None], torch.ones(1))
    peak, log_ratios, ratios = _relative_to_best(found.log_prob(nodes[..., None]))
    total = ratios.sum(-1)
    log_mean = (total / found.count).log()
    divergence = log_ratios.mul_(ratios).sum(-1) / total - log_mean
    unresolved = (peak + log_mean - _fitted_log_density(found, drawn, nodes)).nan_to_num(0.0, 0.0, 0.0).clamp(min=0)
    alone = _scarcity(total).square()
    gain = _mean(divergence + unresolved * alone, weights)
    if seen is not None or len(nodes) == found.count:
        return gain
    # A control variate. Where each node is explained by its own draw alone, the estimate moves with the
    # log-likelihood of those few draws' noise, whose mean is known far better from all the draws.
    excess = _mean(divergence + peak + log_mean, weights) - found.log_prob(drawn[None])[0].mean(-1)
    return gain - (excess * _mean(alone, weights) ** 4).nan_to_num(0.0, 0.0, 0.0)


def summed_information(table: Tensor, group: int) -> Tensor:
    """The same from the probabilities of all the outcomes, ``[outcomes, groups, count]``."""
    table = table.unflatten(-1, (-1, group)).mean(-1) if group > 1 else table
    return (_entropy(table.mean(-1)) - _entropy(table).mean(-1)).float()


def model_information(rivals: Sequence[ObservationDistribution], probabilities: Tensor) -> Tensor:
    """The nats gained about which model is true, given their ``probabilities [groups, models]``: ``[groups]``."""
    prior = probabilities.T.float()
    tables = [table.mean(-1).float() for found in rivals if (table := found.probabilities()) is not None]
    if len(tables) == len(rivals) and len({len(table) for table in tables}) == 1:
        means = torch.stack(tables, 1)
        return _entropy((means * prior).sum(1)) - (_entropy(means) * prior).sum(0)
    drawn = [found.draw() for found in rivals]
    each, weights = zip(*map(_nodes, rivals, drawn), strict=True)
    nodes = torch.cat(each)
    densities = [_log_marginal(found, own, nodes) for found, own in zip(rivals, drawn, strict=True)]
    log_prior = prior.clamp(min=1e-30).log()[:, None]
    after = (torch.stack(densities).clamp(min=-1e30) + log_prior).log_softmax(0)
    divergence = (after.exp() * (after - log_prior)).sum(0).split([len(w) for w in weights])
    return torch.stack([p * _mean(d, w) for p, d, w in zip(prior, divergence, weights, strict=True)]).sum(0)


def _log_marginal(found: ObservationDistribution, drawn: Tensor, nodes: Tensor) -> Tensor:
    """One model's log density at ``nodes``: the mean over its draws, or the fitted one where few draws are near."""
    peak, _, ratios = _relative_to_best(found.log_prob(nodes[..., None]))
    total = ratios.sum(-1)
    share = _scarcity(total).where(peak > -math.inf, 0.0)
    counted = peak + (total / found.count).log() + (1 - share).log()
    return counted.logaddexp(share.log() + _fitted_log_density(found, drawn, nodes).nan_to_num(-1e30))


def _scarcity(total: Tensor) -> Tensor:
    """1 where two draws or fewer explain a result, and falling to 0 as ``total``, their effective number, grows."""
    return (2 / total).clamp(max=1)


def _entropy(table: Tensor) -> Tensor:
    return -table.clamp(min=1e-30).log_().mul_(table).sum(0)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """Over the nodes. It is in float64, so that the order of the sum, which follows the batch, leaves no trace."""
    return (values.nan_to_num(0.0).double() * weights.to(values.device)[:, None]).sum(0).float()


def _relative_to_best(table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each node's best log-likelihood, and each draw's log-likelihood ratio and likelihood ratio to that best."""
    peak = table.amax(-1, keepdim=True)
    if not peak.isfinite().all():
        peak = table.nan_to_num_(-math.inf, -math.inf, -math.inf).amax(-1, keepdim=True)
    log_ratios = table.sub_(peak.clamp(min=-1e30)).float().clamp_(min=LOG_FLOOR)
    return peak[..., 0].float(), log_ratios, log_ratios.exp()


def _nodes(found: ObservationDistribution, drawn: Tensor) -> tuple[Tensor, Tensor]:
    """The results to average over, ``[nodes, groups, columns]``, and their weights.

    For one column they are quantiles of all the results drawn. For a few they are one from each of as many strata.
    Otherwise they are the first results drawn, whose noise is balanced if it is normal.
    """
    columns, half_leaf = drawn.shape[1], drawn.shape[2] // (2 * FIRST)
    if 1 < columns <= MOST_STRATIFIED and half_leaf and not isinstance(found, Gaussian):
        middles = tree_order(drawn[..., : 2 * half_leaf * FIRST], FIRST.bit_length())[:, half_leaf :: 2 * half_leaf]
        drawn = drawn.gather(2, middles[:, None].expand(-1, columns, -1))
    if drawn.shape[1] > 1 or drawn.shape[2] <= NODES:
        nodes = drawn[..., :FIRST].permute(2, 0, 1).contiguous()
        return nodes, torch.full((len(nodes),), 1 / len(nodes))
    ranks, weights = _strata(drawn.shape[2])
    ordered = torch.from_numpy(np.sort(drawn.numpy())) if drawn.is_cpu else drawn.sort().values  # NumPy's is faster
    return ordered[..., ranks].permute(2, 0, 1).contiguous(), weights


@cache
def _strata(count: int) -> tuple[Tensor, Tensor]:
    """The middle ranks and the shares of strata that are narrower in the tails, where a result teaches most."""
    strata = min(NODES, max(FEWEST_NODES, math.isqrt(count)))
    edges = (count * torch.linspace(0, math.pi / 2, strata + 1).sin().square()).round().long().unique()
    return (edges[1:] + edges[:-1] - (edges[1:] > count / 2).long()) // 2, edges.diff() / count


def _fitted_log_density(found: ObservationDistribution, drawn: Tensor, nodes: Tensor) -> Tensor:
    """The log density at ``nodes`` of a Student's t with the mean and covariance of the results."""
    means, variances = found.moments(drawn)
    means, columns, count = means.double(), found.columns, found.count
    centre = means.mean(-1, keepdim=True)
    means, offsets = means - centre, nodes.permute(1, 2, 0) - centre
    between = means.square().mean(-1, keepdim=True)
    scale = (variances.mean(-1, keepdim=True) + (between if columns == 1 else 1e-9 * between) + 1e-200).sqrt()
    offsets = offsets / scale
    log_det, distance = scale.log().sum(1), offsets.square().sum(1)
    if columns > 1:  # The covariance is I + U U'. By Woodbury's identity, U's shorter side can be factored.
        u = means / (scale * math.sqrt(count))
        gram = u @ u.mT if columns <= count else u.mT @ u
        root = torch.linalg.cholesky_ex(gram + torch.eye(gram.shape[-1], device=u.device)).L
        solved = torch.linalg.solve_triangular(root, offsets if columns <= count else u.mT @ offsets, upper=False)
        distance = solved.square().sum(1) if columns <= count else distance - solved.square().sum(1)
        log_det = log_det + root.diagonal(0, 1, 2).log().sum(1, keepdim=True)
    freedom = FREEDOM * columns
    top = math.lgamma((freedom + columns) / 2) - math.lgamma(freedom / 2) - columns / 2 * math.log(freedom * math.pi)
    return (top - log_det - (freedom + columns) / 2 * (distance / freedom).log1p()).T.float()


class _Pairs(ObservationDistribution):
    """An equal mixture for each two draws, which keeps the shape of their distributions."""

    def __init__(self, found: ObservationDistribution, drawn: Tensor) -> None:
        self.found, self.drawn = found, drawn
        self.groups, self.columns, self.count = found.groups, found.columns, found.count // 2

    def log_prob(self, results: Tensor, graded: bool = False) -> Tensor:
        each = self.found.log_prob(results if results.shape[-1] == 1 else results.repeat_interleave(2, -1), graded)
        return each[..., ::2].logaddexp(each[..., 1::2]) - math.log(2)

    def ceiling(self) -> float:
        return self.found.ceiling()

    def draw(self, strict: bool = True) -> Tensor:
        pairs = torch.arange(self.count)
        return self.drawn[..., 2 * pairs + pairs % 2]

    def moments(self, drawn: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = (x.unflatten(-1, (-1, 2)) for x in torch.broadcast_tensors(*self.found.moments(self.drawn)))
        return means.mean(-1), variances.mean(-1) + means.var(-1, correction=0)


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
