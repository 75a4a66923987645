"""The routes that name a result by its stage, which is all that a lone instrument needs. They find the run's id."""

import math
from dataclasses import replace
from typing import Any

from starlette.exceptions import HTTPException

from ..errors import require
from ..live.columns import by_column
from ..live.schedule import nearest_design
from . import changes
from .changes import Values
from .ledger import Ledger, TrackedRun
from .matching import SAME_DESIGN, alike
from .state import Answer, ExperimentState, failure_text
from .store import Store


def get(state: ExperimentState, **options: Any) -> Answer:
    """``options`` are the arguments of :func:`status`, here and below."""
    answer = state.answer(**options)
    state.note(given=next((run.id for run in state.upcoming), ""))
    return answer


def record(
    store: Store, state: ExperimentState, stage: int, observation: Values | None, design: Values | None, **options: Any
) -> Answer:
    if stage > state.stage:
        raise HTTPException(409, f"{state.name} is at stage {state.stage}, so a result for stage {stage} is not due.")
    if stage < state.stage:
        return _repeat(state, stage, observation, design, options)
    horizon = state.advisor.horizon
    require(stage < horizon, f"All {horizon} experiments are done. To replace a result, undo it first.")
    run = _meant(state, design)
    return _after_change(changes.save(store, state, run.id, observation, design), options)


def undo(store: Store, state: ExperimentState, stage: int, **options: Any) -> Answer:
    """Take back the result of ``stage``, which must be the last. If it is gone already, nothing more goes."""
    if stage == state.stage and (stage or store.folder.undone(state.name)):
        return get(state, **options)
    if stage != state.stage - 1 or not state.stage:
        last = f"that of stage {state.stage - 1}" if state.stage else f"and {state.name} has none"
        raise HTTPException(409, f"Only the last result can be undone, {last}.")
    run = state.ledger.done[-1]
    return _after_change(changes.undo(store, state, run.id, run.version), options)


def hand_out(store: Store, state: ExperimentState, count: int, **options: Any) -> Answer:
    return _after_change(changes.hand_out(store, state, count), options)


def set_context(store: Store, state: ExperimentState, context: Values, **options: Any) -> Answer:
    known = state.sheet.context
    if changes.read_context(state, context) == known:
        return get(state, **options)
    if state.ledger.runs and not state.needs_context:
        raise HTTPException(409, f"{state.name} has begun with another context. To correct that, use PATCH.")
    state = changes.correct_context(store, state, state.context, context)
    state.note(offers=())  # they were planned for another context
    return _after_change(state, options)


def _after_change(state: ExperimentState, options: dict[str, Any]) -> Answer:
    """The change is on the disk, so the request has succeeded even if the advisor now fails."""
    try:
        return get(state, **options)
    except Exception as error:
        text = f"The change is saved, but the advisor then failed. Ask for the experiment again. {failure_text(error)}"
    pending = [state.shown_design(run.design) for run in state.ledger.pending]
    known = {"stage": state.stage, "horizon": state.advisor.horizon, "context": state.context, "designs": pending}
    unknown = {"design": next(iter(pending), None), "posterior": None, "stopped": False}
    return known | unknown | {"warnings": [text], "error": text}


def _meant(state: ExperimentState, design: Values | None) -> TrackedRun:
    """The run that a result is for: the one that was given, or the nearest to ``design`` in a round."""
    ledger, columns = state.ledger, state.columns("design")
    given = by_column(design or {}, columns, "design")
    part = [column.number(given[column.name]) if column.name in given else math.nan for column in columns]
    whole = len(given) == len(columns)
    if ledger.pending or ledger.batch > 1:
        among = ledger.pending + ledger.due or state.upcoming
    else:
        # One that is put back, or else the one that the client has, even if an earlier row was corrected since.
        undone = [run for run in ledger.due if run.undone and alike(run.undone[0], part, SAME_DESIGN)]
        among = undone[-1:] or [run for run in ledger.due if run.id == ledger.given] or ledger.advised
        among = among or ([] if whole else state.upcoming)
    if not among:
        require(whole, "The experiment has finished, so no design was asked. To go on, give a design with the result.")
        return state.offer(part, ledger.free_numbers(1)[0], advised=False)
    return among[nearest_design(state.advisor.space, part, [run.design for run in among])[0] if given else 0]


def _repeat(
    state: ExperimentState, stage: int, observation: Values | None, design: Values | None, options: dict[str, Any]
) -> Answer:
    """A result for a stage that has one. Sent as things were then, it must give the same row."""
    run = state.ledger.done[stage]
    then = ExperimentState(state.sheet, replace(_before(state.ledger, stage), given=run.id), state.until)
    meant = _meant(then, design)
    same = (
        meant.id == run.id
        and alike(changes.read_design(state, meant, design), run.design, SAME_DESIGN)
        and alike(changes.read_result(state, meant, run.design, observation), run.result)
    )
    if not same:
        place = state.sheet.rows[state.ledger.runs.index(run)].place
        raise HTTPException(
            409,
            f"{state.name} already has another result for stage {stage} ({place}), and is at stage {state.stage}. "
            "Nothing was changed. To replace a result, undo it first.",
        )
    if stage + 1 == state.stage:
        return _after_change(state, options)
    return state.holding(_before(state.ledger, stage + 1)).answer(**options)


def _before(ledger: Ledger, stage: int) -> Ledger:
    """With the results from ``stage`` on taken back."""
    for run in reversed(ledger.done[stage:]):
        ledger = ledger.undoing(run)
    return ledger
