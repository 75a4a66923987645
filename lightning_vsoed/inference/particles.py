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
from .moves import Chains, Guide, Key
from .particle_set import FINE, SURPRISING, UNEXPLAINED, UNREACHED, ParticleSet, anneal, joined, prior_cloud
from .tempering import Path

PARTICLES = 2048
RESCUE, PATIENCE = 4, 2  # times as many start afresh after a surprise, up to so many times


@dataclass
class Particles:
    """The posterior after a batch of histories."""

    filter: "ParticleFilter"
    history: History
    sets: list[ParticleSet]  # by model

    def __getitem__(self, rows: slice | Tensor) -> "Particles":
        return Particles(self.filter, self.history[rows], [cloud[rows] for cloud in self.sets])

    @property
    def log_evidence(self) -> Tensor:
        """``log p(history | model)``, ``[batch, models]``."""
        return torch.stack([cloud.log_evidence for cloud in self.sets], 1)

    @property
    def log_models(self) -> Tensor:
        """The models' log posterior probabilities, ``[batch, models]``."""
        prior = torch.tensor(self.filter.simulator.problem.probabilities, dtype=torch.float64).log()
        return (self.log_evidence.clamp(min=-1e300) + prior).log_softmax(1)

    @property
    def verdicts(self) -> Tensor:
        """How the model that did best by each result did, ``[batch, stage]``."""
        return torch.stack([cloud.verdicts for cloud in self.sets]).amin(0)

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
                cloud = self.sets[model][rows]
                cloud = cloud.picked(cloud.pick(count + count % 2))
                fits, power = torch.stack([torch.zeros_like(cloud.fit), cloud.fit]), torch.ones(len(cloud.fit), 1)
                chains = Chains(
                    coordinates, Path(coordinates.likelihood, self.history[rows], 0, power), cloud.points, fits
                )
                chains.mix((key,))
                parts.append(coordinates.draws(chains.points[..., torch.randperm(count)]))
        return torch.cat(parts)


