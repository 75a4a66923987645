"""The tempering path from the posterior before some results to the posterior after them.

Ordinarily their likelihood is raised to a power that grows from 0 to 1. Where the noise depends on the
unknowns, a power favours those with wide noise all along the way, and the particles of a narrow mode die
before it counts. So where the noise varies very much, the path adds the same extra noise to all particles
instead, and shrinks that to none. This takes more steps, and each costs more.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..problem.trajectories import History
from .defensive import DefensivePrior
from .likelihood import ModelLikelihood

# Noise is added where the log of its scale has this standard deviation among the particles, a factor of 4.5.
VARIED_NOISE = 1.5
MOST_TYPICAL = 3  # experiments, whose noise stands for that of all those after the split
LOWEST = -1e30  # a log-likelihood of -inf would give NaN at the power 0


@dataclass
class TemperingPath:
    """For the experiments from ``split`` on.

    Its ``terms`` are ``[2 or 4, batch, count]``: the log-likelihood before ``split``, and that after it. A path that
    starts from the defensive prior has its ratio to the prior in the first term, and takes it out in the second.
    Where noise is added, the third is each particle's typical log-likelihood, which measures how narrow its noise
    is, and the fourth is the log of that ratio.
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
        terms, log_ratio = self._from_start(_finite(torch.stack([before, after])), points, draws)
        if likelihood.noise_varies and history.stage > split:
            typical = self._typical(draws)
            spread, level = torch.std_mean(typical, 1, keepdim=True)
            if (spread > VARIED_NOISE).any():
                self.level = level.where(spread > VARIED_NOISE, torch.nan)
                terms = torch.cat([terms, typical[None], log_ratio[None]])
        return terms, after.isnan()

    @property
    def adds_noise(self) -> bool:
        return self.level is not None and not self.level.isnan().all()

    def terms(self, points: Tensor, draws: Tensor) -> Tensor:
        log_likelihoods = _finite(self.likelihood.split_log_prob(draws, self.history, self.split))
        terms, log_ratio = self._from_start(log_likelihoods, points, draws)
        if self.level is None:
            return terms
        needed = bool(((self.power < 1) & self.level.isfinite()).any())
        return torch.cat([terms, self._typical(draws)[None] if needed else terms[:1], log_ratio[None]])

    def _typical(self, draws: Tensor) -> Tensor:
        """The mean for one experiment, over some that are evenly spaced."""
        last, step = self.history.stage, math.ceil((self.history.stage - self.split) / MOST_TYPICAL)
        stages = range(last, self.split, -step)
        return torch.stack([self.likelihood.typical_log_prob(draws, self.history.before(k)) for k in stages]).mean(0)

    def _from_start(self, terms: Tensor, points: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """The first two terms, and the log ratio of the start to the prior."""
        if self.start_from is None:
            return terms, torch.zeros_like(terms[0])
        log_ratio = self.start_from.log_ratio(points, draws)
        terms[0] += log_ratio
        terms[1] -= log_ratio
        return terms, log_ratio

    def tempered(self, terms: Tensor, power: Tensor | None = None) -> Tensor:
        """What stands for the log-likelihood after the split: 0 at the power 0, and itself at 1."""
        power = self.power if power is None else power
        if self.level is None or not self.adds_noise:
            return power * terms[1]
        # For normal noise this is, but for a constant, the log-likelihood with a variance added to it.
        results = self.history.observations[:, self.split :]
        readings, columns = (~results.isnan()).sum((1, 2))[:, None], results.shape[2]
        level, excess = self.level / columns, (terms[2] - self.level).clamp(-40, 40) / columns  # for one reading
        width = power + (1 - power) * (2 * excess).exp()
        misfit = terms[1] + terms[3] - readings * (level + excess)
        widened = power / width * misfit + readings * (excess - width.log() / 2 + power * level) - power * terms[3]
        return widened.where((power < 1) & self.level.isfinite(), power * terms[1])


def _finite(log_likelihood: Tensor) -> Tensor:
    return log_likelihood.nan_to_num_(LOWEST, LOWEST, LOWEST).clamp_(min=LOWEST)
