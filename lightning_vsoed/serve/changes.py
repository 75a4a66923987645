"""Saving, correcting and undoing a run that is named by its id. A repeat changes nothing; a stale view is refused."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from starlette.exceptions import HTTPException

from ..errors import InputError
from ..live.columns import by_column, observation_numbers
from .ledger import TrackedRun, digest
from .matching import SAME_DESIGN, alike
from .state import ExperimentState, is_bad_input
from .store import Store

Values = Mapping[str, Any]
SIGNS = ("-", "\u2212", "\u2013", "\u2014", "?")  # they mark a lost reading in a file, but typed alone may be a slip


def save(
    store: Store,
    state: ExperimentState,
    run_id: str,
    observation: Values | None,
    design: Values | None = None,
    version: str | None = None,
    note: str | None = None,
) -> ExperimentState:
    """Record a result, or with its ``version`` correct one. What is left out stays as it is."""
    run = _find(state, run_id)
    done = read_design(state, run, design)
    result = read_result(state, run, done, observation)
    ledger = state.ledger
    if not holds(run, done, result):
        if version != run.version and (version is not None or run.result is not None):
            raise _stale(state, run)
        ledger = ledger.recording(run, done, result)
    if note is not None:
        ledger = ledger.annotating(run_id, {state.sheet.note_heading: " ".join(note.split())})
    if ledger == state.ledger:
        return state
    new = state.holding(ledger)
    _require_usable(new, run, state if run.result is not None else None)
    return store.commit(state, new)


def undo(store: Store, state: ExperimentState, run_id: str, version: str, last: bool = False) -> ExperimentState:
    """Take a result back. With ``last``, only if no other was recorded after it."""
    run = _find(state, run_id)
    if run.result is None:
        return state
    if version != run.version:
        raise _stale(state, run)
    if last and (latest := state.ledger.done[-1]).id != run.id:
        raise HTTPException(409, f"Another result was saved since. {_standing(state, latest)} Nothing was undone.")
    new = state.holding(state.ledger.undoing(run))
    body = {"design": state.shown_design(run.design), "observation": state.shown_result(run.design, run.result)}
    store.folder.keep_undone(state.name, {"stage": state.stage - 1} | body, state.sheet.source.content)
    return store.commit(state, new)


def hand_out(store: Store, state: ExperimentState, count: int) -> ExperimentState:
    """Make ``count`` designs pending, with those that are so already; so a retry adds none."""
    pending = len(state.ledger.pending)
    offers = state.upcoming[pending:count] if count > pending else []
    if count > pending + len(offers):
        experiment = state.start()
        experiment.ask(count - pending)
        asked = experiment.runs[len(state.ledger.runs) :]
        for run, number in list(zip(asked, state.ledger.free_numbers(len(asked)), strict=True))[len(offers) :]:
            offers.append(state.offer(run.design, number))
    return store.commit(state, state.holding(state.ledger.handing_out(offers))) if offers else state


def plan_again(store: Store, state: ExperimentState, run_id: str) -> ExperimentState:
    """Drop the designs that have no result, if ``run_id`` is still one of them."""
    run = state.ledger.find(run_id)
    if run is not None and run.result is not None:
        raise _stale(state, run)
    dropped = [*state.ledger.pending, *state.ledger.offers]
    return store.commit(state, state.holding(state.ledger.without(dropped))) if run else state


def go_on(store: Store, state: ExperimentState) -> ExperimentState:
    """Set the stopping rule aside for this experiment."""
    ledger = replace(state.ledger, going_on=True, stopped=(False, ""))
    store.folder.keep_ledger(state.name, ledger)
    return store.commit(state, ExperimentState(state.sheet, ledger, state.until))


def correct_context(
    store: Store, state: ExperimentState, old: Values, new: Values, confirmed: bool = False
) -> ExperimentState:
    """Replace the context ``old``, which is empty at first. ``confirmed`` says that an unusual one is right."""
    known, wanted = state.sheet.context, read_context(state, new)
    if wanted != known:
        if old != state.context:
            now = in_words(state.context) or "not given"
            raise HTTPException(409, f"The context was changed elsewhere, and is now {now}. Nothing was changed.")
        runs = tuple(_in_context(state, run, wanted) for run in state.ledger.runs)
        changed = state.holding(replace(state.ledger, runs=runs), wanted)
        _require_usable(changed, None, state if known else None)
        state = store.commit(state, changed)
    if confirmed:
        state.note(confirmed=digest(wanted))
    return state


def read_context(state: ExperimentState, context: Values) -> dict[str, float]:
    return dict(zip(state.advisor.context_names, state.advisor.read_context(context, {}), strict=True))


def read_design(state: ExperimentState, run: TrackedRun, design: Values | None) -> list[float]:
    columns = state.columns("design")
    given = by_column(design or {}, columns, "design")
    return [c.number(given[c.name]) if c.name in given else x for c, x in zip(columns, run.design, strict=True)]


def read_result(
    state: ExperimentState, run: TrackedRun, design: list[float], observation: Values | None
) -> list[float]:
    """A reading that is left out stays as ``run`` has it."""
    columns = state.sheet.result_columns(design)
    if observation is not None:
        given = by_column(observation, columns, "observation")
        for column in columns:
            if (text := str(given.get(column.name)).strip()) in SIGNS and text not in column.labels:
                lost = "was this reading lost? Then write NA" if len(columns) > 1 else "did the run fail? Then write NA"
                raise InputError(f'{column.name} is "{text}": {lost}. If not, give the measured value.')
        observation = _as_measured(state, run) | given
    return observation_numbers(columns, observation, state.advisor.takes_missing)


def holds(run: TrackedRun, design: list[float], result: list[float]) -> bool:
    return alike(run.result, result) and alike(run.design, design, 1e-3 * SAME_DESIGN)


def in_words(values: Values) -> str:
    texts = {name: f"{value:.7g}" if isinstance(value, float) else value for name, value in values.items()}
    return ", ".join(f"{name} {'lost' if text is None else text}" for name, text in texts.items())


def _as_measured(state: ExperimentState, run: TrackedRun) -> dict[str, Any]:
    """Its result, if any. A censored reading names no number, since a correction may move its limit."""
    if run.result is None:
        return {}
    values = state.shown_result(run.design, run.result)
    for column, number in zip(state.sheet.result_columns(run.design), run.result, strict=True):
        for limit in (limit for limit in column.limits if limit.holds(number)):
            values[column.name] = ">limit" if limit.upper else "<limit"
    return values


def _in_context(state: ExperimentState, run: TrackedRun, context: Mapping[str, float]) -> TrackedRun:
    """With its censored readings at the limits of another context."""
    columns = state.sheet.result_columns(run.design, context)
    if run.result is None or not any(column.censoring for column in columns):
        return run
    try:
        result = observation_numbers(columns, _as_measured(state, run), state.advisor.takes_missing)
    except InputError as error:
        raise InputError(f"{state.label(run)}: {error}") from None
    return run if alike(result, run.result) else run.changed(run.design, result, run.order)


def _require_usable(new: ExperimentState, run: TrackedRun | None, corrected: ExperimentState | None) -> None:
    """Refuse a history that the model rules out. A failing simulator says nothing against a result, which is kept.

    A file may have several faults, so a correction is taken if the file was ruled out before, for another row.
    """
    fault = _fault(new)
    if fault is None:
        return
    places = [
        f"{row.place}: " for row, own in zip(new.sheet.rows, new.ledger.runs, strict=True) if run and own.id == run.id
    ]
    if places and fault.startswith(places[0]):
        raise InputError(fault.removeprefix(places[0]))
    if corrected is None or _fault(corrected) is None:
        raise InputError(fault)


def _fault(state: ExperimentState) -> str | None:
    try:
        state.experiment  # noqa: B018
    except Exception as error:
        return str(error) if is_bad_input(error) else None
    return None


def _find(state: ExperimentState, run_id: str) -> TrackedRun:
    if state.ledger.find(run_id) is None and not state.ledger.issued:
        state.planned  # noqa: B018  (the first design of a new name is not stored, and gets the same id again)
    if run := state.ledger.find(run_id):
        return run
    waits = any(offer.id == run_id for offer in state.ledger.offers)
    why = "an earlier result was taken back" if waits else "its row was removed, or another design took its place"
    last = f" The last result: {_standing(state, state.ledger.done[-1])}" if state.stage else ""
    raise HTTPException(409, f"That design is no longer part of {state.name}: {why}.{last} Nothing was changed.")


def _stale(state: ExperimentState, run: TrackedRun) -> HTTPException:
    return HTTPException(409, f"This was changed elsewhere. {_standing(state, run)} Nothing was changed.")


def _standing(state: ExperimentState, run: TrackedRun) -> str:
    design = in_words(state.shown_design(run.design))
    if run.result is None:
        return (
            f"{state.label(run)} has no result{', as one was undone' * bool(run.undone)}, and its design is {design}."
        )
    return f"{state.label(run)} has the result {in_words(state.shown_result(run.design, run.result))}, for {design}."
