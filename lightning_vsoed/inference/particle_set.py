"""One model's weighted particles, for a batch of histories."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..seeding import seeded
from .coordinates import Coordinates

# The verdicts on a result: as expected; not so; it favours a mode that the particles cannot find; it lies too far
# away for them to follow; impossible.
FINE, SURPRISING, MISSED, UNREACHED, UNEXPLAINED = range(5)


@dataclass
class ParticleSet:
    points: Tensor  # [batch, size, count], in the model's Coordinates
    log_weights: Tensor  # [batch, count], normalised
    log_likelihood: Tensor  # [batch, count], of the history
    log_evidence: Tensor  # [batch]; -inf once a result could not be explained
    verdicts: Tensor  # [batch, stage]
    steps: Tensor  # [batch], the times that it has been resampled
    stalled: Tensor  # [batch], whether the moves have ever fallen well short
    undefined: Tensor  # [batch], the weight that has been dropped because its likelihood was NaN

    @staticmethod
    def of(points: Tensor) -> "ParticleSet":
        """Equally weighted, and before any result."""
        rows, _, count = points.shape
        zeros, verdicts = points.new_zeros(rows, count), torch.zeros(rows, 0, dtype=torch.int8)
        evidence, undefined = points.new_zeros(2, rows)
        steps, stalled = torch.zeros(rows, dtype=torch.long), torch.zeros(rows, dtype=torch.bool)
        return ParticleSet(points, zeros - math.log(count), zeros, evidence, verdicts, steps, stalled, undefined)

    @staticmethod
    def from_prior(coordinates: Coordinates, rows: int, count: int, key: tuple[int | str, ...]) -> "ParticleSet":
        with seeded(*key, "prior"):
            return ParticleSet.of(coordinates.from_prior(count).repeat(rows, 1, 1))

    @staticmethod
    def join(parts: Sequence["ParticleSet"]) -> "ParticleSet":
        return ParticleSet(*(torch.cat(own) for own in zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, rows: slice | Tensor) -> "ParticleSet":
        return ParticleSet(*(x[rows] for x in vars(self).values()))

    def __setitem__(self, rows: slice | Tensor, other: "ParticleSet") -> None:
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            own[rows] = new

    def copy(self) -> "ParticleSet":
        return ParticleSet(*(x.clone() for x in vars(self).values()))

    def ancestors(self, count: int, offset: float | None = None) -> Tensor:
        """Indices by systematic resampling, ``[batch, count]``. Copies stay side by side, as the moves need."""
        edges = self.log_weights.exp().cumsum(1)
        marks = (torch.arange(count).double() + (torch.rand(()) if offset is None else offset)) / count * edges[:, -1:]
        return torch.searchsorted(edges, marks, right=True).clamp_(max=edges.shape[1] - 1)

    def picked(self, index: Tensor) -> "ParticleSet":
        """Those particles, equally weighted."""
        return replace(
            self,
            points=self.points.gather(2, index[:, None].expand(-1, self.points.shape[1], -1)),
            log_weights=self.points.new_full(index.shape, -math.log(index.shape[1])),
            log_likelihood=self.log_likelihood.gather(1, index),
            log_evidence=self.log_evidence.clone(),
        )

    def shuffled(self) -> "ParticleSet":
        """The moves take each half of a set for a sample of the whole, so it must not be sorted by its origin."""
        index = torch.randperm(self.points.shape[2])
        return replace(self.picked(index.expand(len(self.points), -1)), log_weights=self.log_weights[:, index])

    def resampled(self, count: int) -> "ParticleSet":
        """In a random order."""
        return self.picked(self.ancestors(count)[:, torch.randperm(count)])


def effective_share(log_weights: Tensor) -> Tensor:
    """The effective sample size as a share of the particles, ``[batch]``."""
    weights = (log_weights - log_weights.amax(1, keepdim=True)).clamp_(min=-40).exp_()  # exp is slow on what underflows
    return weights.sum(1).square() / weights.square().sum(1) / weights.shape[1]
