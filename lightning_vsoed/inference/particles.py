"""Sequential Monte Carlo for a batch of histories, with a check of each result.

Random numbers are keyed by the seed and the stage, and shared by the rows of a batch. So a history has
the same particles whether it came at once or row by row, alone or with others.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..errors import SimulationError
from ..problem.distributions import unvalidated
from ..problem.trajectories import History
from ..seeding import seeded
from .coordinates import Coordinates
from .defensive import DefensivePrior
from .likelihood import CHUNK, ModelLikelihood
from .moves import Chains, Key, OutsideProposal
from .particle_set import FINE, MISSED, SURPRISING, UNEXPLAINED, UNREACHED, ParticleSet
from .path import TemperingPath
from .reserve import Reserve
from .restart import all_at_once, latest_first
from .surprise import surprise_level
from .tempering import temper

PARTICLES = 2048
RESTART_FACTOR, RESTARTS = 4, 2  # so many times the particles start afresh after a surprise, at most so often
BETTER = 0.5  # nats of evidence, by which fresh particles must lead to take over
# An unbiased estimate of the evidence is this many nats too high less than once in 400 times (Markov's inequality).
CERTAINLY_MISSED = 6.0
RIVAL = 7.0  # nats. No search is made for a mode that would leave its model this far behind the best.
MOSTLY_NAN = 0.5  # of the weight. The result is then not taken, as the fault may pass.


@dataclass(eq=False)
class Particles:
    """The posterior after a batch of histories."""

    filter: "ParticleFilter"
    history: History
    sets: list[ParticleSet]  # by model
    reserves: list[Reserve] = field(default_factory=list)  # by model, if more results are to be taken in

    def __getitem__(self, rows: slice | Tensor) -> "Particles":
        return Particles(
            self.filter, self.history[rows], [x[rows] for x in self.sets], [x[rows] for x in self.reserves]
        )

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

    @cached_property
    def priors(self) -> list[DefensivePrior]:
        with unvalidated():
            return [DefensivePrior(coordinates) for coordinates in self.coordinates]

    @cached_property
    def precise(self) -> "ParticleFilter":
        """The same with each likelihood in float64, where it runs in that."""
        wide = [likelihood.widened() for likelihood in self.likelihoods]
        return self if wide == self.likelihoods else ParticleFilter(wide, self.count, self.seed)

    @torch.no_grad()
    def run(self, history: History, earlier: Particles | None = None) -> Particles:
        """The posterior after ``history``. ``earlier``, for its first experiments, saves their work."""
        size, parts = max(1, 3 * CHUNK // 2 // self.count), []
        with unvalidated():
            for rows in (slice(first, first + size) for first in range(0, len(history), size)):
                own = self._prior(history[rows].before(0)) if earlier is None else earlier[rows]
                sets, reserves = [x.copy() for x in own.sets], [x.copy() for x in own.reserves]
                for stage in range(own.history.stage, history.stage):
                    self._update(sets, reserves, history[rows].before(stage + 1))
                parts.append(Particles(self, history, sets, reserves))
        if len(parts) == 1:
            return parts[0]
        sets = [ParticleSet.join(own) for own in zip(*(part.sets for part in parts), strict=True)]
        reserves = [Reserve.join(own) for own in zip(*(part.reserves for part in parts), strict=True)]
        return Particles(self, history, sets, reserves)

    def absorb(self, history: History, sets: list[ParticleSet], stage: int) -> Particles:
        """From ``sets`` after ``stage`` experiments, all the later ones at once and without a check of them."""
        pairs = enumerate(zip(self.coordinates, sets, strict=True))
        return Particles(self, history, [temper(c, x, history, stage, (self.seed, i)).particles for i, (c, x) in pairs])

    def _prior(self, empty: History) -> Particles:
        rows, count, seed = len(empty), self.count, self.seed
        sets = [ParticleSet.from_prior(own, rows, count, (seed, model)) for model, own in enumerate(self.coordinates)]
        reserves = [Reserve.start(own, rows, count, (seed, model)) for model, own in enumerate(self.priors)]
        return Particles(self, empty, sets, reserves)

    def _update(self, sets: list[ParticleSet], reserves: list[Reserve], history: History) -> None:
        """Take in the last experiment of ``history``, in place."""
        came = ~history.observations.isnan().all(2)
        for own in sets:
            verdict = torch.where(own.log_evidence > -math.inf, FINE, UNEXPLAINED).to(torch.int8)
            own.verdicts = torch.cat([own.verdicts, verdict[:, None]], 1)
        # Lost results are not counted in the key, so that they change nothing at all.
        numbers = came.sum(1) * came[:, -1]
        for number in numbers[numbers > 0].unique().tolist():
            if (numbers == number).all():
                sets[:] = self._take(sets, reserves, history, number)
                continue
            rows = (numbers == number).nonzero()[:, 0]
            some = [x[rows] for x in reserves]
            for model, new in enumerate(self._take([x[rows] for x in sets], some, history[rows], number)):
                sets[model][rows], reserves[model][rows] = new, some[model]

    def _take(
        self, before: list[ParticleSet], reserves: list[Reserve], history: History, number: int
    ) -> list[ParticleSet]:
        """The particles after the ``number``-th result that came, with their verdicts on it."""
        sets, levels = zip(*(self._temper(i, old, history, number) for i, old in enumerate(before)), strict=True)
        odd = [(x.log_evidence <= level) | (x.verdicts[:, -1] != FINE) for x, level in zip(sets, levels, strict=True)]
        # If no model expected the result, the fault may be the particles': they may have lost the true mode.
        unexpected = torch.stack(odd).all(0) & (number > 1)
        best = torch.stack([x.log_evidence for x in sets]).amax(0)
        for model, (old, new, reserve, level) in enumerate(zip(before, sets, reserves, levels, strict=True)):
            reserve.update(self.priors[model], old, history, number)
            missed = reserve.missed(new) > best - RIVAL
            due = missed | unexpected & ((old.verdicts.count_nonzero(1) < RESTARTS) | best.isinf())
            for row in (due & (old.verdicts < UNREACHED).all(1)).nonzero()[:, 0].tolist():
                one = slice(row, row + 1)
                key = (self.seed, model, number)
                new[one] = self._restart(model, new[one], reserve[one], history[one], level[one], key)
            new.verdicts[(new.log_evidence < level) & (new.verdicts[:, -1] == FINE), -1] = SURPRISING
            if (lost := new.log_evidence.isinf()).any():
                new[lost], new.log_evidence[lost], new.verdicts[lost, -1] = old[lost], -math.inf, UNEXPLAINED
        return list(sets)

    def _temper(self, model: int, before: ParticleSet, history: History, number: int) -> tuple[ParticleSet, Tensor]:
        """One model's particles after the last result, and the log evidence below which that is a surprise."""
        coordinates, key, alive = self.coordinates[model], (self.seed, model, number), before.log_evidence > -math.inf
        if not alive.all():
            new, level = before.copy(), before.log_evidence.clone()
            if alive.any():
                new[alive], level[alive] = self._temper(model, before[alive], history[alive], number)
            return new, level
        after = temper(coordinates, before, history, history.stage - 1, key, self.outside)
        for row in (after.particles.undefined - before.undefined > MOSTLY_NAN).nonzero()[:1, 0].tolist():
            draws = coordinates.draws(before.points[row : row + 1])
            raise SimulationError(coordinates.likelihood.explain_nan(draws, history[row : row + 1]))
        after.particles.verdicts[~after.reached, -1] = UNREACHED
        return after.particles, surprise_level(coordinates, before, after, history, key)

    def _restart(
        self, model: int, now: ParticleSet, reserve: Reserve, history: History, level: Tensor, key: Key
    ) -> ParticleSet:
        """For one history: the particles with the best evidence, of these and of some that came by other paths.

        The slower path is spared if the first explains the result, whose log evidence is then above ``level``.
        """
        for path, factor in (all_at_once, 1), (latest_first, RESTART_FACTOR):
            again = path(self.priors[model], history, factor * self.count, key)
            if again is not None and again.log_evidence > now.log_evidence + BETTER:
                with seeded(*key, "restart"):
                    again = again.picked(again.ancestors(self.count))
                verdicts = now.verdicts.masked_fill(now.verdicts == UNREACHED, FINE)
                now = replace(again, verdicts=verdicts, undefined=now.undefined)
            explained = now.log_evidence > level and now.verdicts[0, -1] == FINE
            if explained and reserve.missed(now) < now.log_evidence + BETTER:
                break
        if reserve.missed(now) > now.log_evidence + CERTAINLY_MISSED and now.verdicts[0, -1] == FINE:
            now.verdicts[0, -1] = MISSED
        reserve.discount(now.log_evidence)
        return now
