"""Adaptive importance sampling of one posterior, from mixtures that are fitted to particles (Cappé and others, 2008).

Its draws are independent, so the Monte Carlo errors of the posterior and of the evidence follow from their weights.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.mixture import GaussianMixture
from ..numerics.transforms import from_line, to_line
from ..problem.trajectories import History
from .defensive import DefensivePrior
from .moves import components_for, fit_proposal
from .particle_set import ParticleSet, effective_share
from .small_modes import neglected_points

DEFENSIVE_SHARE = 0.125  # of the draws come from the defensive prior, which bounds the weights
COMPONENTS = 12  # the most in one mixture
SEARCHED = 8  # times the draws of a round are made in the search for small modes
ROUNDS, GOOD_SHARE = 4, 0.25  # of adaptation, which ends once this share of the draws is effective


class ImportanceSample(NamedTuple):
    particles: ParticleSet
    effective: float
    undefined: Tensor  # [draws, width]: those from the mixtures at which the likelihood is NaN


def importance_sample(
    prior: DefensivePrior, history: History, runs: Sequence[ParticleSet], count: int
) -> ImportanceSample:
    """The best of some rounds. ``runs`` are particle sets for the one history, which may hold different modes."""
    proposal = _Proposal(prior)
    runs = [run.resampled(run.points.shape[2]) for run in runs]
    for run in runs:
        proposal.add(run.points)
    evidence = max(float(run.log_evidence) for run in runs)
    others = neglected_points(prior, history, lambda *x: proposal.log_weights(*x) - evidence, SEARCHED * count)
    if others is not None:
        proposal.add(others)
    best = None
    for _ in range(ROUNDS):
        found = proposal.sample(history, count)
        effective, hardest = _judged(proposal, found, runs)
        if best is None or effective > best.effective:
            best = found._replace(effective=effective)
        if effective >= GOOD_SHARE * count:
            break
        proposal.add(hardest)
    assert best is not None
    return best


def _judged(proposal: "_Proposal", found: ImportanceSample, runs: Sequence[ParticleSet]) -> tuple[float, Tensor]:
    """The effective sample size, and points from where the proposal falls furthest short of the posterior.

    The weights alone cannot show a mode that no draw has hit. But the posterior mean of the weight is the inverse
    of the effective share too, and the particles give that.
    """
    sample, count = found.particles, found.particles.points.shape[2]
    effective, points, needs = found.effective, [sample.points], [2 * sample.log_weights + math.log(count)]
    for run in runs:
        relative = proposal.log_weights(run.points, run.log_likelihood) - sample.log_evidence
        mass = (run.log_evidence - sample.log_evidence).clamp(max=0) - math.log(run.points.shape[2])
        needs.append(relative.nan_to_num(0.0).clamp(max=math.log(count)) + mass)
        points.append(run.points)
        effective = min(effective, count / max(1.0, float(needs[-1].logsumexp(1).exp())))
    # The square root keeps a few heavy points from being the only ones.
    index = torch.multinomial((torch.cat(needs, 1)[0] / 2).softmax(0), count // 4, replacement=True)
    return effective, torch.cat(points, 2)[..., index]


class _Proposal:
    """The defensive prior and some mixtures, which lie on the real line. A whole number is spread over its cell."""

    def __init__(self, prior: DefensivePrior) -> None:
        self.prior, self.coordinates = prior, prior.coordinates
        self.mixtures: list[GaussianMixture] = []
        own = self.coordinates
        self.free = (~own.fixed).nonzero()[:, 0]  # the others are drawn from the prior, and cancel in the weights
        unbounded = ~(own.high - own.low).isfinite().index_fill(0, own.logs, False)
        self.low = (own.low - own.whole / 2).masked_fill(unbounded, -math.inf)[self.free]
        self.high = (own.high + own.whole / 2).masked_fill(unbounded, math.inf)[self.free]

    def add(self, points: Tensor) -> None:
        if size := len(self.free):
            components = components_for(size, points.shape[2], COMPONENTS)
            self.mixtures.append(fit_proposal(self._on_line(points)[0], components))

    def sample(self, history: History, count: int) -> ImportanceSample:
        own, each = self.coordinates, int((1 - DEFENSIVE_SHARE) * count / max(1, len(self.mixtures)))
        defensive, possible = self.prior.sample(count - each * len(self.mixtures))
        line = torch.cat([*(x.sample(each)[0] for x in self.mixtures), self._on_line(defensive)[0]], 2)
        spread = from_line(line, self.low, self.high)
        plain, fitted = own.from_prior(count), count - defensive.shape[2]
        points = plain.index_copy(1, self.free, spread.round().where(own.whole[self.free], spread))
        points[..., fitted:] = defensive
        counted = own.inside(points) & torch.cat([possible.new_ones(1, fitted), possible], 1)
        points = points.where(counted[:, None], plain)
        draws = own.draws(points)
        counted &= own.log_prior(points, draws) > -math.inf
        log_likelihood = own.likelihood.split_log_prob(draws, history, 0)[1]
        undefined = draws[:, :fitted][(log_likelihood.isnan() & counted)[:, :fitted]]
        log_likelihood = log_likelihood.nan_to_num(-math.inf, -math.inf, -math.inf)
        log_weights = self.log_weights(points, log_likelihood, (line, to_line(spread, self.low, self.high)[1].sum(1)))
        log_weights = log_weights.where(counted, -math.inf).nan_to_num(-1e300, -1e300, -1e300)
        sample = ParticleSet.of(points)
        sample.log_weights, sample.log_likelihood = log_weights.log_softmax(1), log_likelihood
        sample.log_evidence = log_weights.logsumexp(1) - math.log(count)
        return ImportanceSample(sample, float(effective_share(log_weights)) * count, undefined)

    def log_weights(
        self, points: Tensor, log_likelihood: Tensor, on_line: tuple[Tensor, Tensor] | None = None
    ) -> Tensor:
        """Prior times likelihood, over the proposal's density: ``[1, count]``."""
        draws = self.coordinates.draws(points)
        odds = self.prior.log_ratio(points, draws)  # of the proposal to the prior
        if self.mixtures:
            line, log_slope = on_line or self._on_line(points)
            fitted = torch.stack([x.log_prob(line) for x in self.mixtures]).logsumexp(0) + log_slope
            fitted += math.log((1 - DEFENSIVE_SHARE) / len(self.mixtures)) - self.coordinates.log_prior(points, draws)
            odds = fitted.logaddexp(odds + math.log(DEFENSIVE_SHARE))
        return log_likelihood - odds

    def _on_line(self, points: Tensor) -> tuple[Tensor, Tensor]:
        points, whole = points[:, self.free], self.coordinates.whole[self.free]
        line, log_slope = to_line(points + (torch.rand_like(points) - 0.5) * whole, self.low, self.high)
        return line, log_slope.sum(1)
