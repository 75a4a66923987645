"""A posterior that adds each experiment's log-likelihood on a grid, for few parameters and few design variables.

The likelihood is a table over the parameters' cells and the designs' knots, so a policy needs no code of the
user's for it. Many sharp modes, which no small mixture can hold, cost no more here than a single one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.special import ndtr, ndtri

from ..errors import require
from ..numerics.transforms import HALF_LOG_2PI
from ..problem.choice import Choice
from .experts import Frame
from .features import Features
from .layers import Exact, constant, reserve
from .mixture import Density
from .settings import GridSpec

DRAWS = 96  # cells drawn from the posterior, over which the gain of each design is averaged


def lattice(sizes: tuple[int, ...]) -> Tensor:
    """Every index of an array of this shape, in order: ``[product, len(sizes)]``."""
    return torch.stack(torch.unravel_index(torch.arange(math.prod(sizes)), sizes), -1)


def _strides(sizes: tuple[int, ...]) -> Tensor:
    return torch.tensor([math.prod(sizes[i + 1 :]) for i in range(len(sizes))])


def _draw(weights: Tensor, levels: Tensor) -> Tensor:
    """The cells at which the distribution function passes ``levels [rows, count]``."""
    return torch.searchsorted(weights.cumsum(-1), levels.contiguous()).clamp_(max=weights.shape[-1] - 1)


class Grid(nn.Module):
    """Cells are of equal mass under a standard normal in the standardised space. Knots are even in the position.

    A yes/no result is tabulated by its probability, and any other by its mean and its standard deviation.
    """

    features: Features
    points: Tensor  # [cells, size], one in each cell
    log_prior: Tensor  # [cells]
    mean: Tensor  # [knots, observed, cells]
    scale: Tensor  # the same, or [1, observed, 1]
    scan: Tensor  # [cells, moments * scanned]: what the gain of each scanned design is a function of
    actions: Tensor  # [scanned, slots], from -1 to 1, or a choice's index
    cells: Tensor
    cell_strides: Tensor
    knots: Tensor
    knot_strides: Tensor
    continuous: Tensor  # [slots]: whether a design variable has a range, and is no choice
    corners: Tensor  # [corners, slots]: the steps from a knot to those that it is interpolated with

    def __init__(self, spec: GridSpec, features: Features, context: int) -> None:
        super().__init__()
        self.spec = spec
        object.__setattr__(self, "features", features)  # the belief owns them
        self.binary = [v.kind == "binary" for v in features.problem.observations for _ in range(v.size)]
        cells, knots, scanned = (math.prod(sizes) for sizes in (spec.cells, spec.knots, spec.scanned))
        table, self.moments = (knots, features.observed, cells), 1 + sum(2 - binary for binary in self.binary)
        for name, shape in {
            "points": (cells, len(spec.cells)),
            "log_prior": (cells,),
            "mean": table,
            "scale": table if spec.varying else (1, features.observed, 1),
            "scan": (cells, self.moments * scanned),
            "actions": (scanned, len(spec.knots)),
        }.items():
            reserve(math.prod(shape))
            self.register_buffer(name, torch.ones(shape))
        for name, sizes in (("cell", spec.cells), ("knot", spec.knots)):
            constant(self, f"{name}s", torch.tensor(sizes))
            constant(self, f"{name}_strides", _strides(sizes))
        continuous = [not isinstance(part.space, Choice) for part in features.space.parts for _ in part.names]
        require(len(continuous) == len(spec.knots), "its grid does not fit its design")
        constant(self, "continuous", torch.tensor(continuous))
        constant(self, "corners", lattice(tuple(1 + (own and spec.interpolated) for own in continuous)))
        self.trust = Exact(context, 1, gain=0.1)
        nn.init.constant_(self.trust.bias, 2.0)

    def fill(self, mean: Tensor, scale: Tensor, rows: Tensor) -> None:
        """Take the table, in the units of the features. ``rows`` are the knots to scan."""
        self.mean.copy_(mean)
        self.scale.copy_(scale if self.spec.varying else scale[:1, :, :1])
        moments, entropy = [], mean.new_zeros(())
        for binary, m, s in zip(self.binary, mean[rows].unbind(1), scale[rows].unbind(1), strict=True):
            moments += [m] if binary else [m, m.square() + s.square()]
            entropy = entropy + (_binary_entropy(m) if binary else s.log())
        self.scan.copy_(torch.cat([*moments, entropy]).T)

    @torch.no_grad()
    def evidence(self, features: Tensor) -> Tensor:
        """The log-likelihood of experiments, up to a constant: ``[..., features] -> [..., cells]``."""
        read = self._reader(features[..., : len(self.knots)] / self.features.reach)
        results, total = self.features.standardized(features), None
        lost = features[..., self.features.lost]
        for i, binary in enumerate(self.binary):
            mean, result = read(self.mean[:, i]), results[..., i, None]
            if binary:
                no = (result * self.features.scale[i] + self.features.centre[i] < 0.5).float()
                term = torch.addcmul(no, mean, 1 - 2 * no, out=mean).clamp_(min=1e-7).log_()
            elif self.spec.varying:
                scale = read(self.scale[:, i])
                term = mean.sub_(result).div_(scale).square_().mul_(-0.5).sub_(scale.log_())
            else:
                term = mean.sub_(result).square_().mul_(-0.5 / self.scale[0, i].square())
            term = term.mul_(1 - lost[..., i, None]) if lost.shape[-1] else term
            total = term if total is None else total.add_(term)
        return total  # type: ignore[return-value]

    def _reader(self, position: Tensor) -> Callable[[Tensor], Tensor]:
        """What reads a table ``[knots, cells]`` at designs whose ``position [..., slots]`` runs from -1 to 1."""
        index = ((position + 1) / 2 * (self.knots - 1)).clamp(min=0).minimum(self.knots - 1)
        if not self.spec.interpolated:
            return partial(F.embedding, (index.round().long() * self.knot_strides).sum(-1))
        below = index.floor().minimum(self.knots - 2).where(self.continuous, index.round())[..., None, :]
        share = (index[..., None, :] - below) * self.continuous
        weights = share.where(self.corners > 0, 1 - share).prod(-1).flatten(0, -2)
        rows = ((below.long() + self.corners) * self.knot_strides).sum(-1).flatten(0, -2)

        def interpolate(table: Tensor) -> Tensor:
            found = F.embedding_bag(rows, table, mode="sum", per_sample_weights=weights)
            return found.unflatten(0, position.shape[:-1])

        return interpolate

    def add(self, total: Tensor, features: Tensor) -> None:
        """Add the evidence of ``[batch, k, features]`` to ``total [batch, 1, cells]``, in pieces that fit the cache."""
        size = max(1, 2**19 // (features.shape[1] * total.shape[-1])) if total.is_cpu else len(total)
        for part, own in zip(total.split(size), features.split(size), strict=True):
            part += self.evidence(own).sum(1, keepdim=True)

    @torch.no_grad()
    def weights(self, evidence: Tensor) -> Tensor:
        log_weights = evidence + self.log_prior
        # Exponentials that underflow are slow, and a cell of zero weight would make the loss infinite.
        return log_weights.sub_(log_weights.amax(-1, keepdim=True)).clamp_(min=-30).softmax(-1)

    @torch.no_grad()
    def frame(self, weights: Tensor) -> Frame:
        """The normal with the mean and covariance of the weighted points, widened by the size of a cell."""
        z, size = self.points, self.points.shape[1]
        moments = weights @ torch.cat([z, (z[:, :, None] * z[:, None]).flatten(1)], 1)
        mean = moments[..., :size]
        covariance = moments[..., size:].unflatten(-1, (size, size)) - mean[..., None] * mean[..., None, :]
        floor = ((mean.square() / 2).exp() * 0.7 / self.cells).square().clamp(2e-6, 0.1)
        # Factored from the last variable up, the covariance gives the upper triangular spread of a frame.
        spread = torch.linalg.cholesky_ex((covariance + floor.diag_embed()).flip(-1, -2)).L.flip(-1, -2)
        unit = torch.eye(size, dtype=z.dtype, device=z.device)
        return Frame(mean, torch.linalg.solve_triangular(spread, unit, upper=True).mT, spread)

    @torch.no_grad()
    def gains(self, weights: Tensor) -> Tensor:
        """Of each scanned design, ``[..., scanned]``: exact for one yes/no result, else as if results were normal."""
        levels = (torch.arange(DRAWS, dtype=weights.dtype, device=weights.device) + 0.5) / DRAWS
        flat = weights.flatten(0, -2)
        drawn = _draw(flat, levels.expand(len(flat), -1))
        *moments, noise = F.embedding_bag(drawn, self.scan, mode="mean").chunk(self.moments, -1)
        gains = -noise
        for binary in self.binary:
            mean = moments.pop(0)
            gains += _binary_entropy(mean) if binary else (moments.pop(0) - mean.square()).clamp(min=1e-12).log() / 2
        return gains.unflatten(0, weights.shape[:-1])


def _binary_entropy(p: Tensor) -> Tensor:
    p = p.clamp(1e-7, 1 - 1e-7)
    return -p * p.log() - (1 - p) * (1 - p).log()


@dataclass
class Gridded:
    """The cells' weights, mixed with a smooth density that takes over once cells are too coarse."""

    grid: Grid
    weights: Tensor  # [rows, cells]
    smooth: Density
    trust: Tensor  # [rows, 1]: the logit of the cells' share

    def log_prob(self, z: Tensor) -> Tensor:
        cells = self.grid.cells
        cell = ((ndtr(z.nan_to_num()) * cells).long().minimum(cells - 1) * self.grid.cell_strides).sum(-1)
        own = (self.weights.gather(-1, cell) * self.weights.shape[-1]).log() - (z.square() / 2 + HALF_LOG_2PI).sum(-1)
        return (own + F.logsigmoid(self.trust)).logaddexp(self.smooth.log_prob(z) + F.logsigmoid(-self.trust))

    def sample(self, count: int, even: bool = False) -> Tensor:
        grid, smooth = self.grid, self.smooth.sample(count, even)
        levels = torch.rand_like(smooth[..., 0])
        levels = (levels + torch.randperm(count, device=levels.device)) / count if even else levels
        index = _draw(self.weights, levels)[..., None] // grid.cell_strides % grid.cells
        own = ndtri(((index + torch.rand_like(smooth)) / grid.cells).clamp(1e-7, 1 - 1e-7))
        return own.where(torch.rand_like(smooth[..., :1]) < self.trust.sigmoid()[..., None], smooth)

    def peak(self) -> tuple[Tensor, Tensor]:
        return self.smooth.peak()

    def negative_entropy(self) -> None:
        return None
