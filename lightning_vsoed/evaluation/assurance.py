"""From simulated studies to the number of runs that meets a target, with its error."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import limits
from ..live.posterior import SUMMARY_SAMPLES, Beliefs
from ..live.stopping import Until
from ..problem.trajectories import Trajectories
from .studies import Curve, first_enough, interval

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


class SampleSize:
    """What ``sample_size`` found. It prints as a few sentences.

    Attributes:
        runs: The fewest runs that are enough, or ``None`` if none of the numbers tried is.
        error: Its Monte Carlo standard error.
        interval: Its 95% interval. The upper end is ``None`` if it lies beyond the numbers tried.
        unidentified: The names whose precision has levelled off short of the target, so that no number is enough.
        extrapolated: A rough and rather low figure, if more runs than were tried would be enough.
        studies: How many were simulated.
        curve: For each number of ``runs``: the ``share`` of studies that meet the target, its ``stderr``, and by name
            the ``median`` study's precision and the one that is ``assured``.
    """

    def __init__(self, target: Target, curve: Curve, subject: str, limit: str) -> None:
        """``limit`` is a sentence on why no more runs were tried."""
        self.until, self.assurance, self.subject, self._limit = target.until, target.assurance, subject, limit
        self.runs, self.studies = first_enough(curve, target.enough), len(curve[0])
        self.interval = low, high = interval(curve, target.perhaps, target.surely)
        self.error: float | None = None
        if self.runs is not None:
            self.error = (self.runs - low) / Z if high is None else (high - low) / (2 * Z)
        trends = target.trends(curve) if self.runs is None else {}
        self.unidentified = [name for name, trend in trends.items() if trend.levelled]
        needed = max((trend.runs for trend in trends.values()), default=math.inf)
        self.extrapolated = None if self.unidentified or math.isinf(needed) else round(float(f"{needed:.2g}"))
        self.curve = [self._point(target, runs, measures) for runs, measures in curve.items()]

    def _point(self, target: Target, runs: int, measures: Tensor) -> dict[str, Any]:
        share = target.share(measures)
        median, assured = (
            dict(zip(self.until.names, target.reached(measures, x), strict=True)) for x in (0.5, self.assurance)
        )
        stderr = math.sqrt(share * (1 - share) / self.studies)
        return {"runs": runs, "share": share, "stderr": stderr, "median": median, "assured": assured}

    def plot(self) -> Any:
        """The curve of precision against runs, as a matplotlib figure."""
        from .plots import precision_by_runs  # matplotlib is slow to import

        return precision_by_runs(self)

    def __repr__(self) -> str:
        last, (low, high) = self.curve[-1], self.interval
        wanted = f"{self.until} in {100 * self.assurance:g}% of studies"
        basis = f"{self.studies:,} simulated studies"
        if self.runs == 0:
            return f"No run is needed: by the prior alone, {self.until}."
        if self.runs is not None:
            ends = f"{low} or more" if high is None else f"{low} to {high}" if low < high else f"just {low}"
            mend = " Give more studies= to narrow that." * (high is None or high > 1.5 * low + 1)
            runs = f"{self.runs} run{'s' * (self.runs > 1)}"
            return f"After {runs} of {self.subject}, {wanted} (95% interval: {ends}, from {basis}).{mend}"
        if self.unidentified:
            levels = " and ".join(f"{x} at {self.until.shown(x, last['assured'][x], 2)}" for x in self.unidentified)
            return (
                f"No number of runs of {self.subject} is enough, or none below {limits.HORIZON:,}. By {last['runs']} "
                f"runs the precision has levelled off, with {levels}, and the target is that {wanted}. These results "
                "cannot identify it: measure something else, narrow the other priors, or ask for less."
            )
        further = f" The curve points to roughly {self.extrapolated:,} runs, or more." if self.extrapolated else ""
        return (
            f"{last['runs']} runs of {self.subject} are not enough: the target is that {wanted}, and that held in "
            f"{last['share']:.0%} of {basis}.{further} {self._limit}"
        )
