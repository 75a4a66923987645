"""A normal proposal for many unknowns, by posterior linearisation (García-Fernández and others, 2015).

A covariance that is fitted to the particles has as many errors as entries, and with 50 unknowns nine proposals in ten
then fail. A regression of each result's mean on the particles has far fewer coefficients. With a normal in place of the
prior it gives a normal posterior in closed form, which is exact for a linear model.
"""

import torch
from torch import Tensor

from ..numerics.mixture import GaussianMixture
from ..seeding import torch_seeded
from .coordinates import Coordinates
from .path import TemperingPath

FEWEST_UNKNOWNS = 12  # with fewer, a fit to the particles does as well and costs no simulations
POINTS_PER_UNKNOWN = 4  # in the regression
MOST_READINGS = 4096


def can_linearise(coordinates: Coordinates, path: TemperingPath, count: int) -> bool:
    """For ``count`` points, on a path that only raises the likelihood to a power."""
    plain = path.level is None and path.start_from is None and not coordinates.likelihood.ordered
    sized = FEWEST_UNKNOWNS <= coordinates.size <= count // 2 and path.history.observations[0].numel() <= MOST_READINGS
    return plain and sized and bool(coordinates.smooth.all())


def linearised_posterior(coordinates: Coordinates, path: TemperingPath, points: Tensor) -> GaussianMixture:
    """One normal for each row of the path, from a regression on its ``points [batch, size, count]``."""
    points = points[..., :: max(1, points.shape[2] // (POINTS_PER_UNKNOWN * coordinates.size))]
    rows = [_one_row(coordinates, path[torch.tensor([row])], own) for row, own in enumerate(points)]
    mean, root = (torch.stack(own)[:, None] for own in zip(*rows, strict=True))
    return GaussianMixture.of(mean.new_ones(len(points), 1), mean, root)


def _one_row(coordinates: Coordinates, path: TemperingPath, points: Tensor) -> tuple[Tensor, Tensor]:
    """The mean ``[size, 1]`` and the Cholesky factor of the covariance."""
    history, (prior_mean, prior_root) = path.history, coordinates.prior_moments
    found = coordinates.likelihood.distribution(coordinates.draws(points[None]), history.designs, history.before(0))
    with torch_seeded("linearised"):  # a row's draws must not depend on the rows before it
        moments = torch.broadcast_tensors(*found.moments(found.draw(strict=False)))
    means, variances = (x.double().flatten(0, 1) for x in moments)

    # In these coordinates the prior has mean 0 and unit covariance.
    white, unit = torch.linalg.solve_triangular(prior_root, points - prior_mean, upper=False), torch.eye(len(points))
    centre, level = white.mean(1, keepdim=True), means.mean(1, keepdim=True)
    white, means = white - centre, means - level
    slopes = torch.linalg.solve_ex(white @ white.T + 1e-12 * unit, white @ means.T).result.T  # [readings, size]
    noise = (variances + (means - slopes @ white).square()).mean(1, keepdim=True)  # what the line misses counts too

    results = history.observations[0]
    powers = torch.ones_like(results).index_fill_(0, torch.arange(path.split, len(results)), float(path.power))
    scale = (powers.view(-1, 1) / noise).sqrt()
    table = scale * torch.cat([slopes, results.reshape(-1, 1) - level + slopes @ centre], 1)
    slopes, targets = table.where(table.isfinite().all(1, keepdim=True), 0.0).split(len(points), 1)  # lost readings
    covariance = torch.linalg.inv_ex(unit + slopes.T @ slopes).inverse
    root = torch.linalg.cholesky_ex(covariance).L
    return prior_mean + prior_root @ (covariance @ (slopes.T @ targets)), prior_root @ root
