"""The planner's particles, as ``Posterior`` reads them."""

import math

import torch
from torch import Tensor

from ..design.groups import predictions
from ..errors import require
from ..inference.observations import IMPOSSIBLE
from ..inference.particles import Particles
from ..problem.distributions import unvalidated


class ParticleBeliefs:
    def __init__(self, particles: Particles) -> None:
        self.particles, self.models = particles, particles.filter.simulator.spec.models
        self.rows = len(particles.history)
        self.log_models: Tensor | None = particles.log_models

    def has(self, target: str, model: int) -> bool:
        """A model that cannot have given the results has no posterior."""
        return bool(self.models[model].variables(target) and self.particles.log_evidence[:, model].isfinite().any())

    @torch.no_grad()
    def sample(self, target: str, model: int, count: int) -> Tensor:
        particles = self.particles
        # A few draws are seldom the same particle twice. More are moved apart, which takes some hundreds of chains.
        few = count <= particles.filter.count // 16
        draws = particles.draws(model, count) if few else particles.moved_draws(model, max(count, 512))[:, :count]
        if target == "prediction":
            with unvalidated():
                return predictions(particles, model, draws, particles.history.context)
        labellings = self.models[model].labellings(target)
        return draws.gather(2, labellings[torch.randint(len(labellings), (self.rows, count))])

    @torch.no_grad()
    def log_prob(self, model: int, values: Tensor) -> Tensor:
        """Prior times likelihood, over the particles' estimate of the evidence."""
        particles, coordinates = self.particles, self.particles.filter.coordinates[model]
        require(
            coordinates.size == coordinates.of_interest,
            "With nuisance parameters the planner's posterior has samples, but no density. Use sample().",
        )
        points = coordinates.points(values)
        inside = coordinates.inside(points) & torch.isclose(coordinates.draws(points), values, 1e-5, 1e-300).all(-1)
        inside &= ((points % 1 == 0) | ~coordinates.whole).all(1)
        points = points.where(inside[:, None], particles.sets[model].points[..., :1])
        values = coordinates.draws(points)
        with unvalidated():
            log_prior = coordinates.log_prior(points, values) - coordinates.log_jacobian(points)
        fit, evidence = (
            coordinates.likelihood.log_prob(values, particles.history),
            particles.log_evidence[:, model, None],
        )
        return (log_prior + fit - evidence).where(inside & (fit > IMPOSSIBLE) & evidence.isfinite(), -math.inf)
