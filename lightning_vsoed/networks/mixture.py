"""Gaussian mixture posteriors. Components lie on the last axis, where they vectorise best."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.special import log_ndtr, ndtri

from ..numerics.transforms import HALF_LOG_2PI
from .layers import Exact, constant, log_softmax, mlp, trunk
from .settings import PosteriorSettings, Ranges
from .standardize import Support


class Density(Protocol):
    """One normalised density for each of some rows of context."""

    def log_prob(self, z: Tensor) -> Tensor:
        """``[rows, points, size] -> [rows, points]``."""

    def sample(self, count: int, even: bool = False) -> Tensor:
        """``[rows, count, size]``. With ``even``, the draws may depend on each other to cover the density better."""

    def peak(self) -> tuple[Tensor, Tensor]:
        """The place and the log scale of the main mode, ``[rows, size]`` each."""

    def negative_entropy(self) -> Tensor | None:
        """An estimate of the negative entropy up to a constant, ``[rows]``, if there is a cheap one."""


def normals(shape: Sequence[int], even: bool, device: torch.device) -> Tensor:
    """``[rows, count, size]``. With ``even``, each row's draws have the exact mean and, if they can, covariance."""
    rows, count, size = shape
    if not even or not 0 < size < count:
        return torch.randn(rows, count, size, dtype=torch.float32, device=device)
    drawn = torch.randn(min(rows, 61), count, size, dtype=torch.float32, device=device)  # a few sets serve all rows
    drawn = drawn - drawn.mean(1, keepdim=True)
    root = torch.linalg.cholesky_ex(drawn.mT @ drawn / count).L
    drawn = torch.linalg.solve_triangular(root, drawn.mT, upper=False).mT
    return drawn[torch.arange(rows, device=device) % len(drawn)]


def _pick(components: Tensor, *tensors: Tensor) -> list[Tensor]:
    """``[rows, ., components] -> [rows, count, .]``."""
    return [x.gather(-1, components[:, None].expand(-1, x.shape[1], -1)).transpose(1, 2) for x in tensors]


@dataclass
class Mixture:
    """Each component makes ``w + sum_j shear[j] * (w shifted by j + 1)`` a standard normal, where
    ``w = (z - mean) / scale``. That map is unit triangular, so it leaves the normaliser alone."""

    log_weight: Tensor  # [rows, components]
    mean: Tensor  # [rows, size, components]
    log_scale: Tensor  # [rows, size, components]
    shear: list[Tensor]  # [rows, size - j - 1, components]

    def log_terms(self, z: Tensor) -> Tensor:
        w = (z[..., None] - self.mean[:, None]) * (-self.log_scale).exp()[:, None]
        u = w
        for lag, shear in enumerate(self.shear, 1):
            u = u + F.pad(shear[:, None] * w[:, :, :-lag], (0, 0, lag, 0))
        base = self.log_weight - self.log_scale.sum(1) - z.shape[-1] * HALF_LOG_2PI
        return base[:, None] - 0.5 * u.square().sum(2)

    def log_prob(self, z: Tensor) -> Tensor:
        return self.log_terms(z).logsumexp(-1)

    def components(self, count: int, even: bool) -> Tensor:
        """Drawn by their weights, ``[rows, count]``."""
        weight = self.log_weight.exp()
        if not even:
            return torch.multinomial(weight, count, replacement=True)
        levels = (torch.randperm(count, device=weight.device) + torch.rand_like(weight[:, :1])) / count
        return torch.searchsorted(weight.cumsum(-1)[:, :-1].contiguous(), levels)

    def sample(self, count: int, even: bool = False) -> Tensor:
        return self.sample_from(self.components(count, even), even)

    def sample_from(self, components: Tensor, even: bool) -> Tensor:
        mean, log_scale, *shears = _pick(components, self.mean, self.log_scale, *self.shear)
        w = normals(mean.shape, even, mean.device)
        for i in range(1, w.shape[-1]):
            for lag, shear in enumerate(shears[:i], 1):
                w[..., i] -= shear[..., i - lag] * w[..., i - lag]
        return mean + log_scale.exp() * w

    def peak(self) -> tuple[Tensor, Tensor]:
        best = self.log_weight.argmax(-1)[:, None, None].expand(-1, self.mean.shape[1], 1)
        return self.mean.gather(-1, best)[..., 0], self.log_scale.gather(-1, best)[..., 0]

    def negative_entropy(self) -> Tensor:
        # Components overlap, so only half the entropy of the weights counts.
        return (self.log_weight.exp() * (0.5 * self.log_weight - self.log_scale.sum(1))).sum(-1)


