"""The tempering path from the posterior before some results to the posterior after them.

Ordinarily their likelihood is raised to a power that grows from 0 to 1. Where the noise depends on the
unknowns, a power favours those with wide noise all along the way, and the particles of a narrow mode die
before it counts. So where the noise varies very much, the path adds the same extra noise to all particles
instead, and shrinks that to none. This takes more steps, and each costs more.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..problem.trajectories import History
from .defensive import DefensivePrior
from .likelihood import ModelLikelihood

# Noise is added where the log of its scale has this standard deviation among the particles, a factor of 25.
VARIED_NOISE = 3.2
LOWEST = -1e30  # a log-likelihood of -inf would give NaN at the power 0


@dataclass
class TemperingPath:
    """For the experiments from ``split`` on.

    Its ``terms`` are ``[2 or 3, batch, count]``: the log-likelihood before ``split``, that after it, and where
    noise is added, each particle's typical log-likelihood, which measures how narrow its noise is. A path that
    starts from the defensive prior has its ratio to the prior in the first term, and takes it out in the second.
    """

    likelihood: ModelLikelihood
    history: History
    split: int
    power: Tensor  # [batch, 1], how far each row has come
    level: Tensor | None = None  # [batch, 1], the mean of the third term; NaN in a row to which no noise is added
    start_from: DefensivePrior | None = None

    def __getitem__(self, rows: Tensor) -> "TemperingPath":
        level = None if self.level is None else self.level[rows]
        return replace(self, history=self.history[rows], power=self.power[rows], level=level)

    def first_terms(self, points: Tensor, draws: Tensor, before: Tensor) -> tuple[Tensor, Tensor]:
        """The terms of draws whose log-likelihood ``before`` the split is known, and where the rest is NaN."""
        likelihood, history, split = self.likelihood, self.history, self.split
        after = likelihood.split_log_prob(draws, history, split, split)[1]
        terms = self._from_start(_finite(torch.stack([before, after])), points, draws)
        if history.stage == split + 1 and likelihood.noise_varies and self.start_from is None:
            terms = torch.cat([terms, likelihood.typical_log_prob(draws, history)[None]])
            spread, level = torch.std_mean(terms[2], 1, keepdim=True)
            self.level = level.where(spread > VARIED_NOISE, torch.nan)
        return terms, after.isnan()

    @property
    def adds_noise(self) -> bool:
        return self.level is not None and not self.level.isnan().all()

    def terms(self, points: Tensor, draws: Tensor) -> Tensor:
        terms = self._from_start(
            _finite(self.likelihood.split_log_prob(draws, self.history, self.split)), points, draws
        )
        if self.level is None:
            return terms
        needed = bool(((self.power < 1) & self.level.isfinite()).any())
        return torch.cat([terms, self.likelihood.typical_log_prob(draws, self.history)[None] if needed else terms[:1]])

    def _from_start(self, terms: Tensor, points: Tensor, draws: Tensor) -> Tensor:
        if self.start_from is not None:
            log_ratio = self.start_from.log_ratio(points, draws)
            terms[0] += log_ratio
            terms[1] -= log_ratio
        return terms

    def tempered(self, terms: Tensor, power: Tensor | None = None) -> Tensor:
        """What stands for the log-likelihood after the split: 0 at the power 0, and itself at 1."""
        power = self.power if power is None else power
        if self.level is None or not self.adds_noise:
            return power * terms[1]
        # For normal noise this is, but for a constant, the log-likelihood with a variance added to it.
        columns, excess = self.history.observations.shape[2], (terms[2] - self.level).clamp(-40, 40)
        width = power + (1 - power) * (2 / columns * excess).exp()
        widened = power / width * (terms[1] - self.level - excess) - columns / 2 * width.log() + excess
        return (widened + power * self.level).where((power < 1) & self.level.isfinite(), power * terms[1])


def _finite(log_likelihood: Tensor) -> Tensor:
    return log_likelihood.nan_to_num_(LOWEST, LOWEST, LOWEST).clamp_(min=LOWEST)
