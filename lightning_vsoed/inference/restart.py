"""Particles for a whole history by other paths than result by result, on which other modes survive."""

import math
from dataclasses import replace

import torch

from ..problem.trajectories import History
from ..seeding import seeded
from .defensive import DefensivePrior
from .moves import Key
from .particle_set import ParticleSet
from .tempering import temper


def all_at_once(prior: DefensivePrior, history: History, count: int, key: Key) -> ParticleSet | None:
    """From the defensive prior, whatever the order of the results. ``None`` if the particles did not get there."""
    coordinates = prior.coordinates
    with seeded(*key, "at once"):
        points, possible = prior.sample(count)
    start = ParticleSet.of(points)
    start.log_weights = torch.zeros_like(start.log_weights).where(possible, -math.inf).log_softmax(1)
    start.log_evidence += possible.double().mean().log()
    found = temper(coordinates, start, history, 0, (*key, "at once"), start_from=prior)
    return found.particles if found.reached and found.particles.log_evidence.isfinite() else None


def latest_first(prior: DefensivePrior, history: History, count: int, key: Key) -> ParticleSet | None:
    """In growing groups, and backwards if the order is free."""
    if not prior.coordinates.likelihood.ordered:
        history = replace(history, designs=history.designs.flip(1), observations=history.observations.flip(1))
    particles, done = ParticleSet.from_prior(prior.coordinates, 1, count, (*key, "latest first")), 0
    while done < history.stage:
        start, done = done, min(history.stage, done + 1 + done // 3)
        found = temper(prior.coordinates, particles, history.before(done), start, (*key, "latest first", done))
        if not found.reached or (particles := found.particles).log_evidence.isinf():
            return None
    return particles
