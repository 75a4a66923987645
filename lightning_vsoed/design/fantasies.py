"""Fantasies: results that have not come yet, simulated from the posterior."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.coupling import coupled_sample
from ..inference.particles import Particles
from ..problem.trajectories import History
from ..seeding import seeded

# Each fantasy of the pending results has a posterior of its own. Together they take twice the usual particles.
FANTASIES, FANTASY_PARTICLES = 8, 512
# New truths keep a large round from being fitted to a few, but must take in all the pending results again. So they
# are drawn only once the pending designs have grown by one in this many, and the work stays linear in the round's size.
RENEWAL = 6
KEPT = 16  # states of recent batches, from which the next design of each round goes on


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


class _State(NamedTuple):
    truths: Truths
    filled: History  # with the fantasies' results, and any guesses for lost readings
    particles: Particles  # given the real results and the fantasies', but not those guesses


class Fantasies:
    """The posteriors that a design is judged by while others are pending. They depend on the history alone.

    Each follows one fantasy of the pending results. A design's mean gain over the fantasies is what it adds to their
    joint gain. A simulator or a cost that builds on earlier results is also given a guess for each lost reading.
    """

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._kept: dict[bytes, _State] = {}

    def __call__(self, particles: Particles, history: History) -> tuple[Particles, int]:
        """From ``particles`` for the results that are in: the posteriors, and how many there are for each history."""
        problem, pending = particles.filter.simulator.problem, history.stage > particles.history.stage
        reads = any("history" in wants for wants in (problem.cost_wants, *(m.observe_wants for m in problem.models)))
        if not (pending or reads):
            return particles, 1
        state = self._state(particles, history, reads)
        if pending:
            self._kept = dict(list(self._kept.items())[1 - KEPT :]) | {history.key(): state}
        return replace(state.particles, history=state.filled), FANTASIES if pending else 1

    def _state(self, particles: Particles, history: History, reads: bool) -> _State:
        told = particles.history.stage
        if _is_renewal(history.stage - told):
            with seeded(self.seed, history.stage, "fantasies"):
                return _drawn_afresh(particles, history, 0 if reads else told)
        before = history.before(history.stage - 1)
        kept = self._kept.pop(before.key(), None)
        truths, filled, earlier = kept or self._state(particles, before, reads)
        design = history.designs[:, -1].repeat_interleave(FANTASIES, 0)
        with seeded(self.seed, history.stage, "fantasies"):
            result = truths.observe(design, filled)
        known = extended(earlier.history, design, result)
        return _State(
            truths, extended(filled, design, result), earlier.filter.absorb(known, earlier.sets, before.stage)
        )


def _is_renewal(pending: int) -> bool:
    """Whether new truths are drawn when so many designs are pending."""
    due = 0
    while due < pending:
        due += 1 + due // RENEWAL
    return due == pending


def _drawn_afresh(particles: Particles, history: History, first_filled: int) -> _State:
    told = particles.history.stage
    fantasies = FANTASIES if history.stage > told else 1
    truths = Truths(particles, fantasies)
    filled = truths.filled(repeated(history, fantasies), first_filled)
    if fantasies > 1:
        rows = torch.arange(len(particles.history)).repeat_interleave(fantasies)
        sets = [own.resampled(min(FANTASY_PARTICLES, particles.filter.count))[rows] for own in particles.sets]
        known = torch.cat([particles.history.observations[rows], filled.observations[:, told:]], 1)
        particles = particles.filter.absorb(replace(filled, observations=known), sets, told)
    return _State(truths, filled, particles)