@dataclass
class TruncatedMixture(Mixture):
    """Independent normals, cut to ``low`` and ``high`` where those are finite."""

    low: Tensor  # [size, 1]
    high: Tensor

    def _ends(self, mean: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Standardised ends, mirrored into the lower tail where the normal CDF is precise."""
        far = torch.full_like(mean, 1e3)
        a = torch.where(low.isfinite(), (low.nan_to_num(neginf=0) - mean) / scale, -far)
        b = torch.where(high.isfinite(), (high.nan_to_num(posinf=0) - mean) / scale, far)
        mirrored = a > 0
        return torch.where(mirrored, -b, a), torch.where(mirrored, -a, b), mirrored

    def log_prob(self, z: Tensor) -> Tensor:
        # In float64: a mean far outside the support makes two huge terms cancel.
        mean, log_scale = self.mean.double(), self.log_scale.double()
        a, b, _ = self._ends(mean, log_scale.exp(), self.low, self.high)
        log_mass = log_ndtr(b) + torch.log(-torch.expm1((log_ndtr(a) - log_ndtr(b)).clamp(max=-1e-30)))
        terms = Mixture(self.log_weight - log_mass.sum(1), mean, log_scale, [])
        return terms.log_prob(z.double()).float()

    def sample_from(self, components: Tensor, even: bool) -> Tensor:
        mean, log_scale = (x.double() for x in _pick(components, self.mean, self.log_scale))
        a, b, mirrored = self._ends(mean, log_scale.exp(), self.low[:, 0], self.high[:, 0])
        u = torch.rand_like(mean).clamp(min=1e-300)
        low, high = log_ndtr(a).exp(), log_ndtr(b).exp()
        # Beyond the CDF's range, the tail is an exponential with rate |b|.
        w = torch.where(b > -30, ndtri(low + u * (high - low)), b - u.log() / b).clamp(a, b)
        return mean + log_scale.exp() * torch.where(mirrored, -w, w)


class MixtureHead(nn.Module):
    """A mixture in the standardised space. Its means have a direct path from the anchors."""

    def __init__(self, context: int, anchors: int, size: int, settings: PosteriorSettings) -> None:
        super().__init__()
        self.components = settings.components
        self.rows = [1, size, size, *(size - lag for lag in range(1, min(settings.correlations + 1, size)))]
        hidden = settings.features + settings.hidden
        self.out = mlp(context, hidden, sum(self.rows) * self.components, settings.activation, gain=0.3)
        self.skip = Exact(anchors, size * self.components, gain=0.4, bias=False) if anchors and size else None

    def forward(self, hidden: Tensor, anchors: Tensor) -> Mixture:
        weight, mean, scale, *shear = self.out(hidden).unflatten(-1, (-1, self.components)).split(self.rows, 1)
        if self.skip is not None:
            mean = mean + self.skip(anchors).view_as(mean)
        return Mixture(log_softmax(weight[:, 0]), mean, (2 * scale - 0.3).clamp(-10, 2), shear)


class BoundedMixtureHead(nn.Module):
    """The paper's GMM net: shared features, then a network each for weights, means and scales."""

    ranges: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, context: int, support: Support, settings: PosteriorSettings) -> None:
        super().__init__()
        self.shape = (support.size, settings.components)
        self.truncated = bool(support.low.isfinite().any() or support.high.isfinite().any())
        self.features = trunk(context, settings.features, settings.activation)
        shared = (context, *settings.features)[-1]
        self.weight = mlp(shared, settings.hidden, settings.components, settings.activation)
        self.mean = mlp(shared, settings.hidden, math.prod(self.shape), settings.activation)
        self.scale = mlp(shared, settings.hidden, math.prod(self.shape), settings.activation)
        self.register_buffer("ranges", torch.ones(4, support.size, 1))  # means from, to; scales from, to
        constant(self, "low", support.low[:, None].clone())
        constant(self, "high", support.high[:, None].clone())

    def fit(self, support: Support, values: Tensor, target: str, settings: PosteriorSettings) -> None:
        """Set the output ranges: as given, or else from samples of the prior."""
        z, _ = support(values)
        centre, spread = z.mean(0), z.std(0)
        self.ranges[..., 0] = torch.stack([centre - 6 * spread, centre + 6 * spread, 1e-5 * spread, 2 * spread])
        names = [v.name for v, size in zip(support.variables, support.sizes, strict=True) for _ in range(size)]
        given: Ranges | None
        for row, given in ((0, settings.mean_range), (2, settings.scale_range)):
            for column, name in enumerate(names):
                if given and (ends := given.get(name) or given.get(target)):
                    self.ranges[row : row + 2, column, 0] = torch.tensor(ends)

    def forward(self, hidden: Tensor, anchors: Tensor) -> Mixture:
        shared = self.features(hidden)
        mean = self.ranges[0].lerp(self.ranges[1], self.mean(shared).unflatten(-1, self.shape).sigmoid())
        scale = self.ranges[2].lerp(self.ranges[3], self.scale(shared).unflatten(-1, self.shape).sigmoid())
        parts = self.weight(shared).log_softmax(-1), mean, scale.log()
        return TruncatedMixture(*parts, [], self.low, self.high) if self.truncated else Mixture(*parts, [])
