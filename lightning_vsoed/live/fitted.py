"""The measured results beside the fitted model, as plain lists that a page or a plot can draw."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..inference.residuals import normal_scores
from ..problem.choice import Choice
from ..problem.spaces import Interval
from ..problem.times import Times
from ..problem.trajectories import History
from ..seeding import seeded
from .columns import Column, as_recorded, in_experiment
from .contract import AdvisorContract, Predictive

DRAWS, REPEATS = 128, 32
POINTS = 80  # of a curve
MOST_COLUMNS, MOST_ROWS = 12, 500  # the first columns and the latest rows are given


def fitted_results(
    advisor: AdvisorContract, history: History, predictive: Predictive | None, level: float
) -> dict[str, Any]:
    """See ``Experiment.fitted``."""
    first = max(0, history.stage - MOST_ROWS)
    found: dict[str, Any] = {"level": level, "rows": list(range(first + 1, history.stage + 1)), "design": None}
    if predictive is None or not history.stage:
        return found | {"results": []}
    grid, log = _grid(advisor)
    with seeded("fitted"):
        replicates = predictive.replicates(DRAWS, REPEATS, first).flatten(0, 1).numpy()
        curves = None if grid is None else predictive.curve(grid[:, None], DRAWS, REPEATS)
    replicates = as_recorded(advisor.columns, history, replicates, first)
    if grid is not None and curves is not None:
        values = history.designs[0, first:, 0].tolist()
        found["design"] = {"name": advisor.design_names[0], "log": log, "values": values, "grid": grid.tolist()}
    observed = [column for column in advisor.columns if column.role == "observation"][:MOST_COLUMNS]
    context, first_observed = history.context[0].tolist(), len(advisor.columns) - len(advisor.observation_names)
    by_row = [in_experiment(advisor.columns, context + design) for design in history.designs[0, first:].tolist()]
    found["results"] = []
    for i, column in enumerate(observed):
        measured, own = history.observations[0, first:, i].numpy(), replicates[..., i]
        scores = normal_scores(np.vstack([measured, own]))[0]
        discrete = column.kind in ("integer", "binary")
        found["results"].append(
            {"name": column.name, "kind": column.kind, "labels": list(column.labels), "measured": _plain(measured)}
            | {"censored": [_side(row[first_observed + i], x) for row, x in zip(by_row, measured, strict=True)]}
            | _band(own, level, discrete)
            | {"residuals": _plain(np.where(np.isnan(measured + own[0]), math.nan, scores))}
            | {"curve": None if curves is None else _band(curves[..., i].flatten(0, 1).numpy(), level, discrete)}
        )
    return found


def _side(column: Column, number: float) -> int:
    """-1 for a result below a limit, 1 for one above, and 0 for any other."""
    return next((1 if limit.upper else -1 for limit in column.limits if limit.holds(number)), 0)


def _grid(advisor: AdvisorContract) -> tuple[Tensor | None, bool]:
    """The designs of a curve, if a design is one number; and whether its scale is logarithmic."""
    space = advisor.space.parts[0].space
    if advisor.space.size > 1:
        return None, False
    if isinstance(space, Choice):
        numbers = sorted(space.numbers)[:: math.ceil(len(space.values) / POINTS)]
        return None if space.labelled else torch.tensor(numbers, dtype=torch.float64), False
    if not isinstance(space, Interval | Times):
        return None, False
    log = getattr(space, "log", False)
    return torch.from_numpy((np.geomspace if log else np.linspace)(space.low, space.high, POINTS)), log


def _band(results: np.ndarray, level: float, discrete: bool) -> dict[str, list[float | None]]:
    """Of ``[count, designs]``. The middle is the median, but for whole numbers the mean, which has no steps."""
    low, median, high = np.quantile(results, [(1 - level) / 2, 0.5, (1 + level) / 2], 0, method="nearest")
    return {"fitted": _plain(results.mean(0) if discrete else median), "low": _plain(low), "high": _plain(high)}


def _plain(values: np.ndarray) -> list[float | None]:
    return [x if math.isfinite(x) else None for x in values.tolist()]
