"""Whether simulated studies meet a target often enough, and where their precision is heading."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import limits
from ..live.posterior import SUMMARY_SAMPLES, Beliefs
from ..live.stopping import Until
from ..problem.trajectories import Trajectories
from .studies import Curve

Z = 1.96  # of a 95% interval
DRAWS = 2048  # of each posterior; the planner's standard deviations then have errors of about 0.5%
POSTERIOR_ERROR = 0.01  # twice that, by which the interval is widened
CROWDED = 0.25  # the share of studies within that error of the target, above which more draws are taken
MOST_NUMBERS = 2**24  # in those draws
LEVELLED = 0.05  # a precision that grows by less than this share when the runs double has levelled off


class Trend(NamedTuple):
    """Of one name, at the end of a curve."""

    runs: float  # at which its target is met, if the precision goes on growing in proportion to the runs
    levelled: bool  # whether it has stopped improving, too far from the target for any study that we allow


@dataclass(frozen=True)
class Target:
    """A rule that is to hold in the share ``assurance`` of studies. Measures are ``[studies, names]``."""

    until: Until
    assurance: float

    def measure(self, beliefs: Beliefs, runs: Trajectories) -> Tensor:
        def with_draws(draws: int) -> Tensor:
            return torch.stack(list(self.until.measures(beliefs, draws).values()), 1)

        measures = with_draws(DRAWS)
        # Where all studies are about as precise, as under a linear model, that error alone could decide.
        if self.share(measures, POSTERIOR_ERROR) - self.share(measures, -POSTERIOR_ERROR) > CROWDED:
            affordable = MOST_NUMBERS // (runs.parameters.numel() + runs.nuisance.numel() + len(runs))
            return with_draws(max(DRAWS, min(SUMMARY_SAMPLES, affordable)))
        return measures

    def excess(self, measures: Tensor) -> Tensor:
        """Each measure over its goal, so 1 or less where that is met. Its square falls as one over the runs."""
        parts = []
        for (name, goal), own in zip(self.until.goals.items(), measures.T, strict=True):
            if name in self.until.certain:  # the chance of a wrong answer falls exponentially
                parts.append((math.log1p(-goal) / (-own).log1p()).sqrt())
            else:
                parts.append(own / goal)
        return torch.stack(parts, 1).nan_to_num(math.inf).clamp(1e-6, 1e12)

    def share(self, measures: Tensor, slack: float = 0.0) -> float:
        return float((self.excess(measures) <= 1 + slack).all(1).double().mean())

    def enough(self, measures: Tensor) -> bool:
        return self.share(measures) >= self.assurance

    def perhaps(self, measures: Tensor) -> bool:
        return self.share(measures, POSTERIOR_ERROR) >= self.assurance - self._margin(len(measures))

    def surely(self, measures: Tensor) -> bool:
        return self.share(measures, -POSTERIOR_ERROR) >= self.assurance + self._margin(len(measures))

    def _margin(self, studies: int) -> float:
        """Of the score test of a binomial share, whose inverse is Wilson's interval."""
        return Z * math.sqrt(self.assurance * (1 - self.assurance) / studies)

    def reached(self, measures: Tensor, share: float) -> list[float]:
        """For each name, the measure that this share of the studies reaches or betters."""
        order = self.excess(measures).argsort(0)
        return measures.gather(0, order)[math.ceil(share * len(measures) - 1e-9) - 1].tolist()

    def trends(self, curve: Curve) -> dict[str, Trend]:
        """For the names that fall short at the end, from the growth of their precision over the last half."""
        last = max(curve)
        half = max((runs for runs in curve if runs <= last / 2), default=last)
        now = self.excess(curve[last])
        growth = 2 * (self.excess(curve[half]) / now).log()
        lacking = now.quantile(self.assurance, 0, interpolation="higher").square() - 1
        mean, error = growth.mean(0), growth.std(0) / math.sqrt(len(growth))
        hopeful = mean + Z * error
        runs, fewest = (last + (last - half) * lacking / (-torch.expm1(-x)).clamp(min=0) for x in (mean, hopeful))
        levelled = (hopeful < LEVELLED) & (fewest > limits.HORIZON)
        return {
            name: Trend(float(runs[i]), bool(levelled[i])) for i, name in enumerate(self.until.names) if lacking[i] > 0
        }
