"""A batch of Gaussian mixtures, fitted to points by expectation-maximisation (Dempster, Laird and Rubin, 1977).

Points are ``[batch, size, count]`` in float64. The long axis is last, where arithmetic is fast.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .transforms import HALF_LOG_2PI

# Each value of a discrete column starts with this count, so that none has a probability of zero.
PSEUDO_COUNT = 1e-3


@dataclass(frozen=True)
class GaussianMixture:
    """With ``freedom``, each component is a Student's t with the same centre and scale.

    Points may also have discrete columns, each given as one-hot ``[batch, values, count]``. Within a
    component they are independent of each other and of the continuous columns.
    """

    log_weight: Tensor  # [batch, components], normalised
    mean: Tensor  # [batch, components, size, 1]
    root: Tensor  # [batch, components, size, size], the Cholesky factor of the covariance
    whiten: Tensor  # the inverse of the root
    masses: tuple[Tensor, ...] = ()  # [batch, components, values] for each discrete column
    freedom: int | None = None

    @staticmethod
    def of(weight: Tensor, mean: Tensor, root: Tensor, masses: Sequence[Tensor] = ()) -> "GaussianMixture":
        """From weights that need not sum to one."""
        whiten = torch.linalg.solve_triangular(root, torch.eye(root.shape[-1]).to(root), upper=False)
        return GaussianMixture((weight / weight.sum(1, keepdim=True)).log(), mean, root, whiten, tuple(masses))

    def __getitem__(self, rows: Tensor) -> "GaussianMixture":
        tensors = (x[rows] for x in (self.log_weight, self.mean, self.root, self.whiten))
        return GaussianMixture(*tensors, tuple(x[rows] for x in self.masses), self.freedom)  # type: ignore[call-arg,arg-type]

    def with_tails(self, freedom: int | None) -> "GaussianMixture":
        return replace(self, freedom=freedom)

    def terms(self, points: Tensor, one_hot: Sequence[Tensor] = ()) -> Tensor:
        """The log of each component's weight times its density, ``[batch, components, count]``."""
        batch, components, size, _ = self.mean.shape
        # Measuring from one of the means keeps the digits of a narrow set that lies far from zero.
        origin = self.mean[:, 0]
        offsets = (self.whiten @ (origin[:, None] - self.mean)).flatten(1, 2)
        white = torch.baddbmm(offsets, self.whiten.flatten(1, 2), points - origin)
        distance = white.view(batch, components, size, points.shape[2]).square_().sum(2)
        peak = self.log_weight - self.root.diagonal(0, 2, 3).log().sum(2)
        if (freedom := self.freedom) is None:
            terms = distance.mul_(-0.5).add_(peak[..., None] - size * HALF_LOG_2PI)
        else:
            power = (freedom + size) / 2
            peak += (
                math.lgamma(power)
                - math.lgamma(freedom / 2)
                + (freedom * math.log(freedom) - size * math.log(math.pi)) / 2
            )
            terms = distance.add_(freedom).log_().mul_(-power).add_(peak[..., None])
        for mass, column in zip(self.masses, one_hot, strict=True):
            terms += mass.log() @ column
        return terms

    def log_prob(self, points: Tensor, one_hot: Sequence[Tensor] = ()) -> Tensor:
        """``[batch, count]``."""
        terms = self.terms(points, one_hot)
        return terms.logsumexp(1) if terms.shape[1] > 1 else terms[:, 0]

    def sample(self, count: int, streams: int | None = None) -> tuple[Tensor, list[Tensor]]:
        """Points, and the index of each discrete column's value, ``[batch, count]``.

        With ``streams``, only that many rows get random numbers of their own, and the others repeat them in turn.
        """
        batch, components, size, _ = self.mean.shape
        streams = streams or batch
        noise, uniform = torch.randn(streams, size, count), torch.rand(streams, count)
        if self.freedom is not None:
            noise /= torch.randn(streams, self.freedom, count).square_().mean(1, keepdim=True).sqrt_()
        noise, uniform = noise.double().repeat(batch // streams, 1, 1), uniform.double().repeat(batch // streams, 1)
        chosen = torch.searchsorted(self.log_weight.exp().cumsum(1), uniform).clamp_(max=components - 1)
        if components == 1:
            points = torch.baddbmm(self.mean[:, 0], self.root[:, 0], noise)
        else:
            index = chosen[:, None].expand(-1, size, -1)
            points = self.mean[..., 0].mT.gather(2, index)
            for column in range(size):
                points.addcmul_(self.root[..., column].mT.gather(2, index), noise[:, column, None])
        rows = torch.arange(batch)[:, None]
        return points, [torch.multinomial(x[rows, chosen].flatten(0, 1), 1).view(batch, count) for x in self.masses]


def fit_mixture(
    points: Tensor,
    components: int,
    steps: int,
    *,
    weights: Tensor | None = None,
    one_hot: Sequence[Tensor] = (),
    ridge: float = 1e-10,
    tolerance: float | None = None,
    thinning: int = 1,
) -> GaussianMixture:
    """Start from the clusters around some random points, and take up to ``steps`` steps.

    Args:
        weights: Of the points, ``[count]``.
        ridge: Each component's scatter includes this many points with the covariance of them all.
        tolerance: Stop once a step adds less than this to the log-likelihood of every row.
        thinning: Only the last step uses all the points, and the others every so-many-th.
    """
    batch, _, count = points.shape
    weights = points.new_ones(count) if weights is None else weights
    whole = _maximize(points, one_hot, weights.expand(batch, 1, count))
    if components == 1:
        return whole
    covariance, before = whole.root @ whole.root.mT, points.new_tensor(-math.inf)
    few, few_hot, few_weights = (
        points[..., ::thinning].contiguous(),
        [x[..., ::thinning] for x in one_hot],
        weights[::thinning],
    )
    white = torch.cat([whole.whiten[:, 0] @ (few - whole.mean[:, 0]), *few_hot], 1).mT
    nearest = torch.cdist(white[:, torch.multinomial(few_weights, components)], white).argmin(1)
    mixture = _maximize(few, few_hot, F.one_hot(nearest, components).mT * few_weights, covariance, ridge)
    for _ in range(steps - 2):
        terms = mixture.terms(few, few_hot)
        if tolerance is not None:
            total = terms.logsumexp(1) @ few_weights
            if (total - before < tolerance).all():
                break
            before = total
        mixture = _maximize(few, few_hot, terms.softmax(1) * few_weights, covariance, ridge)
    return _maximize(points, one_hot, mixture.terms(points, one_hot).softmax(1) * weights, covariance, ridge)


def _maximize(
    points: Tensor, one_hot: Sequence[Tensor], shares: Tensor, whole: Tensor | None = None, ridge: float = 0.0
) -> GaussianMixture:
    """From each component's ``shares [batch, components, count]`` of the points, whose covariance is ``whole``."""
    size, origin = points.shape[1], points[..., :1]
    total = shares.sum(2)[..., None, None] + 1e-9
    mean = origin[:, None] + (shares @ (points - origin).mT)[..., None] / total
    offsets = points[:, None] - mean
    covariance = (offsets * shares[:, :, None]) @ offsets.mT / total
    if whole is not None:
        # A component with fewer points than dimensions would be flat, so it borrows the shape of them all.
        covariance += whole * (ridge / total.clamp(min=1) + 0.1 * (-total / max(size, 1)).exp())
    # This floor is the rounding error of the sums, and keeps identical points from giving a singular matrix.
    floor = 1e-10 * covariance.diagonal(0, 2, 3) + (1e-15 * mean[..., 0]).square() + 1e-200
    root = torch.linalg.cholesky_ex(covariance + floor.diag_embed()).L
    masses = [F.normalize(shares @ column.mT + PSEUDO_COUNT, p=1, dim=2) for column in one_hot]
    return GaussianMixture.of(total[..., 0, 0], mean, root, masses)
