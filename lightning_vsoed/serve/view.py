"""A problem and an experiment as clients and the page see them. For the page, each number is already in words."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import torch
from starlette.exceptions import HTTPException

from ..errors import InputError
from ..live.advisor import Advisor
from ..live.checks import unusual_context
from ..live.columns import Column
from ..live.history import PENDING
from ..live.status import shown_design
from ..problem.precision import shown
from . import changes
from .ledger import TrackedRun, digest
from .sheet import new_table
from .state import Answer, ExperimentState, failure_text, is_bad_input
from .store import Store

ROLES = ("context", "design", "observation")
DESIGN_DIGITS = 4  # a design is shown to a ten-thousandth of its range, if it is still allowed then


def describe(store: Store, title: str) -> Answer:
    advisor = store.advisor
    return {
        "title": title,
        "horizon": advisor.horizon,
        "batch": advisor.spec.batch,
        "until": store.until,
        "failed_runs": advisor.takes_missing,
        "plans_ahead": advisor.plans_ahead,
        **{role: [_field(advisor, column) for column in advisor.columns if column.role == role] for role in ROLES},
    }


def _field(advisor: Advisor, column: Column) -> Answer:
    values = column.choice.values if column.choice else column.labels
    options = [{"text": str(value), "value": value} for value in values]
    if column.kind == "binary" and not options:
        options = [{"text": "yes", "value": 1}, {"text": "no", "value": 0}]
    low, high = (getattr(_range(advisor, column), end, None) for end in ("low", "high"))
    hint = "a whole number" if column.kind == "integer" and not options else ""
    if low is not None and high is not None:
        hint = f"{shown(low, high - low)} to {shown(high, high - low)}"
    elif column.role == "context" and not options:
        least, most = advisor.spec.context_range[advisor.context_names.index(column.name)]
        hint = f"usually {shown(least, most - least, 3)} to {shown(most, most - least, 3)}"
    elif column.censoring:
        marks = [limit.text if math.isfinite(limit.value) else f"{limit.text[0]}LOQ" for limit in column.limits]
        hint = f"{hint or 'a number'}, or {' or '.join(dict.fromkeys(marks))}"
    found = {"name": column.name, "kind": column.kind, "unit": advisor.spec.unit(column.name), "options": options}
    return found | {"low": low, "high": high, "hint": hint}


def _range(advisor: Advisor, column: Column) -> Any:
    """The space of a design that is no choice."""
    ranged = column.role == "design" and not column.choice
    return next(part.space for part in advisor.space.parts if column.name in part.names) if ranged else None


def listed_runs(state: ExperimentState) -> list[Answer]:
    """Those in the file, and those that are to be done."""
    upcoming = [run for run in state.upcoming if run not in state.ledger.runs]
    return [run_answer(state, run) for run in sorted([*state.ledger.runs, *upcoming], key=lambda run: run.number)]


def run_answer(state: ExperimentState, run: TrackedRun) -> Answer:
    undone = run.undone and {
        "design": state.shown_design(run.undone[0]),
        "observation": state.shown_result(*run.undone),
    }
    return {
        "id": run.id,
        "version": run.version,
        "number": run.number,
        "round": state.ledger.round_of(run),
        "well": state.well(run),
        "design": state.shown_design(run.design),
        "check": run.check,
        "done": run.result is not None,
        "observation": None if run.result is None else state.shown_result(run.design, run.result),
        "note": run.cells.get(state.sheet.note_heading, ""),
        "undone": undone,
    }


def plate_table(state: ExperimentState) -> bytes:
    """The round under way as a CSV file, with each well's number."""
    upcoming, columns = state.upcoming, state.columns("design") + state.columns("observation")
    rounds = {state.ledger.round_of(run) for run in upcoming}
    runs = [run for run in state.ledger.done if state.ledger.round_of(run) in rounds] + upcoming
    rows = []
    for run in sorted(runs, key=lambda run: run.number):
        answer = run_answer(state, run)
        place = [answer["round"], answer["well"]] if state.ledger.batch > 1 else [run.number]
        results = answer["observation"] or dict.fromkeys(state.advisor.observation_names, PENDING)
        rows.append([*place, *answer["design"].values(), *results.values()])
    return new_table(columns, rows, ["plate no.", "well no."] if state.ledger.batch > 1 else ["experiment no."])


def view(store: Store, name: str) -> Answer:
    """``version`` changes whenever the file does. An ``error`` leaves the runs listed, so that they can be mended."""
    try:
        with store.opened(name) as state:
            doubts = _context_doubts(state)
            if state.needs_context or (
                doubts and not state.stage and state.ledger.confirmed != digest(state.sheet.context)
            ):
                return _common(state) | {"needs_context": True, "warnings": doubts, "runs": []}
            return _planned(store, state)
    except InputError as error:
        return {"error": str(error), "unusable": True, "runs": []}


