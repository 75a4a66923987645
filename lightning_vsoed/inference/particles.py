"""Sequential Monte Carlo for a batch of histories, with a check of each result.

Random numbers are keyed by the seed and the stage, and shared by the rows of a batch. So a history has
the same particles whether it came at once or row by row, alone or with others.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..problem.distributions import unvalidated
from ..problem.trajectories import History
from ..seeding import seeded
from .coordinates import Coordinates
from .likelihood import CHUNK, ModelLikelihood
from .moves import Chains, Key, OutsideProposal
from .particle_set import FINE, SURPRISING, UNEXPLAINED, UNREACHED, ParticleSet
from .path import TemperingPath
from .surprise import surprising
from .tempering import temper

PARTICLES = 2048
RESTART_FACTOR, RESTARTS = 4, 2  # so many times the particles start afresh after a surprise, at most so often
CLEARLY_BETTER = 2.0  # nats of evidence, by which the fresh particles must lead to take over


@dataclass
class Particles:
    """The posterior after a batch of histories."""

    filter: "ParticleFilter"
    history: History
    sets: list[ParticleSet]  # by model

    def __getitem__(self, rows: slice | Tensor) -> "Particles":
        return Particles(self.filter, self.history[rows], [own[rows] for own in self.sets])

    @property
    def log_evidence(self) -> Tensor:
        """``log p(history | model)``, ``[batch, models]``."""
        return torch.stack([own.log_evidence for own in self.sets], 1)

    @property
    def log_models(self) -> Tensor:
        """The models' log posterior probabilities, ``[batch, models]``."""
        prior = torch.tensor(self.filter.simulator.problem.probabilities, dtype=torch.float64).log()
        return (self.log_evidence.clamp(min=-1e300) + prior).log_softmax(1)

    @property
    def verdicts(self) -> Tensor:
        """How the model that did best by each result did, ``[batch, stage]``."""
        return torch.stack([own.verdicts for own in self.sets]).amin(0)

    def draws(self, model: int, count: int) -> Tensor:
        """Equally weighted, ``[batch, count, width]``: parameters, then nuisance. From torch's global stream."""
        return self.filter.coordinates[model].draws(self.sets[model].resampled(count).points)

    @torch.no_grad()
    def moved_draws(self, model: int, count: int) -> Tensor:
        """The same after Metropolis moves, so that more draws than particles do not just repeat them."""
        coordinates, key, parts = self.filter.coordinates[model], int(torch.randint(2**62, ())), []
        size = max(1, 2 * CHUNK // count)
        with unvalidated():
            for rows in (slice(first, first + size) for first in range(0, len(self.history), size)):
                own = self.sets[model][rows]
                own = own.picked(own.ancestors(count + count % 2))
                path = TemperingPath(coordinates.likelihood, self.history[rows], 0, torch.ones(len(own.points), 1))
                chains = Chains(coordinates, path, own.points, torch.stack([0 * own.log_weights, own.log_likelihood]))
                chains.move((key,))
                parts.append(coordinates.draws(chains.points[..., torch.randperm(count)]))
        return torch.cat(parts)


class ParticleFilter:
    """Makes the :class:`Particles` of histories, with ``count`` particles for each model."""

    def __init__(
        self,
        likelihoods: list[ModelLikelihood],
        count: int = PARTICLES,
        seed: int = 0,
        outside: OutsideProposal | None = None,
    ) -> None:
        self.likelihoods, self.simulator = likelihoods, likelihoods[0].simulator
        self.count, self.seed, self.outside = count + count % 2, seed, outside
        self.coordinates = [Coordinates(likelihood) for likelihood in likelihoods]
        # Once glibc has freed a block this large it keeps smaller ones for reuse, which saves a quarter of the time.
        torch.empty(30 * 2**20, dtype=torch.uint8)

    @torch.no_grad()
    def run(self, history: History, earlier: Particles | None = None) -> Particles:
        """The posterior after ``history``. ``earlier``, for its first experiments, saves their work."""
        size, parts = max(1, 3 * CHUNK // 2 // self.count), []
        with unvalidated():
            for rows in (slice(first, first + size) for first in range(0, len(history), size)):
                own = history[rows]
                sets = self._prior(len(own)) if earlier is None else earlier[rows].sets
                for stage in range(sets[0].verdicts.shape[1], history.stage):
                    sets = self._update(sets, own.before(stage + 1))
                parts.append(sets)
        return Particles(self, history, [ParticleSet.join(own) for own in zip(*parts, strict=True)])

    def absorb(self, history: History, sets: list[ParticleSet], stage: int) -> Particles:
        """From ``sets`` after ``stage`` experiments, all the later ones at once and without a check of them."""
        pairs = enumerate(zip(self.coordinates, sets, strict=True))
        return Particles(self, history, [temper(c, x, history, stage, (self.seed, i)).particles for i, (c, x) in pairs])

    def _prior(self, rows: int) -> list[ParticleSet]:
        return [ParticleSet.from_prior(c, rows, self.count, (self.seed, i)) for i, c in enumerate(self.coordinates)]

    def _update(self, before: list[ParticleSet], history: History) -> list[ParticleSet]:
        """Take in the last experiment of ``history``."""
        sets, came = [own.copy() for own in before], ~history.observations.isnan().all(2)
        for own in sets:
            verdict = torch.where(own.log_evidence > -math.inf, FINE, UNEXPLAINED).to(torch.int8)
            own.verdicts = torch.cat([own.verdicts, verdict[:, None]], 1)
        # Lost results are not counted in the key, so that they change nothing at all.
        numbers = came.sum(1) * came[:, -1]
        for number in numbers[numbers > 0].unique().tolist():
            rows = (numbers == number).nonzero()[:, 0]
            for own, new in zip(sets, self._take([x[rows] for x in sets], history[rows], number), strict=True):
                own[rows] = new
        return sets

    def _take(self, before: list[ParticleSet], history: History, number: int) -> list[ParticleSet]:
        """Take in a result that came, the ``number``-th of each row."""
        sets = [own.copy() for own in before]
        for model, (coordinates, old, new) in enumerate(zip(self.coordinates, before, sets, strict=True)):
            if len(rows := (old.log_evidence > -math.inf).nonzero()[:, 0]):
                old, own = (old, history) if len(rows) == len(history) else (old[rows], history[rows])
                after = temper(coordinates, old, own, history.stage - 1, (self.seed, model, number), self.outside)
                new[rows] = after.particles
                new.verdicts[rows[surprising(coordinates, old, after, own, (self.seed, model, number))], -1] = (
                    SURPRISING
                )
                new.verdicts[rows[~after.reached], -1] = UNREACHED
        # If no model expected the result, the fault may be the particles': they may have lost the true mode.
        unexpected = torch.stack([(x.verdicts[:, -1] != FINE) | x.log_evidence.isinf() for x in sets]).all(0) & (
            number > 1
        )
        for model, (old, new) in enumerate(zip(before, sets, strict=True)):
            due = unexpected & (old.log_evidence > -math.inf) & (old.verdicts.count_nonzero(1) < RESTARTS)
            for row in due.nonzero()[:, 0].tolist():
                again = self._restart(self.coordinates[model], history[row : row + 1], (self.seed, model, number))
                if again is not None and again.log_evidence > new.log_evidence[row] + CLEARLY_BETTER:
                    verdicts = new.verdicts[row : row + 1].clamp(max=SURPRISING)  # all has now been reached
                    new[row : row + 1] = replace(again, verdicts=verdicts)
            lost = new.log_evidence.isinf()
            new[lost], new.log_evidence[lost], new.verdicts[lost, -1] = old[lost], -math.inf, UNEXPLAINED
        return sets

    def _restart(self, coordinates: Coordinates, history: History, key: Key) -> ParticleSet | None:
        """With more particles and by another path: the latest result first, if the order is free."""
        if not coordinates.likelihood.ordered:
            history = replace(history, designs=history.designs.flip(1), observations=history.observations.flip(1))
        own, done = ParticleSet.from_prior(coordinates, 1, RESTART_FACTOR * self.count, key), 0
        while done < history.stage:
            start, done = done, min(history.stage, done + 1 + done // 3)
            own, _, reached = temper(coordinates, own, history.before(done), start, (*key, "restart", done))
            if not reached or own.log_evidence.isinf():
                return None
        with seeded(*key, "restart"):
            return own.picked(own.ancestors(self.count))
