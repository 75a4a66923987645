"""The predictive check of each result, against what the particles expected before it."""

import math

import torch
from torch import Tensor

from ..problem.trajectories import History
from ..seeding import seeded
from .coordinates import Coordinates
from .moves import Key
from .particle_set import ParticleSet
from .tempering import Tempered

DRAWS = 128  # of the posterior predictive


def surprise_level(
    coordinates: Coordinates, before: ParticleSet, after: Tempered, history: History, key: Key
) -> Tensor:
    """The log evidence below which the last result is a surprise, ``[batch]``."""
    likelihood, result = coordinates.likelihood, history.observations[:, -1]
    # One normal reading passes this margin at five standard deviations. More readings scatter more.
    margin = 10 + 3 * math.sqrt(result.shape[1])
    log_predictive = after.particles.log_evidence - before.log_evidence
    counted = all(variable.discrete for variable in likelihood.simulator.observations)
    if counted and (log_predictive > -margin).all():  # no probability is above 1
        return torch.full_like(log_predictive, -math.inf)
    with seeded(*key, "surprise"):
        draws = coordinates.draws(before.resampled(DRAWS).points)
        expected = likelihood.distribution(draws, history.designs[:, -1:], history.before(history.stage - 1), False)
        drawn = expected.draw().double()
    typical = expected.log_prob(drawn.masked_fill(result.isnan()[..., None], math.nan)[None])[0].nanmedian(1).values
    # A very precise result has a low predictive density too. But it lies among the draws, and is then fitted well.
    low, high = drawn.aminmax(dim=-1)
    outlying = ((result - (low + high) / 2).abs() > high - low).any(1)
    misfitted = (after.particles.log_weights.exp() * after.added).sum(1) < typical - margin
    unknown = history.observations[:, :-1].isnan().any(2).any(1) & likelihood.reads_history  # it follows a lost one
    return (before.log_evidence + typical - margin).where((outlying | misfitted) & ~unknown, -math.inf)
