"""Importance samples that are never resampled, and so remember the modes that the particles may have lost.

Resampling drops a mode once its weight falls below one particle's. If later results favour it, no particle is
there to say so. The reserve holds draws of the defensive prior, and some particles of earlier posteriors. Each
keeps its importance weight, which costs one evaluation of each new result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem.trajectories import History
from ..seeding import seeded
from .defensive import DefensivePrior
from .moves import Key
from .particle_set import ParticleSet

BLOCKS = 8  # of earlier particles. They are taken before the results 2, 3, 4, 6, 8, 12, 16, 24, ... in rotation.
NOTABLE_SHARE = 0.05  # of the evidence, that one point of the reserve must hold to be looked at
NEIGHBOURS = 16  # a point is far from the particles at twice the distance within which the nearest has so many


@dataclass
class Reserve:
    """Its first half is from the defensive prior, and the second holds the blocks."""

    points: Tensor  # [batch, size, count]
    log_weights: Tensor  # [batch, count]. Those of the first half, and those of each block, sum to about the evidence.

    @staticmethod
    def start(prior: DefensivePrior, rows: int, count: int, key: Key) -> "Reserve":
        half = BLOCKS * max(1, count // (2 * BLOCKS))
        with seeded(*key, "reserve"):
            points, possible = prior.sample(half)
        log_weights = (-prior.log_ratio(points, prior.coordinates.draws(points)) - math.log(half)).where(
            possible, -math.inf
        )
        log_weights = torch.cat([log_weights, torch.full_like(log_weights, -math.inf)], 1)
        return Reserve(points.repeat(rows, 1, 2), log_weights.repeat(rows, 1))

    @staticmethod
    def join(parts: Sequence["Reserve"]) -> "Reserve":
        return Reserve(torch.cat([x.points for x in parts]), torch.cat([x.log_weights for x in parts]))

    def __getitem__(self, rows: slice | Tensor) -> "Reserve":
        return Reserve(self.points[rows], self.log_weights[rows])

    def __setitem__(self, rows: Tensor, other: "Reserve") -> None:
        self.points[rows], self.log_weights[rows] = other.points, other.log_weights

    def copy(self) -> "Reserve":
        return Reserve(self.points.clone(), self.log_weights.clone())

    def update(self, prior: DefensivePrior, before: ParticleSet, history: History, number: int) -> None:
        """Take in the last result, the ``number``-th. ``before`` are the particles without it."""
        power = number.bit_length() - 1
        if power and number in (2**power, 3 * 2 ** (power - 1)):
            size = self.points.shape[2] // (2 * BLOCKS)
            first = size * (BLOCKS + (2 * power + (number > 2**power)) % BLOCKS)
            self.points[..., first : first + size] = before.picked(before.ancestors(size, 0.5)).points
            self.log_weights[:, first : first + size] = before.log_evidence[:, None] - math.log(size)
        draws, last = prior.coordinates.draws(self.points), history.stage - 1
        added = prior.coordinates.likelihood.split_log_prob(draws, history, last, last)[1]
        self.log_weights += added.nan_to_num_(-math.inf, -math.inf, -math.inf)

    def missed(self, particles: ParticleSet) -> Tensor:
        """The log weight of its heaviest point, if that is notable and no particle is near it; or else -inf."""
        top, index = self.log_weights.max(1)
        share = top - particles.log_evidence
        found = torch.full_like(share, -math.inf)
        if len(rows := (share > math.log(NOTABLE_SHARE)).nonzero()[:, 0]) and self.points.shape[1]:
            points = particles.points[rows]
            scale = (points.amax(2, keepdim=True) - points.amin(2, keepdim=True)).clamp_(min=1e-100)
            gap, nearest = ((points - self.points[rows, :, index[rows], None]) / scale).square_().sum(1).min(1)
            around = ((points - points[torch.arange(len(rows)), :, nearest, None]) / scale).square_().sum(1)
            spacing = around.masked_fill_(around == 0, math.inf).topk(NEIGHBOURS, largest=False).values
            found[rows] = top[rows].where(gap > 4 * spacing.nan_to_num(posinf=0.0).amax(1), -math.inf)
        return found

    def discount(self, log_evidence: Tensor) -> None:
        """After a search for what it showed. Its points must gain three nats before they are looked at again."""
        self.log_weights.clamp_(max=log_evidence[:, None] + math.log(NOTABLE_SHARE) - 3)