def _common(state: ExperimentState) -> Answer:
    content, context = state.sheet.content, state.context
    return {
        "version": content and hashlib.sha256(content).hexdigest(),
        "stage": state.stage,
        "context": context,
        "context_texts": _texts(state, context),
        "last": next((run.id for run in reversed(state.ledger.done)), None),
    }


def _planned(store: Store, state: ExperimentState) -> Answer:
    try:
        notices, upcoming = list(store.warnings), state.upcoming
        if state.ledger.batch > 1:  # a plate goes into the file when it is first shown
            try:
                state = changes.hand_out(store, state, len(upcoming))
            except HTTPException as error:
                notices.append(f"This plate is not stored yet. {error.detail}")
        experiment, upcoming = state.planned, state.upcoming
    except Exception as error:
        fault = {"error": state.by_label(failure_text(error)), "unusable": is_bad_input(error)}
        return _common(state) | fault | {"runs": _runs(state, state.ledger.pending)}
    return _common(state) | {
        "runs": _runs(state, upcoming),
        "warnings": notices + _warnings(state, experiment.warnings),
        "stopped": experiment.stopped,
        "goal": str(experiment.until or ""),
        "outdated": next((run.id for run in upcoming if run.basis not in ("", state.basis(run))), None),
    }


def _context_doubts(state: ExperimentState) -> list[str]:
    if not state.sheet.context or state.needs_context:
        return []
    context = torch.tensor([state.advisor.read_context(None, state.sheet.context)], dtype=torch.float64)
    return [diagnosis.text for diagnosis in unusual_context(state.advisor.spec, context)]


def _warnings(state: ExperimentState, warnings: Sequence[str]) -> list[str]:
    """The history shows each lost reading, so only the last result's is told."""
    texts = [state.by_label(text) for text in warnings]
    last = tuple(f"{state.label(run)}: " for run in state.ledger.done[-1:])
    return [text for text in texts if ": no result for " not in text or text.startswith(last)]


def _runs(state: ExperimentState, upcoming: Sequence[TrackedRun]) -> list[Answer]:
    """With the earlier proposals for the next experiment, since someone may be doing one of them."""
    advised, found = {run.id for run in upcoming}, []
    for run in sorted([*state.ledger.runs, *state.ledger.due], key=lambda run: run.number):
        answer = run_answer(state, run)
        answer |= {"label": state.label(run), "advised": run.id in advised, "texts": _rounded(state, run)}
        if answer["done"]:
            answer["texts"] |= _texts(state, answer["observation"])
        else:
            answer["digits"] = shown_design(state.advisor.space, answer["design"])
        if undone := answer["undone"]:
            undone["texts"] = _texts(state, undone["design"] | undone["observation"])
            undone["typed"] = bool(run.undone and run.undone[0] != run.proposed)
        found.append(answer)
    return found


def _rounded(state: ExperimentState, run: TrackedRun) -> dict[str, str]:
    """A design with few digits. One that is still to be done gets more, until it could be recorded as it is shown."""
    runs, design, fault = state.ledger.runs, state.shown_design(run.design), state.advisor.space.fault
    if run.result is not None:
        return _texts(state, design, DESIGN_DIGITS if run.design == run.proposed else None)
    earlier = [own.design for own in runs if own.number < run.number]
    following = [own.design for own in runs if own.number == run.number + 1]
    for digits in range(DESIGN_DIGITS, 14):
        texts = _texts(state, design, digits)
        typed = changes.read_design(state, run, texts)
        if not fault(typed, earlier) and not any(fault(own, [*earlier, typed]) for own in following):
            return texts
    return _texts(state, design)


def _texts(state: ExperimentState, values: Answer, digits: int | None = None) -> dict[str, str]:
    columns = [column for column in state.advisor.columns if column.name in values]
    return {c.name: _text(c, values[c.name], digits and _range(state.advisor, c), digits or 0) for c in columns}


def _text(column: Column, value: Any, space: Any, digits: int) -> str:
    """With a ``space``, to that many digits of its range, or of the value on a log scale."""
    if value is None:
        return "lost"
    if column.kind == "binary" and not column.labels:
        return "yes" if value else "no"
    if not space:
        return f"{value:.15g}" if isinstance(value, float) else str(value)
    if getattr(space, "log", False):
        return shown(value, space.span, digits)
    span = min(space.span, getattr(space, "max_distance", math.inf))
    return f"{round(value, digits - math.floor(math.log10(span) + 1e-9)) + 0.0:.15g}"
