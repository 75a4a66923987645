"""A product of Gaussian experts, one for each experiment.

Each experiment is read as a few noisy linear measurements of the standardised parameters. Their sums give
a normal posterior in closed form, however sharp, and a head then only has to correct its shape.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .layers import Exact
from .mixture import Density

MOST_MEASUREMENTS = 4  # of one experiment


class Frame(NamedTuple):
    """A normal with the precision ``root @ root.T``."""

    mean: Tensor  # [..., size]
    root: Tensor  # [..., size, size], lower triangular
    spread: Tensor  # the inverse of root.T: it maps a standard normal to this one

    def summary(self) -> Tensor:
        """Means, log scales and correlations, ``[..., size * (size + 3) / 2]``."""
        scale = self.spread.norm(dim=-1, keepdim=True)
        above = torch.triu_indices(self.root.shape[-1], self.root.shape[-1], 1, device=scale.device)
        correlations = (self.spread / scale) @ (self.spread / scale).mT
        return torch.cat([self.mean, scale[..., 0].log(), 2 * correlations[..., above[0], above[1]]], -1)


class Experts(nn.Module):
    """For one quantity of ``size`` numbers."""

    def __init__(self, inputs: int, observed: int, size: int) -> None:
        super().__init__()
        self.size = size
        self.measure = Exact(inputs, min(size, observed, MOST_MEASUREMENTS) * (size + 1))

    def forward(self, embedded: Tensor) -> Tensor:
        """What each experiment adds to the precision, and to the precision times the mean."""
        rows = self.measure(embedded).unflatten(-1, (-1, self.size + 1))  # a direction, then the value along it
        return (rows[..., :-1, None] * rows[..., None, :]).sum(-3).flatten(-2)


def frame_of(sums: Tensor) -> Frame:
    """The standard normal prior with the evidence ``[..., size * (size + 1)]``."""
    size = math.isqrt(sums.shape[-1])
    sums, unit = sums.unflatten(-1, (size, -1)), torch.eye(size, dtype=sums.dtype, device=sums.device)
    # The slight excess on the diagonal keeps the matrix positive through rounding.
    root = torch.linalg.cholesky_ex(sums[..., :-1] * (1 + 1e-5 * unit) + unit).L
    spread = torch.linalg.solve_triangular(root, unit, upper=False).mT
    pulled = (spread * sums[..., -1:]).sum(-2, keepdim=True)
    return Frame((spread * pulled).sum(-1), root, spread)


@dataclass
class Framed:
    """A density in the space that a frame whitens."""

    inner: Density
    frame: Frame  # its leading axis is the rows

    def _log_det(self) -> Tensor:
        return self.frame.root.diagonal(0, -2, -1).log().sum(-1)

    def _placed(self, u: Tensor) -> Tensor:
        return self.frame.mean[:, None] + (self.frame.spread[:, None] * u[:, :, None]).sum(-1)

    def log_prob(self, z: Tensor) -> Tensor:
        u = ((z - self.frame.mean[:, None])[..., None] * self.frame.root[:, None]).sum(-2)
        return self.inner.log_prob(u) + self._log_det()[:, None]

    def sample(self, count: int, even: bool = False) -> Tensor:
        return self._placed(self.inner.sample(count, even))

    def peak(self) -> tuple[Tensor, Tensor]:
        place, log_scale = self.inner.peak()
        return self._placed(place[:, None])[:, 0], log_scale + self.frame.spread.norm(dim=-1).log()

    def negative_entropy(self) -> Tensor | None:
        inner = self.inner.negative_entropy()
        return None if inner is None else inner + self._log_det()
