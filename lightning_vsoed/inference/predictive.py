"""The posterior predictive distribution of one history: its results as the fitted model would give them again."""

import math

import torch
from torch import Tensor

from ..numerics.densities import unclamped
from ..problem.distributions import draw_seed, unvalidated
from ..problem.trajectories import History
from ..seeding import seeded
from .likelihood import ModelLikelihood
from .observations import Output
from .particles import Particles


class ParticlePredictive:
    """Results are ``[draws, repeats, designs, columns]``: ``repeats`` for each posterior draw, from torch's stream."""

    from_likelihood = True

    def __init__(self, particles: Particles) -> None:
        self.particles, self.history = particles, particles.history

    @torch.no_grad()
    def replicates(self, draws: int, repeats: int, first: int = 0) -> Tensor:
        """At the history's designs from ``first`` on, each after the real results before it; NaN if not known."""
        with unvalidated():
            return torch.cat([self._replicates(*model, repeats, first) for model in self._posterior_draws(draws)])

    @torch.no_grad()
    def at(self, designs: Tensor, draws: int, repeats: int) -> Tensor:
        """Of the next experiment, at each of ``designs [count, design]``. After the last, of that one again."""
        history = self.history.before(min(self.history.stage, self.particles.filter.simulator.problem.horizon - 1))
        with unvalidated():
            parts = [
                _sample(likelihood.outputs(values, designs[None], history), values.shape[1], repeats)
                for likelihood, values in self._posterior_draws(draws)
            ]
        return torch.cat(parts)

    def curve(self, designs: Tensor, draws: int, repeats: int) -> Tensor | None:
        ordered = any(likelihood.ordered for likelihood in self.particles.filter.likelihoods)
        return None if ordered else self.at(designs, draws, repeats)

    def plainly_fits(self) -> bool:
        return False

    def _posterior_draws(self, count: int) -> list[tuple[ModelLikelihood, Tensor]]:
        """For each model its share of the draws, ``[1, share, width]``."""
        ends = (self.particles.log_models[0].exp().cumsum(0) * count).round().long()
        shares = ends.diff(prepend=ends.new_zeros(1)).tolist()
        likelihoods = self.particles.filter.likelihoods
        return [(likelihoods[i], self.particles.draws(i, share)) for i, share in enumerate(shares) if share]

    def _replicates(self, likelihood: ModelLikelihood, values: Tensor, repeats: int, first: int) -> Tensor:
        history = self.history
        if not likelihood.ordered:
            outputs = likelihood.outputs(values, history.designs[:, first:], history.before(0))
            return _sample(outputs, values.shape[1], repeats)
        lost = history.observations.isnan()
        if not (likelihood.reads_history and lost.any()):
            return _stage_by_stage(likelihood, values, history, repeats, first)
        # A result that builds on a lost reading cannot be replicated. It shows by changing with that reading.
        key, versions = draw_seed(), []
        for stand_in in likelihood.simulator.pilot().observations.flatten(0, 1).aminmax(dim=0):
            filled = History(history.designs, history.observations.where(~lost, stand_in), history.context)
            with seeded(key):
                versions.append(_stage_by_stage(likelihood, values, filled, repeats, first))
        return versions[0].masked_fill((versions[0] != versions[1]).flatten(0, 1).any(0), math.nan)


def _stage_by_stage(likelihood: ModelLikelihood, values: Tensor, history: History, repeats: int, first: int) -> Tensor:
    stages = []
    for stage in range(first, history.stage):
        outputs = likelihood.outputs(values, history.designs[:, stage : stage + 1], history.before(stage), False)
        stages.append(_sample(outputs, values.shape[1], repeats))
    return torch.cat(stages, 2)


def _sample(outputs: list[Output], draws: int, repeats: int) -> Tensor:
    """Each output has a flat batch of ``designs * draws``."""
    parts = [
        unclamped(output.distribution).sample((repeats,)).double().reshape(repeats, -1, draws, math.prod(output.shape))
        for output in outputs
    ]
    return torch.cat(parts, -1).permute(2, 0, 1, 3)
