"""Fantasies: results that have not come yet, simulated from the posterior."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..inference.coupling import coupled_sample
from ..inference.particles import Particles
from ..problem.trajectories import History
from ..seeding import seeded

# Each fantasy of the pending results has a posterior of its own. Together they take twice the usual particles.
FANTASIES, FANTASY_PARTICLES = 8, 512


def extended(history: History, design: Tensor, result: Tensor) -> History:
    """The history with one more experiment."""
    designs = torch.cat([history.designs, design[:, None]], 1)
    return replace(history, designs=designs, observations=torch.cat([history.observations, result[:, None]], 1))


def repeated(history: History, times: int) -> History:
    """Each row ``times`` over."""
    return history[torch.arange(len(history)).repeat_interleave(times)] if times > 1 else history


def shared_among(draws: int, fantasies: int) -> int:
    """The draws for each fantasy: fewer, since their errors average out, but not in proportion, as they share noise."""
    return math.ceil(draws / math.isqrt(2 * fantasies - 1))


def drawn_models(particles: Particles, count: int) -> Tensor:
    """Indices of models by systematic sampling from their posterior, ``[batch, count]``."""
    marks = (torch.arange(count) + torch.rand(())) / count
    return (particles.log_models.exp().cumsum(1)[:, None, :-1] < marks[:, None]).sum(-1)


class Truths:
    """Simulated truths: ``count`` draws of model, parameters and nuisance, as ``[batch * times * count]`` rows."""

    def __init__(self, particles: Particles, count: int, times: int = 1) -> None:
        self.likelihoods, self.groups = particles.filter.likelihoods, len(particles.history) * times
        self.model = drawn_models(particles, count).repeat_interleave(times, 0).flatten()
        draws = (particles.draws(index, count) for index in range(len(self.likelihoods)))
        self.draws = [x.repeat_interleave(times, 0).flatten(0, 1)[:, None] for x in draws]

    def observe(self, design: Tensor, history: History) -> Tensor:
        """A result for each truth, ``[rows, columns]``. Every set of ``count`` truths has the same noise."""
        results = []
        for likelihood, draws in zip(self.likelihoods, self.draws, strict=True):
            readings = likelihood.outputs(draws, design[:, None], history)
            drawn = (coupled_sample(reading.distribution, self.groups, True) for reading in readings)
            results.append(torch.cat([x.reshape(len(design), -1).double() for x in drawn], 1))
        return torch.stack(results)[self.model, torch.arange(len(design))]

    def filled(self, history: History, start: int = 0) -> History:
        """The history with a simulated reading for each NaN from experiment ``start`` on."""
        history = replace(history, observations=history.observations.clone(), pending=0)
        key = int(torch.randint(2**62, ()))
        for stage in history.observations.isnan().any(2).any(0).nonzero()[:, 0].tolist():
            if stage >= start:
                with seeded(key, stage):
                    result, own = self.observe(history.designs[:, stage], history.before(stage)), history.observations
                own[:, stage] = result.where(own[:, stage].isnan(), own[:, stage])
        return history


def with_fantasies(particles: Particles, history: History) -> tuple[Particles, int]:
    """The posteriors that a design for ``history`` is judged by, and how many there are for each of its rows.

    ``particles`` are for the results that are in. With pending designs, each posterior follows
    one fantasy of their results. A design's mean gain over the fantasies is what it adds to their joint gain.
    A simulator or a cost that builds on earlier results is also given a guess for each lost reading.
    """
    told, problem = particles.history.stage, particles.filter.simulator.problem
    fantasies = FANTASIES if history.stage > told else 1
    reads = any("history" in wants for wants in (problem.cost_wants, *(m.observe_wants for m in problem.models)))
    if fantasies == 1 and not reads:
        return particles, 1
    history = Truths(particles, fantasies).filled(repeated(history, fantasies), 0 if reads else told)
    if fantasies > 1:
        rows = torch.arange(len(particles.history)).repeat_interleave(fantasies)
        sets = [own.resampled(min(FANTASY_PARTICLES, particles.filter.count))[rows] for own in particles.sets]
        known = torch.cat([particles.history.observations[rows], history.observations[:, told:]], 1)
        particles = particles.filter.absorb(replace(history, observations=known), sets, told)
    return replace(particles, history=history), fantasies
