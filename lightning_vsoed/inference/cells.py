"""A fixed set of weighted points that covers a prior, on which Bayes' rule is one product for each result."""

import math
from dataclasses import replace

from torch import Tensor

from ..numerics.strata import tree_order
from ..problem.trajectories import History
from .particle_set import ParticleSet
from .particles import ParticleFilter, Particles

DRAWS_IN_CELL = 8  # of the defensive prior. The middle one stands for the cell.


class Cells:
    """Of equal mass under the defensive prior, so that the prior's tails have cells too.

    They are the leaves of a k-d tree, in its order. Neighbours in that order are near each other, so systematic
    draws from them are far more even than independent ones.
    """

    def __init__(self, particle_filter: ParticleFilter, count: int) -> None:
        """``count`` is a power of 2. The problem has one model, and the draws come from torch's stream."""
        prior = particle_filter.priors[0]
        points, possible = prior.sample(DRAWS_IN_CELL * count)
        chosen = tree_order(points, int(math.log2(count)) + 1)[0, DRAWS_IN_CELL // 2 :: DRAWS_IN_CELL]
        self.filter, self.points = particle_filter, points[..., chosen]
        self.draws = prior.coordinates.draws(self.points)  # [1, count, width]
        log_weights = -prior.log_ratio(self.points, self.draws).where(possible[:, chosen], math.inf)
        self.prior = log_weights[0].softmax(0).numpy()

    def particles(self, history: History, weights: Tensor) -> Particles:
        """For drawing from one history's posterior, whose ``weights`` are ``[count]``."""
        return Particles(self.filter, history, [replace(ParticleSet.of(self.points), log_weights=weights.log()[None])])
