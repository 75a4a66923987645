"""A problem and an experiment as the page shows them, with each number already in words."""

import hashlib
import math
from typing import Any

from ..errors import InputError
from ..live.columns import Column
from ..live.status import shown_design, status
from ..problem.precision import shown
from .store import Store

ROLES = ("context", "design", "observation")
UNDONE = 5  # the latest ones are offered


def describe(store: Store) -> dict[str, Any]:
    advisor = store.advisor
    columns = {role: [_field(store, c) for c in advisor.columns if c.role == role] for role in ROLES}
    ability = {"failed_runs": advisor.takes_missing, "plans_ahead": advisor.plans_ahead}
    return {"horizon": advisor.horizon, "batch": advisor.spec.batch, "until": store.until, **ability, **columns}


def _field(store: Store, column: Column) -> dict[str, Any]:
    options = [
        {"text": str(value), "value": value} for value in (column.choice.values if column.choice else column.labels)
    ]
    if column.kind == "binary" and not options:
        options = [{"text": "yes", "value": 1}, {"text": "no", "value": 0}]
    space = _space(store, column)
    low, high = (getattr(space, end, None) for end in ("low", "high"))
    hint = "a whole number" if column.kind == "integer" and not options else ""
    if low is not None and high is not None:
        hint = f"{shown(low, high - low)} to {shown(high, high - low)}"
    return {"name": column.name, "kind": column.kind, "options": options, "low": low, "high": high, "hint": hint}


def _space(store: Store, column: Column) -> Any:
    ranged = column.role == "design" and not column.choice
    return next(part.space for part in store.advisor.space.parts if column.name in part.names) if ranged else None


def _text(store: Store, column: Column, value: Any) -> str:
    """A design to a ten-thousandth of its range, or to four digits on a log scale; a result as it was given."""
    if value is None:
        return "lost"
    if column.kind == "binary" and not column.labels:
        return "yes" if value else "no"
    if (space := _space(store, column)) is None:
        return f"{value:.15g}" if isinstance(value, float) else str(value)
    if getattr(space, "log", False):
        return shown(value, space.span, 4)
    span = min(space.span, getattr(space, "max_distance", math.inf))
    return f"{round(value, 4 - math.floor(math.log10(span) + 1e-9)) + 0.0:.15g}"


def view(store: Store, name: str) -> dict[str, Any]:
    """``version`` changes whenever the file does. A file that cannot be used has its ``error``."""
    content = store.folder.read(store.folder.history(name))
    found: dict[str, Any] = {"version": content and hashlib.sha256(content).hexdigest()}
    try:
        sheet = store.sheet(name)
        if store.advisor.context_names and not sheet.context:
            return found | {"needs_context": True}
        experiment = store.experiment(name, sheet)
        found |= status(experiment, posterior=False)
    except InputError as error:
        return found | {"error": str(error)}

    def texts(values: dict[str, Any]) -> dict[str, str]:
        return {c.name: _text(store, c, values[c.name]) for c in store.advisor.columns if c.name in values}

    numbers = {run.place: n for n, run in enumerate((run for run in sheet.runs if run.result is not None), 1)}

    def by_number(warning: str) -> str:
        """As the history on the page counts, and not as the file's rows do."""
        place = next((place for place in numbers if warning.startswith(f"{place}: ")), None)
        return warning if place is None else f"Experiment {numbers[place]}{warning.removeprefix(place)}"

    undone = list(store.folder.undone(name).values())[-UNDONE:]
    undone = [x for x in undone if x.get("stage") == experiment.stage and x.keys() >= {"design", "observation"}]
    return found | {
        "warnings": [by_number(text) for text in found["warnings"]],
        "goal": str(experiment.until or ""),
        "pending": len(experiment.pending),
        "design_texts": [texts(design) for design in found["designs"]],
        "design_digits": [shown_design(store.advisor.space, design) for design in found["designs"]],
        "context_texts": texts(experiment.context),
        "rows": [texts(row) for row in experiment.history],
        "undone": [{"result": x, "texts": texts(x["design"] | x["observation"])} for x in reversed(undone)],
    }
