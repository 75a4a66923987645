"""The answer of ``sample_size``: the number of runs with its error, in words and as a figure."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from torch import Tensor

from .. import limits
from .assurance import Target, Z
from .plots import BLUE, GREEN, GREY, RED, _grid, _text
from .studies import Curve, first_enough, interval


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

    def plot(self) -> Figure:
        """The curve of precision against runs, as a matplotlib figure."""
        return _precision_by_runs(self)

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


def _precision_by_runs(found: SampleSize) -> Figure:
    """Each target's precision against the runs; and the share of studies that meet all, with two standard errors."""
    until, names = found.until, found.until.names[:3]
    figure, (axes,) = _grid(1, len(names) + 1, 4.2, 3.4, sharex=True)
    runs, share, error = (np.array([point[key] for point in found.curve]) for key in ("runs", "share", "stderr"))
    assured, style = f"{100 * found.assurance:g}% of studies", ".-" if len(runs) < 40 else "-"
    for name, ax in zip(names, axes, strict=False):
        for key, label, colour in (("assured", assured, BLUE), ("median", "half of them", GREEN)):
            ax.plot(runs, [point[key][name] for point in found.curve], style, color=colour, label=label)
        ax.axhline(until.goals[name], color=GREY, linestyle="--", label="target")
        what = "probability of the likeliest" if name in until.certain else "posterior standard deviation"
        ax.set(title=_text(name), ylabel=what + " / mean" * (name in until.relative))
        if name not in until.certain:  # a prior mean near 0 makes the first relative figures huge
            top = max(8 * until.goals[name], 1.3 * np.nan_to_num(found.curve[-1]["assured"][name], posinf=0))
            ax.set_ylim(0, min(ax.get_ylim()[1], top))
        if name in until.certain | until.relative:
            ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    axes[0].legend(frameon=False)
    axes[-1].plot(runs, share, style, color=BLUE)
    axes[-1].fill_between(runs, share - 2 * error, (share + 2 * error).clip(max=1), color=BLUE, alpha=0.2, linewidth=0)
    axes[-1].axhline(found.assurance, color=GREY, linestyle="--")
    title = "no number is enough" if found.unidentified else f"{runs[-1]} runs are not enough"
    title = title if found.runs is None else f"runs needed: {found.runs}"
    axes[-1].set(title=title, ylabel="studies that meet the target", ylim=(-0.02, 1.02))
    axes[-1].yaxis.set_major_formatter(PercentFormatter(1))
    for ax in axes:
        ax.set(xlabel="runs")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if found.runs is not None:
            ax.axvline(found.runs, color=RED, linewidth=1)
    return figure