class ParticleFilter:
    """Makes the :class:`Particles` of histories, with ``count`` particles for each model."""

    def __init__(
        self, likelihoods: list[ModelLikelihood], count: int = PARTICLES, seed: int = 0, guide: Guide | None = None
    ) -> None:
        self.likelihoods, self.simulator = likelihoods, likelihoods[0].simulator
        self.count, self.seed, self.guide = count + count % 2, seed, guide
        self.coordinates = [Coordinates(likelihood) for likelihood in self.likelihoods]
        # Once glibc has freed a block this large it keeps smaller ones for reuse, which saves a quarter of the time.
        torch.empty(30 * 2**20, dtype=torch.uint8)

    @torch.no_grad()
    def run(self, history: History, earlier: Particles | None = None) -> Particles:
        """The posterior after ``history``. ``earlier``, for its first experiments, saves their work."""
        size, parts = max(1, 3 * CHUNK // 2 // self.count), []
        with unvalidated():
            for rows in (slice(first, first + size) for first in range(0, len(history), size)):
                own = history[rows]
                if earlier is None:
                    models = enumerate(self.coordinates)
                    clouds = [prior_cloud(c, len(own), self.count, (self.seed, model)) for model, c in models]
                else:
                    clouds = earlier[rows].sets
                for stage in range(clouds[0].verdicts.shape[1], history.stage):
                    clouds = self._update(clouds, own.before(stage + 1))
                parts.append(clouds)
        return Particles(self, history, [joined(own) for own in zip(*parts, strict=True)])

    def absorb(self, history: History, clouds: list[ParticleSet], stage: int) -> Particles:
        """From ``clouds`` after ``stage`` experiments, all the later ones at once and without a check of them."""
        pairs = enumerate(zip(self.coordinates, clouds, strict=True))
        return Particles(self, history, [anneal(c, x, history, stage, (self.seed, i))[0] for i, (c, x) in pairs])

    def _update(self, before: list[ParticleSet], history: History) -> list[ParticleSet]:
        """Take in the last experiment of ``history``."""
        clouds, came = [cloud.copy() for cloud in before], ~history.observations.isnan().all(2)
        for cloud in clouds:
            verdict = torch.where(cloud.log_evidence > -math.inf, FINE, UNEXPLAINED).to(torch.int8)
            cloud.verdicts = torch.cat([cloud.verdicts, verdict[:, None]], 1)
        # Lost results are not counted in the key, so that they change nothing at all.
        counts = came.sum(1) * came[:, -1]
        for count in counts[counts > 0].unique().tolist():
            rows = (counts == count).nonzero()[:, 0]
            for cloud, new in zip(clouds, self._take([x[rows] for x in clouds], history[rows], count), strict=True):
                cloud[rows] = new
        return clouds

    def _take(self, before: list[ParticleSet], history: History, number: int) -> list[ParticleSet]:
        clouds, floors = [cloud.copy() for cloud in before], []
        for model, (coordinates, old, cloud) in enumerate(zip(self.coordinates, before, clouds, strict=True)):
            key, floor = (self.seed, model, number), old.log_evidence.clone()
            if len(rows := (old.log_evidence > -math.inf).nonzero()[:, 0]):
                old, own = (old, history) if len(rows) == len(history) else (old[rows], history[rows])
                new, last, reached = anneal(coordinates, old, own, history.stage - 1, key, self.guide)
                cloud[rows], floor[rows] = new, _floor(coordinates, old, new, last, own, key)
                cloud.verdicts[rows[~reached], -1] = UNREACHED
            floors.append(floor)
        # If no model expected the result, the fault may be the particles': they may have lost the true peak.
        odd = [(x.log_evidence < floor) for x, floor in zip(clouds, floors, strict=True)]
        odd = [own | x.log_evidence.isinf() | (x.verdicts[:, -1] != FINE) for own, x in zip(odd, clouds, strict=True)]
        stumped = torch.stack(odd).all(0) & (number > 1)
        for model, (old, cloud, floor) in enumerate(zip(before, clouds, floors, strict=True)):
            alive = old.log_evidence > -math.inf
            for row in (stumped & alive & (old.verdicts.count_nonzero(1) < PATIENCE)).nonzero()[:, 0].tolist():
                again = self._afresh(self.coordinates[model], history[row : row + 1], (self.seed, model, number))
                if again is not None and again.log_evidence > cloud.log_evidence[row] + 2:
                    earlier = old.verdicts[row : row + 1].clamp(max=SURPRISING)  # all has now been reached
                    cloud[row : row + 1] = replace(again, verdicts=earlier)
            lost = cloud.log_evidence.isinf()
            cloud[lost], cloud.log_evidence[lost] = old[lost], -math.inf
            cloud.verdicts[(cloud.log_evidence < floor) & (cloud.verdicts[:, -1] == FINE), -1] = SURPRISING
            cloud.verdicts[lost, -1] = UNEXPLAINED
        return clouds

    def _afresh(self, coordinates: Coordinates, history: History, key: Key) -> ParticleSet | None:
        """With more particles and by another path: the latest result first, if the order is free."""
        if not coordinates.likelihood.ordered:
            history = replace(history, designs=history.designs.flip(1), observations=history.observations.flip(1))
        cloud, done = prior_cloud(coordinates, 1, RESCUE * self.count, key), 0
        while done < history.stage:
            start, done = done, min(history.stage, done + 1 + done // 3)
            cloud, _, reached = anneal(coordinates, cloud, history.before(done), start, (*key, "afresh", done))
            if not reached or cloud.log_evidence.isinf():
                return None
        with seeded(*key, "afresh"):
            return cloud.picked(cloud.pick(self.count))


def _floor(
    coordinates: Coordinates, before: ParticleSet, after: ParticleSet, last: Tensor, history: History, key: Key
) -> Tensor:
    """The log evidence below which the last result, whose log-likelihoods are ``last``, is a surprise."""
    likelihood, result = coordinates.likelihood, history.observations[:, -1]
    margin, none = 10 + 3 * math.sqrt(result.shape[1]), torch.full_like(after.log_evidence, -math.inf)
    counted = all(variable.discrete for variable in likelihood.simulator.observations)
    if counted and (after.log_evidence > before.log_evidence - margin).all():  # no probability is above 1
        return none
    with seeded(*key, "surprise"):
        draws = coordinates.draws(before.resampled(128).points)
        found = likelihood.distribution(draws, history.designs[:, -1:], history.before(history.stage - 1), False)
        drawn = found.draw().double()
    low, high = drawn.aminmax(dim=-1)
    usual = found.log_prob(drawn.masked_fill(result.isnan()[..., None], math.nan)[None])[0].nanmedian(1).values
    # A very sharp result has a low evidence too; but it lies among those forecast, and is then fitted well.
    suspect = ((result - (low + high) / 2).abs() > high - low).any(1)
    suspect |= (after.log_weights.exp() * last).sum(1) < usual - margin
    suspect &= ~(history.observations[:, :-1].isnan().any(2).any(1) & likelihood.reads_history)
    return (before.log_evidence + usual - margin).where(suspect, none)
