"""The posterior that is reported: checked by an independent run, and with its Monte Carlo error.

The particles that choose the designs take the results one by one, and fast. For a figure that someone will read, a
second set takes them all at once and in float64. Importance sampling from both then gives the posterior, whatever
the order of the results. Where no mixture fits, more runs are made, and their disagreement gives the error.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..problem.distributions import unvalidated
from ..problem.trajectories import History
from ..seeding import seeded
from .defensive import DefensivePrior
from .importance import importance_sample
from .moves import Key
from .particle_set import UNREACHED, ParticleSet
from .particles import Particles
from .restart import all_at_once, latest_first

DRAWS = 4  # of the importance sample, for each particle
TRUSTED_SHARE = 0.05  # of them must be effective. Below that, the estimate of their number is itself unreliable.
LEAST_RUNS, MOST_RUNS = 4, 7  # that agree in their evidence; and that are made in all
AGREEING = 3.0  # nats. A run whose evidence lies further below the best has lost the main mode.
NEGLIGIBLE = 30.0  # nats, below which a run holds nothing that could show in any figure
SEARCHABLE = 16  # unknowns. With more, a second run takes many seconds, and is made only if no mixture fits.
NEAR_NAN = 0.002  # the share of the draws around a posterior at which a NaN may have shaped it


@dataclass
class Refined:
    """For one model."""

    particles: ParticleSet
    effective: float = math.inf  # the number of independent draws that would be as exact
    evidence_error: float = 0.0  # of the log evidence
    undefined: Tensor | None = None  # a draw near the posterior at which the likelihood is NaN


@torch.no_grad()
def refine(particles: Particles) -> list[Refined]:
    """By model, for one history."""
    history, precise, found = particles.history, particles.filter.precise, []
    with unvalidated():
        for model, (prior, own) in enumerate(zip(precise.priors, particles.sets, strict=True)):
            if history.observations.isnan().all() or not prior.coordinates.size or own.log_evidence.isinf():
                found.append(Refined(own))
            else:
                key = (precise.seed, model, "refine")
                found.append(_refine(prior.around(own), _without_lost(prior, history), own, key))
    return found


def _without_lost(prior: DefensivePrior, history: History) -> History:
    """So that a failed run changes nothing at all."""
    came = ~history.observations[0].isnan().all(1) | prior.coordinates.likelihood.ordered
    return replace(history, designs=history.designs[:, came], observations=history.observations[:, came])


def _refine(prior: DefensivePrior, history: History, sequential: ParticleSet, key: Key) -> Refined:
    coordinates, count = prior.coordinates, sequential.points.shape[2]
    exact = coordinates.likelihood.log_prob(coordinates.draws(sequential.points), history)
    # Where float32 was too coarse, the particles' weights and evidence are corrected for it.
    weights = sequential.log_weights + (exact - sequential.log_likelihood).nan_to_num(-math.inf, 0.0, -math.inf)
    evidence = sequential.log_evidence + weights.logsumexp(1)
    first = replace(sequential, log_weights=weights.log_softmax(1), log_likelihood=exact, log_evidence=evidence)
    stopped = bool((sequential.verdicts == UNREACHED).any())
    runs, enough = _best([None if stopped else first], NEGLIGIBLE), TRUSTED_SHARE * DRAWS * count
    if coordinates.size <= SEARCHABLE or not runs:
        runs = _best([*runs, all_at_once(prior, history, count, key)], NEGLIGIBLE)
    if not runs:  # a warning has said that the particles could not follow the results
        return Refined(sequential, 1.0, math.inf)
    with seeded(*key):
        sample, effective, undefined = importance_sample(prior, history, runs, DRAWS * count)
        sample = sample.shuffled()
    near_nan = undefined[0] if len(undefined) > NEAR_NAN * DRAWS * count else None
    if effective >= enough:
        return Refined(sample, effective, math.sqrt(1 / effective - 1 / (DRAWS * count) + 1e-12), near_nan)
    for number in range(2, MOST_RUNS):
        if len(_best(runs, AGREEING)) < LEAST_RUNS:
            again = (all_at_once if number % 2 else latest_first)(prior, history, count, (*key, number))
            runs = _best([*runs, again], NEGLIGIBLE)
    with seeded(*key, "pool"):
        return replace(_pooled(_best(runs, AGREEING), sample.log_evidence), undefined=near_nan)


def _best(runs: list[ParticleSet | None] | list[ParticleSet], within: float) -> list[ParticleSet]:
    finished = [run for run in runs if run is not None and run.log_evidence.isfinite()]
    return [run for run in finished if run.log_evidence >= max(x.log_evidence for x in finished) - within]


def _pooled(runs: list[ParticleSet], other_evidence: Tensor) -> Refined:
    """Each run weighted by its evidence. ``other_evidence`` is an unbiased estimate, so it is seldom far too high."""
    evidence = torch.cat([run.log_evidence for run in runs])
    shares, count = evidence.softmax(0), runs[0].points.shape[2]
    pool = ParticleSet.of(torch.cat([run.points for run in runs], 2))
    pool.log_weights = torch.cat([run.log_weights + share.log() for run, share in zip(runs, shares, strict=True)], 1)
    pool.log_likelihood = torch.cat([run.log_likelihood for run in runs], 1)
    pool.log_evidence = evidence.logsumexp(0, keepdim=True) - math.log(len(runs))
    pool = pool.shuffled()
    if len(runs) == 1 or other_evidence > pool.log_evidence + 2 * AGREEING:
        return Refined(pool, 1.0, AGREEING)
    # The mean rank of n independent draws among all has the variance 1 / (12 n), whatever the distribution.
    draws = torch.cat([run.resampled(count).points[0] for run in runs], 1)
    ordered = draws.sort(1).values
    ranks = (torch.searchsorted(ordered, draws) + torch.searchsorted(ordered, draws, right=True)) / (2 * draws.shape[1])
    ranks = torch.cat([ranks, 2 * (ranks - 0.5).abs()])  # the second are for the spread (Vehtari and others, 2021)
    between = ranks.unflatten(1, (len(runs), count)).mean(2).var(1) / ranks.var(1).clamp(min=1e-12)
    # So few runs may agree by chance. The variance is widened to about its upper quartile.
    doubt, effective_runs = 1 + 3 / (len(runs) - 1), 1 / float(shares.square().sum())
    effective = effective_runs / (doubt * max(float(between.max()), 1 / count))
    return Refined(pool, effective, math.sqrt(doubt * (float(evidence.var()) + 1 / count) / effective_runs))
