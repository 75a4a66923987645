"""Where the calls that failed lie, and where those that worked do."""

import math
from collections import Counter

import torch
from torch import Tensor

from ..problem.emulation_note import LearnedRegion, Span
from ..problem.model import Model
from ..problem.problem import Problem
from ..problem.variables import columns
from .calls import Calls
from .running import RAISED_TOGETHER

EVIDENT = 10.0  # the log-likelihood that a bound must gain, having been chosen among all columns and all cuts
MOST_BOUNDS = 3


def failure_counts(batches: list[Calls]) -> dict[str, int]:
    """By the way in which they failed, the most common first. Errors of one class count together."""
    counts: Counter[str] = Counter()
    examples: dict[str, str] = {}
    for batch in (batch for batch in batches if batch.failure):
        counts[examples.setdefault(batch.failure.partition(":")[0], batch.failure)] += len(batch)
    return dict(counts.most_common())


def learned_region(problem: Problem, model: Model, batches: list[Calls]) -> tuple[LearnedRegion, str]:
    """The region, and a sentence on where calls failed, which is empty if no place stands out."""
    unknowns = model.prior.variables + model.nuisance.variables
    names = columns(unknowns) + problem.design.names + columns(problem.context.variables)
    batches = [batch for batch in batches if not batch.failure.startswith(RAISED_TOGETHER)]
    values = torch.cat([torch.cat([x.inputs[k] for k in ("parameters", "design", "context")], 1) for x in batches])
    failed = torch.cat([torch.full((len(batch),), bool(batch.failure)) for batch in batches])
    ends = zip(names, *(end.tolist() for end in values[~failed].aminmax(dim=0)), strict=True)
    spans = tuple(Span(*own) for own in ends)

    inside = torch.ones_like(failed)
    bounds: list[Span] = []
    while len(bounds) < MOST_BOUNDS and (found := _best_bound(names, values[inside], failed[inside])):
        bounds.append(found[0])
        inside &= found[0].holds(values[:, found[1]])
        if failed[inside].double().mean() > 0.9:
            break
    if not bounds:
        return LearnedRegion(spans), ""
    rate, elsewhere = (float(failed[rows].double().mean()) for rows in (inside, ~inside))
    sentence = f"Where {' and '.join(map(str, bounds))}, {rate:.0%} of calls fail; elsewhere, {elsewhere:.0%}"
    return LearnedRegion(spans, tuple(bounds) if rate > 0.5 else ()), sentence


def _best_bound(names: list[str], values: Tensor, failed: Tensor) -> tuple[Span, int] | None:
    """The cut of one column that best parts the failures from the rest, and that column."""
    if len(values) < 2:
        return None
    ordered, order = values.sort(0)
    total, count = failed.sum().double(), len(failed)
    below, rows = failed[order].double().cumsum(0)[:-1], torch.arange(1, count).double()[:, None]
    gain = _log_likelihood(below, rows) + _log_likelihood(total - below, count - rows) - _log_likelihood(total, count)
    gain = gain.masked_fill(ordered[1:] == ordered[:-1], -math.inf)
    if not gain.max() > EVIDENT:
        return None
    row, column = divmod(int(gain.argmax()), len(names))
    cut, fails_below = float(ordered[row : row + 2, column].mean()), below[row, column] / (row + 1) > total / count
    return Span(names[column], *((None, cut) if fails_below else (cut, None))), column


def _log_likelihood(failures: Tensor, count: Tensor | int) -> Tensor:
    return failures.xlogy(failures / count) + (count - failures).xlogy(1 - failures / count)
