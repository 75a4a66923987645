"""One model's weighted particles, and how they take in results: by tempering, resampling and moves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..problem.trajectories import History
from ..seeding import seeded, torch_seeded
from .coordinates import Coordinates
from .moves import Chains, Guide, Key
from .observations import IMPOSSIBLE
from .tempering import Path

RESAMPLE, TEMPER = 0.5, 0.3  # effective shares of the particles: resample below one, and never fall below the other
STEPS = 100  # of tempering for one result: each goes about one standard deviation further
FINE, SURPRISING, UNREACHED, UNEXPLAINED = range(4)  # as expected; not so; too far to follow; impossible


@dataclass
class ParticleSet:
    """One model's weighted particles."""

    points: Tensor  # [batch, size, count], in the model's Coordinates
    log_weights: Tensor  # [batch, count], normalised
    fit: Tensor  # [batch, count], the log-likelihood of the history
    log_evidence: Tensor  # [batch]; -inf once a result could not be explained
    verdicts: Tensor  # [batch, stage]
    steps: Tensor  # [batch], of resampling so far

    def __getitem__(self, rows: slice | Tensor) -> "ParticleSet":
        return ParticleSet(*(x[rows] for x in vars(self).values()))

    def __setitem__(self, rows: slice | Tensor, other: "ParticleSet") -> None:
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            own[rows] = new

    def copy(self) -> "ParticleSet":
        return ParticleSet(*(x.clone() for x in vars(self).values()))

    def pick(self, count: int) -> Tensor:
        """Indices by systematic resampling, ``[batch, count]``. Copies stay side by side, as the moves need."""
        edges = self.log_weights.exp().cumsum(1)
        marks = (torch.arange(count).double() + torch.rand(())) / count * edges[:, -1:]
        return torch.searchsorted(edges, marks, right=True).clamp_(max=edges.shape[1] - 1)

    def picked(self, index: Tensor) -> "ParticleSet":
        """Those particles, equally weighted."""
        points = self.points.gather(2, index[:, None].expand(-1, self.points.shape[1], -1))
        even = points.new_full(index.shape, -math.log(index.shape[1]))
        return ParticleSet(
            points, even, self.fit.gather(1, index), self.log_evidence.clone(), self.verdicts, self.steps
        )

    def resampled(self, count: int) -> "ParticleSet":
        """In a random order."""
        return self.picked(self.pick(count)[:, torch.randperm(count)])


def prior_cloud(coordinates: Coordinates, rows: int, count: int, key: Key) -> ParticleSet:
    with seeded(*key, "prior"):
        points = coordinates.from_prior(count).repeat(rows, 1, 1)
    zeros = points.new_zeros(rows, count)
    verdicts, steps = torch.zeros(rows, 0, dtype=torch.int8), torch.zeros(rows, dtype=torch.long)
    return ParticleSet(points, zeros - math.log(count), zeros, points.new_zeros(rows), verdicts, steps)


def joined(parts: Sequence[ParticleSet]) -> ParticleSet:
    return ParticleSet(*(torch.cat(own) for own in zip(*(vars(part).values() for part in parts), strict=True)))


def anneal(
    coordinates: Coordinates, before: ParticleSet, history: History, split: int, key: Key, guide: Guide | None = None
) -> tuple[ParticleSet, Tensor, Tensor]:
    """Raise the likelihood of the experiments from ``split`` on to the power 1, in steps that the weights bear.

    Also gives their log-likelihood, and which rows got there. One that takes too many steps stops on the way.
    """
    cloud, rows = before.copy(), torch.arange(len(history))
    path, fits = Path.start(coordinates.likelihood, history, split, coordinates.draws(cloud.points), cloud.fit)
    rough = torch.zeros(len(history), dtype=torch.bool)
    allowed = 3 * STEPS + 20 * coordinates.size + 10 * history.stage  # for a whole history
    for step in range(STEPS + 5 * coordinates.size):
        power, terms = _bearable(path[rows], fits[:, rows], cloud.log_weights[rows])
        top = terms.amax(1, keepdim=True)
        log_weights = cloud.log_weights[rows] + (terms - top)
        total = log_weights.logsumexp(1, keepdim=True)
        cloud.log_weights[rows], path.power[rows] = log_weights - total, power
        cloud.log_evidence[rows] += (total + top)[:, 0]
        if len(thin := rows[(_effective(log_weights) < RESAMPLE) | (power[:, 0] < 1) | (step > 0)]):
            with torch_seeded(*key, step):
                index = (picked := cloud[thin]).pick(fits.shape[2])
            picked, own = picked.picked(index), fits[:, thin].gather(2, index.expand(len(fits), -1, -1))
            rough[thin] = Chains(coordinates, path[thin], picked.points, own).mix((*key, step), guide, rough[thin])
            cloud[thin], fits[:, thin] = replace(picked, steps=picked.steps + 1), own
        if not len(rows := rows[(power[:, 0] < 1) & (cloud.steps[rows] < allowed)]):
            break
    cloud.fit = fits[0] + fits[1]
    cloud.log_evidence += (cloud.log_weights.exp() * (fits[1] - path.tempered(fits))).sum(
        1
    )  # at least, for any way left
    cloud.log_evidence[cloud.fit.amax(1) <= IMPOSSIBLE] = -math.inf
    return cloud, fits[1], path.power[:, 0] == 1


def _effective(log_weights: Tensor) -> Tensor:
    """The effective share of the particles, ``[batch]``."""
    weights = (log_weights - log_weights.amax(1, keepdim=True)).clamp_(min=-40).exp_()
    return weights.sum(1).square() / weights.square().sum(1) / weights.shape[1]


def _bearable(path: Path, fits: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The highest power that leaves enough particles, and what it adds to their log weights."""

    def rise(own: Path, fits: Tensor, power: Tensor) -> Tensor:
        return own.tempered(fits, power) - own.tempered(fits)

    def enough(own: Path, log_weights: Tensor, terms: Tensor, fits: Tensor) -> Tensor:
        log_weights = log_weights + (terms - terms.amax(1, keepdim=True))
        if own.level is None or own.level.isnan().all():
            return _effective(log_weights) >= TEMPER
        # Those with the least noise could all die unseen, while the others keep the count up.
        sharp = fits[2] >= fits[2].mean(1, keepdim=True) - 1e-6
        kept = _effective(log_weights.where(sharp, -math.inf)) / sharp.double().mean(1)
        return (_effective(log_weights) >= TEMPER) & ((kept >= TEMPER / 4) | own.level[:, 0].isnan())

    power = torch.ones_like(path.power)
    terms = rise(path, fits, power)
    if len(rows := (~enough(path, log_weights, terms, fits)).nonzero()[:, 0]):
        path, fits, log_weights, share = path[rows], fits[:, rows], log_weights[rows], 2.0**-80 * power[rows]
        for halvings in (40, 20, 10, 5, 2.5, 1.25, 0.625, 0.3125):
            trial = share * 2**halvings
            borne = enough(path, log_weights, rise(path, fits, path.power + (1 - path.power) * trial), fits)
            share = trial.where(borne[:, None], share)
        power[rows] = path.power + (1 - path.power) * share
        terms[rows] = rise(path, fits, power[rows])
    return power, terms
