"""The information of several results by the Laplace approximation, as in Bayesian D-optimal design.

At a draw of the parameters, the results have the Fisher information F. In coordinates where the posterior so far
has a unit covariance, they then gain log det(I + F) / 2 (Chaloner and Verdinelli, 1995). That has no upper limit and
no noise from simulated results, but it is blind to other parameters far away that would give the same results.
F comes from finite differences, so the simulator need not be differentiable.
"""

import math

import torch
from torch import Tensor

from ..inference.observations import Gaussian, General, ObservationDistribution
from ..inference.particles import Particles
from .groups import predictions

# A finite difference in posterior standard deviations: small enough for a slope, and large enough for float32.
STEP = 0.05
COVARIANCE_DRAWS = 512  # they give each standard deviation to 3%
SCORES = 8  # simulated results behind the Fisher information of a distribution that has no variance
JITTER = 1e-9  # of a variance; it keeps a covariance with a null direction factorable


def with_neighbours(particles: Particles, model: int, draws: Tensor) -> Tensor:
    """Each draw, then one step from it along each whitened axis: ``[batch, count, width] -> [batch, count, 1 + size,
    width]``. The first axes move the parameters, and the last ones the nuisance alone. Whole numbers do not move.
    """
    coordinates = particles.filter.coordinates[model]
    points = particles.sets[model].resampled(COVARIANCE_DRAWS).points
    centred = (points - points.mean(-1, keepdim=True)) * coordinates.smooth
    scale = centred.square().mean(-1, keepdim=True).sqrt()
    white = centred / (scale + 1e-300)
    correlation = white @ white.mT / COVARIANCE_DRAWS + JITTER * torch.eye(coordinates.size)
    axes = STEP * scale * torch.linalg.cholesky_ex(correlation).L
    centres = coordinates.points(draws)[..., None]  # [batch, size, count, 1]
    moved = centres.expand(-1, -1, -1, coordinates.size)
    for sign in (-1, 1):  # The step goes forwards, or else backwards, wherever the support lets it.
        tried = centres + sign * axes[:, :, None]
        inside = coordinates.inside(tried.flatten(2)).view(len(draws), 1, *tried.shape[2:])
        moved = tried.where(inside, moved)
    together = torch.cat([centres, moved], -1)
    return coordinates.draws(together.flatten(2)).unflatten(1, together.shape[2:])


def precision(found: ObservationDistribution, size: int, first: int) -> Tensor:
    """I + F, ``[groups, count, size, size]``, from the draws ``with_neighbours`` that start at the index ``first``.

    F is that of the results' means, which is exact for normal, binomial and Poisson results; for normal ones the
    scales add theirs. For a result with no variance, such as a censored one or a label, it is the score's covariance.
    """
    means, variances = found.moments(torch.zeros(()).expand(found.groups, found.columns, found.count))
    scores = _scores(found, variances, size, first) if isinstance(found, General) else []
    means = means[..., first:].unflatten(-1, (-1, 1 + size))
    slopes = means[..., 1:] - means[..., :1]
    if variances.shape[-1] == 1:
        slopes = slopes / variances.sqrt()[..., None]
    else:
        variances = variances[..., first:].unflatten(-1, (-1, 1 + size))
        slopes = slopes / ((variances[..., 1:] + variances[..., :1]) / 2).sqrt()
        if isinstance(found, Gaussian):
            slopes = torch.cat([slopes, (variances[..., 1:] / variances[..., :1]).log() / math.sqrt(2)], 1)
    slopes = (
        torch.cat([slopes, *scores], 1).nan_to_num(0.0, 0.0, 0.0).transpose(1, 2) / STEP
    )  # [groups, count, columns, size]
    return slopes.mT @ slopes + torch.eye(size)


def _scores(found: General, variances: Tensor, size: int, first: int) -> list[Tensor]:
    """For each output without a variance, rows whose products sum to its F: ``[groups, SCORES, count, size]``."""
    scores = []
    for output, own in zip(found.outputs, variances.split(found.sizes, 1), strict=True):
        if not own.any():
            alone = General([output], found.groups, found.count)
            results = torch.stack([alone.draw(strict=False) for _ in range(SCORES)])
            results[..., first:] = results[..., first :: 1 + size].repeat_interleave(1 + size, -1)
            table = alone.log_prob(results)[..., first:].unflatten(-1, (-1, 1 + size)).double()
            ratios = (table[..., 1:] - table[..., :1]).transpose(0, 1)
            # Centring removes the square of the step, which would dominate for a sharp result.
            scores.append((ratios - ratios.mean(1, keepdim=True)) / math.sqrt(SCORES - 1))
    return scores


def half_log_det(matrix: Tensor) -> Tensor:
    """Of I + F, this is the gain about all the coordinates."""
    return torch.linalg.slogdet(matrix).logabsdet / 2


def parameter_gain(precision: Tensor, of_interest: int) -> Tensor:
    """The gain about everything, less what it would be about the nuisance if the parameters were known."""
    return half_log_det(precision) - half_log_det(precision[..., of_interest:, of_interest:])


def prediction_slopes(particles: Particles, model: int, draws: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
    """At ``draws [rows, count, 1 + size, width]``: the predictions' slopes, ``[rows, count, predictions, size]``,
    and the variances of their own noise, ``[rows, 1, predictions]``.
    """
    rows, _, points, _ = draws.shape
    by_point, context = draws.transpose(1, 2).flatten(0, 1), context.repeat_interleave(points, 0)
    # A draw and its neighbours get the same noise. A second evaluation shows how large that noise is.
    values, again = (predictions(particles, model, by_point, context, coupled=True) for _ in range(2))
    noise = (values - again).view(rows, -1, values.shape[-1]).square().mean(1, keepdim=True) / 2
    values = values.unflatten(0, (rows, points)).permute(0, 2, 3, 1)
    return (values[..., 1:] - values[..., :1]) / STEP, noise


def prediction_gain(precision: Tensor, slopes: Tensor, noise: Tensor) -> Tensor:
    """Half the log of the factor by which the determinant of the linearised predictions' covariance shrinks."""
    before = slopes @ slopes.mT
    floor = (noise + JITTER * before.diagonal(0, -2, -1) + 1e-300).diag_embed()
    after = slopes @ torch.linalg.solve_ex(precision, slopes.mT).result
    return half_log_det(before + floor) - half_log_det(after + floor)
