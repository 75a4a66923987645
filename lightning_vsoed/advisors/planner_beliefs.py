"""The planner's particles, as ``Posterior`` reads them."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from ..design.groups import predictions
from ..errors import require
from ..inference.observations import IMPOSSIBLE
from ..inference.particles import Particles
from ..inference.refinement import refine
from ..live.accuracy import Accuracy
from ..problem.distributions import unvalidated
from ..problem.variables import unpack
from ..seeding import seeded

DROPPED = 1e-3  # the posterior weight that may be lost to NaN without a warning


class ParticleBeliefs:
    def __init__(self, particles: Particles, given: Particles | None = None) -> None:
        """Refined ``particles`` may be in float64. Predictions are then still made as for the ``given`` ones."""
        self.particles, self.given = particles, given or particles
        self.models, self.rows = particles.filter.simulator.spec.models, len(particles.history)
        self.log_models: Tensor | None = particles.log_models

    def refined(self) -> tuple["ParticleBeliefs", Accuracy]:
        """A batch stays as it is, since each history would take as long as some decisions."""
        if self.rows == 1:
            return _refined(self.particles)
        sets, notes = self.particles.sets, _nan_notes(self.particles)
        if len(sets) > 1 and any(own.stalled.any() for own in sets):
            notes.append(
                "The particles moved too little for their evidence to be exact, so the models' probabilities may be "
                "far off. Ask for the posterior of one history at a time, which is checked and has its errors."
            )
        return self, Accuracy(notes=notes)

    def has(self, target: str, model: int) -> bool:
        """A model that cannot have given the results has no posterior."""
        return bool(self.models[model].variables(target) and self.particles.log_evidence[:, model].isfinite().any())

    @torch.no_grad()
    def sample(self, target: str, model: int, count: int) -> Tensor:
        particles = self.particles
        if particles.history.observations.isnan().all():
            draws = particles.filter.likelihoods[model].prior_draws(self.rows * count).unflatten(0, (self.rows, count))
        elif count <= particles.filter.count // 16:  # so few draws are seldom the same particle twice
            draws = particles.draws(model, count)
        else:  # the moves need some hundreds of chains
            draws = particles.moved_draws(model, max(count, 512))[:, :count]
        if target == "prediction":
            with unvalidated():
                return predictions(self.given, model, draws, particles.history.context)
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


@lru_cache(maxsize=4)
def _refined(particles: Particles) -> tuple[ParticleBeliefs, Accuracy]:
    """Kept, since a stopping rule, a summary and a plot all ask for it."""
    found, precise, notes = refine(particles), particles.filter.precise, _nan_notes(particles)
    refined = Particles(precise, particles.history, [own.particles for own in found])
    for likelihood, own in zip(precise.likelihoods, found, strict=True):
        if own.undefined is not None:
            cause = likelihood.explain_nan(own.undefined[None, None], particles.history)
            notes = [f"The posterior is cut off where the simulator fails, and may mislead. {cause}"]
    notes += _extrapolation_notes(refined)
    accuracy = Accuracy([own.effective for own in found], [own.evidence_error for own in found], notes)
    return ParticleBeliefs(refined, particles), accuracy


def _extrapolation_notes(particles: Particles) -> list[str]:
    """Where the likeliest model's posterior has left the draws that its prior was fitted to."""
    model = int(particles.log_models[0].argmax())
    likelihood = particles.filter.likelihoods[model]
    with seeded("extrapolation"):
        values = unpack(likelihood.variables, particles.draws(model, 256)[0])
    return [*likelihood.model.prior.extrapolations(values), *likelihood.model.nuisance.extrapolations(values)][:3]


def _nan_notes(particles: Particles) -> list[str]:
    dropped = min(1.0, max(float(own.undefined.max()) for own in particles.sets))
    text = (
        f"observe() returned NaN, or a distribution with invalid arguments, for {dropped:.1%} of the posterior. That "
        "part was dropped, so the rest may mislead. Mend the simulator, or narrow the prior."
    )
    return [text] * (dropped > DROPPED)
