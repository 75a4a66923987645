"""Whether the model fits, and the results beside the fit, as the page draws them."""

import math
from collections.abc import Iterable
from typing import Any

from matplotlib.ticker import LogLocator, MaxNLocator

from ..live.columns import Column
from .state import Answer, ExperimentState

MOST_RESULTS = 4  # columns that are drawn
MARGIN = 0.06  # of an axis, at each end


def verdict(state: ExperimentState) -> Answer:
    """That of ``check_fit``, with each run named as on the page."""
    fit = state.experiment.check_fit()
    return fit | {"findings": [state.by_label(text) for text in fit["findings"]]}


def fit_charts(state: ExperimentState) -> list[Answer]:
    """For each result, its ``chart`` against the design or else against the fit, and its ``residuals`` by run."""
    fitted, columns = state.experiment.fitted(), {column.name: column for column in state.advisor.columns}
    # Where the order matters, a pending run between two results has a row too.
    rows = [run for run in state.ledger.runs if run.result is not None or state.advisor.spec.ordered]
    runs, charts = [rows[row - 1] for row in fitted["rows"]], []
    for result in [own for own in fitted["results"] if len(own["labels"]) <= 2][:MOST_RESULTS]:  # labels have no order
        column, design = columns[result["name"]], fitted["design"]
        x = design["values"] if design else result["fitted"]
        points = [
            {"label": state.label(run), "number": run.number, "x": own, "y": y, "residual": score, "censored": side}
            for run, own, y, score, side in zip(
                runs, x, result["measured"], result["residuals"], result["censored"], strict=True
            )
            if None not in (own, y, score)
        ]
        if points:
            chart = (
                _over_design(column, result, columns[design["name"]], design) if design else _over_fit(column, result)
            )
            charts.append({"name": _title(column), "points": points, "chart": chart, "residuals": _residuals(points)})
    return charts


def _over_design(column: Column, result: Answer, design_column: Column, design: Answer) -> Answer:
    curve = result["curve"]
    ends = (
        (curve["fitted"],) * 2 if column.kind == "binary" else (curve["low"], curve["high"])
    )  # a band would be 0 to 1
    band = [own for own in zip(design["grid"], ends[0], curve["fitted"], ends[1], strict=True) if None not in own]
    return {
        "x": _axis(_title(design_column), design["grid"], log=design["log"]),
        "y": _result_axis(column, [*result["measured"], *ends[0], *ends[1]]),
        "band": band,
    }


def _over_fit(column: Column, result: Answer) -> Answer:
    """The line is where the measured and the predicted agree."""
    values = [*result["measured"], *result["fitted"]]
    x = _axis("predicted chance" if column.kind == "binary" else "predicted", values)
    return {"x": x, "y": _result_axis(column, values), "band": [[x[end]] * 4 for end in ("low", "high")]}


def _residuals(points: list[Answer]) -> Answer:
    """The band holds 95% of normal scores."""
    x = _axis("residuals, by run", [point["number"] for point in points], whole=True)
    y = _axis("", [-3, 3, *(point["residual"] for point in points)], whole=True)
    return {"x": x, "y": y, "band": [[x[end], -1.96, 0, 1.96] for end in ("low", "high")]}


def _result_axis(column: Column, values: Iterable[float | None]) -> Answer:
    if column.kind == "binary" or column.labels:
        return _axis("", [0, 1]) | {"ticks": list(enumerate(column.labels or ("no", "yes")))}
    return _axis("", values, whole=column.kind == "integer")


def _axis(title: str, values: Iterable[float | None], log: bool = False, whole: bool = False) -> dict[str, Any]:
    known = [math.log(x) if log else x for x in values if x is not None]
    margin = MARGIN * (max(known) - min(known)) or 0.5 * abs(known[0]) or 1.0
    low, high = (math.exp(end) if log else end for end in (min(known) - margin, max(known) + margin))
    decades = log and high > 20 * low
    locator = LogLocator(numticks=4) if decades else MaxNLocator(4, integer=whole, steps=[1, 2, 5, 10], min_n_ticks=1)
    ticks = [[float(x), f"{x + 0.0:.12g}"] for x in locator.tick_values(low, high) if low <= x <= high]
    return {"title": title, "low": low, "high": high, "log": log, "ticks": ticks}


def _title(column: Column) -> str:
    return column.name + (f" ({column.unit})" if column.unit else "")
