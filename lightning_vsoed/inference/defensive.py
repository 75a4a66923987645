"""A defensive version of the prior (Hesterberg, 1995), which also gives the values that the prior makes rare.

Each factor of the prior is mixed with a uniform distribution on a box around it. A state with a prior
probability of one in a million, or a value six standard deviations out, then has some draws too.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..problem.distributions import unvalidated
from ..seeding import seeded
from .coordinates import Coordinates
from .particle_set import FINE, ParticleSet

DRAWS = 20_000  # of the prior, whose range sets the box: about four standard deviations of a normal to each side
WIDER, WIDEST = 1.5, 8.0  # times that range. Much wider, and a simulator gets values that its author never thought of.
STRETCH = 1.75  # of the box, to ten standard deviations of a normal, for results that the prior did not expect
UNIFORM_SHARE = 0.5  # of all the factors together, so that at least half of the draws come from the prior alone


class DefensivePrior:
    def __init__(self, coordinates: Coordinates, stretch: float = 1.0) -> None:
        self.coordinates = coordinates
        with seeded("defensive"):
            points = coordinates.from_prior(min(DRAWS, 2**22 // max(1, coordinates.size)))[0]
        ranks = [round(level * (points.shape[1] - 1)) for level in (0, 0.005, 0.5, 0.995, 1)]
        least, lower, middle, upper, most = points.sort(1).values[:, ranks].split(1, 1)
        # The ratio of the two ranges is about WIDER for a normal, whose box then leaves out 1e-9 at each end. With the
        # cube, so does that of a Student's t with five degrees of freedom.
        heaviness = ((most - least) / (upper - lower) / WIDER).nan_to_num(1.0).where(coordinates.smooth, 1.0)
        wider = stretch * (WIDER * heaviness.index_fill(0, coordinates.logs, 1.0) ** 3).clamp(WIDER, WIDEST)
        low, high = middle + wider * (least - middle), middle + wider * (most - middle)
        low, high = (low - 1).floor().where(coordinates.whole, low), (high + 1).ceil().where(coordinates.whole, high)
        self.usual = least, most
        bounded = (coordinates.high - coordinates.low).isfinite().index_fill(0, coordinates.logs, False)
        # A whole number stands for the unit cell around it.
        self.low = coordinates.low.where(bounded, low.maximum(coordinates.low)) - coordinates.whole / 2
        self.high = coordinates.high.where(bounded, high.minimum(coordinates.high)) + coordinates.whole / 2
        self.members = (coordinates.factor == torch.arange(coordinates.factors)[:, None]).double()  # [factors, size]
        self.log_volume = self.members @ (self.high - self.low).log().nan_to_num(0.0, 0.0, 0.0)
        usable = self.members @ (coordinates.fixed | (self.high <= self.low)).double() == 0
        self.share = usable.double() * UNIFORM_SHARE / max(1, coordinates.factors)  # [factors, 1]
        if not self._simulator_takes_it():
            self.share.zero_()

    def around(self, particles: ParticleSet) -> "DefensivePrior":
        """One with a wider box, if the results are surprising or lie where the prior has next to no draws.

        They then favour some values by more than the prior odds at the box's edge, and may favour others beyond it.
        """
        outside = ((particles.points < self.usual[0]) | (particles.points > self.usual[1])).any(1)
        strained = (particles.verdicts != FINE).any() or (particles.log_weights.exp() * outside).sum() > 0.5
        return self._stretched if strained and self._stretched.share.any() else self

    @cached_property
    def _stretched(self) -> "DefensivePrior":
        return DefensivePrior(self.coordinates, STRETCH)

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        """Points ``[1, size, count]``, and which count. One that the prior rules out is replaced, and does not."""
        coordinates = self.coordinates
        plain = coordinates.from_prior(count)
        uniform = self.low + (self.high - self.low) * torch.rand(plain.shape, dtype=torch.float64)
        chosen = (torch.rand(len(self.share), count) < self.share)[coordinates.factor]
        points = uniform.round().where(coordinates.whole, uniform).where(chosen, plain)
        points = points.where((possible := coordinates.inside(points))[:, None], plain)
        possible &= coordinates.log_prior(points, coordinates.draws(points)) > -math.inf
        return points.where(possible[:, None], plain), possible

    def log_ratio(self, points: Tensor, draws: Tensor) -> Tensor:
        """The log of its density over the prior's, ``[batch, count]``."""
        in_box = self.members @ ((points < self.low) | (points > self.high)).double() == 0
        uniform = self.share.log() - self.log_volume - self.coordinates.log_factors(points, draws).clamp(min=-1e6)
        return uniform.where(in_box, -math.inf).logaddexp((-self.share).log1p()).sum(1)

    def _simulator_takes_it(self) -> bool:
        """A simulator may raise an error far outside its prior. It then gets draws of the prior alone."""
        likelihood = self.coordinates.likelihood
        history = likelihood.simulator.pilot()[:2].history(min(2, likelihood.simulator.problem.horizon))
        try:
            with seeded("defensive"), unvalidated():
                likelihood.log_prob(self.coordinates.draws(self.sample(1024)[0]).expand(2, -1, -1), history)
        except (ArithmeticError, IndexError, RuntimeError, ValueError):
            return False
        return True
