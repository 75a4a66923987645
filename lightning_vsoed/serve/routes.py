"""The routes of the experiments."""

import asyncio
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Body, Depends, Query, Request
from fastapi.responses import Response
from msgspec.json import encode
from starlette.exceptions import HTTPException

from ..errors import VsOEDWarning
from . import changes, stages
from .figures import Figures
from .fit import verdict
from .ledger import digest
from .schemas import (
    ContextChange,
    Designs,
    Entry,
    Fit,
    ProblemDescription,
    Result,
    RunAnswer,
    RunChange,
    Status,
    Values,
)
from .state import Answer, ExperimentState
from .store import Store
from .view import describe, listed_runs, plate_table, run_answer, view

ONE = "/experiments/{name}"
CSV: dict[int | str, Any] = {200: {"content": {"text/csv": {}}}}
JUDGING_SECONDS = 1.0  # that one listing may spend on stopping rules; the next listing goes on


class Service:
    """The store, behind one thread that takes requests in turn: seeds are global, and two changes must not cross."""

    def __init__(self, store: Store, title: str) -> None:
        self.store, self.figures, self.problem = store, Figures(store), describe(store, title)
        self.problem_key = digest(self.problem, store.layout)
        self._thread = ThreadPoolExecutor(1, "store")

    async def run(self, function: Callable[..., Any], *args: Any) -> Any:
        def quietly() -> Any:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", VsOEDWarning)  # they are in the answer
                return function(*args)

        return await asyncio.wrap_future(self._thread.submit(quietly))

    async def on(self, name: str, function: Callable[[ExperimentState], Any]) -> Any:
        """What ``function`` gives for the experiment as its file is now."""

        def opened() -> Any:
            with self.store.opened(name) as state:
                return function(state)

        return await self.run(opened)

    async def answer(self, name: str, function: Callable[[ExperimentState], Any]) -> Response:
        return as_json(await self.on(name, function))

    async def status(self, name: str, function: Callable[[ExperimentState], Answer]) -> Response:
        """With the warnings that hold for the whole folder."""
        answer = await self.on(name, function)
        return as_json(answer | {"warnings": self.store.warnings + answer["warnings"]})


async def _service(request: Request) -> Service:
    return request.app.state.service


Served = Annotated[Service, Depends(_service)]


async def _stored_name(name: str, service: Served) -> str:
    return service.store.folder.stored_name(name)


async def _options(
    posterior: Annotated[bool, Query(description="false leaves the posterior's summary out, which is faster.")] = True,
    level: Annotated[float, Query(gt=0, lt=1, description="Of the credible intervals.")] = 0.9,
) -> Answer:
    return {"posterior": posterior, "level": level}


Name = Annotated[str, Depends(_stored_name)]
Options = Annotated[Answer, Depends(_options)]
router = APIRouter()


@router.get("/problem", response_model=ProblemDescription)
async def get_problem(service: Served) -> Response:
    """The horizon, and the columns of the context, the design and the observation."""
    return as_json(service.problem)


@router.get("/experiments", response_model=list[Entry])
async def list_experiments(service: Served) -> Response:
    """The histories in the folder, the latest first."""
    entries, deadline = await asyncio.to_thread(service.store.listing), time.monotonic() + JUDGING_SECONDS
    for entry in entries:
        if entry["stopped"] is None and time.monotonic() < deadline:
            await service.run(service.store.judge, entry)
    return as_json(entries)


# By stage


@router.get(ONE, response_model=Status)
async def get_experiment(service: Served, name: Name, options: Options) -> Response:
    """The next design and the posterior. A new name is at stage 0, and gets no history file yet."""
    return await service.status(name, lambda state: stages.get(state, **options))


@router.post(f"{ONE}/results", response_model=Status)
async def post_result(service: Served, name: Name, result: Result, options: Options) -> Response:
    """Record a result. The same one again gets the same answer, and another for that stage gets 409."""
    told = result.stage, result.observation, result.design
    return await service.status(name, lambda state: stages.record(service.store, state, *told, **options))


@router.delete(ONE + "/results/{stage}", response_model=Status)
async def undo_result(service: Served, name: Name, stage: int, options: Options) -> Response:
    """Take back the last result, by the stage with which it was posted. A copy is kept."""
    return await service.status(name, lambda state: stages.undo(service.store, state, stage, **options))


@router.get(f"{ONE}/undone", response_model=list[Result])
async def list_undone(service: Served, name: Name) -> Response:
    """The results that were taken back, the oldest first. Post one again to restore it."""
    return as_json(list((await service.run(service.store.folder.undone, name)).values()))


@router.put(f"{ONE}/context", response_model=Status)
async def put_context(service: Served, name: Name, context: Annotated[Values, Body()], options: Options) -> Response:
    """Give what is known before the first experiment, by name."""
    return await service.status(name, lambda state: stages.set_context(service.store, state, context, **options))


@router.post(f"{ONE}/designs", response_model=Status)
async def post_designs(service: Served, name: Name, wanted: Designs, options: Options) -> Response:
    """Hand out designs until this many are pending. Their results may then come in any order."""
    return await service.status(name, lambda state: stages.hand_out(service.store, state, wanted.count, **options))


@router.get(f"{ONE}/fit", response_model=Fit)
async def get_fit(service: Served, name: Name) -> Response:
    """Whether the model fits all the results so far, and what they leave untested."""
    return await service.answer(name, verdict)


# By id


@router.get(f"{ONE}/runs", response_model=list[RunAnswer])
async def list_runs(service: Served, name: Name) -> Response:
    """The runs that are done and those that are to be done, each with its id."""
    return await service.answer(name, listed_runs)


@router.put(ONE + "/runs/{run_id}", response_model=RunAnswer)
async def put_run(service: Served, name: Name, run_id: str, change: RunChange) -> Response:
    """Record or correct the result of a run. A repeat changes nothing, and a stale version gets 409."""

    def save(state: ExperimentState) -> Answer:
        return _run(changes.save(service.store, state, run_id, **dict(change)), run_id)

    return await service.answer(name, save)


@router.delete(ONE + "/runs/{run_id}", status_code=204)
async def undo_run(
    service: Served,
    name: Name,
    run_id: str,
    version: Annotated[str, Query(description="That of the result to take back.")],
    last: Annotated[bool, Query(description="Refuse if another result was recorded after this one.")] = False,
) -> None:
    """Take back the result of a run, which keeps its id. A copy is kept."""
    await service.on(name, lambda state: changes.undo(service.store, state, run_id, version, last))


@router.post(ONE + "/runs/{run_id}/replan", status_code=204)
async def plan_again(service: Served, name: Name, run_id: str) -> None:
    """Drop this design and all others that have no result, so that they are planned on the history as it is now."""
    await service.on(name, lambda state: changes.plan_again(service.store, state, run_id))


@router.patch(f"{ONE}/context", status_code=204)
async def correct_context(service: Served, name: Name, change: ContextChange) -> None:
    """Correct the context, at any stage."""
    await service.on(name, lambda state: changes.correct_context(service.store, state, **dict(change)))


@router.post(f"{ONE}/continue", status_code=204)
async def go_on(service: Served, name: Name) -> None:
    """Set the stopping rule aside for this experiment."""
    await service.on(name, lambda state: changes.go_on(service.store, state))


# Files


@router.get(f"{ONE}/csv", response_class=Response, responses=CSV)
async def get_csv(service: Served, name: Name) -> Response:
    """The history file as it is, or before there is one, the round that was shown."""

    def shown_round(state: ExperimentState) -> bytes:
        if state.ledger.batch == 1 or not state.ledger.due:
            raise HTTPException(404, f"{name} has no results yet.")
        return state.holding(state.ledger.handing_out(state.ledger.due)).sheet.source.content

    folder = service.store.folder
    content = await service.run(lambda: folder.read(folder.history(name)))
    return _download(await service.on(name, shown_round) if content is None else content, name)


@router.get(f"{ONE}/plate", response_class=Response, responses=CSV)
async def get_plate(service: Served, name: Name) -> Response:
    """The round under way as CSV, with the numbers of its wells."""
    return _download(await service.on(name, plate_table), f"{name} plate")


# What the page alone reads. It may change with the page.


@router.get(f"{ONE}/view", include_in_schema=False)
async def get_view(service: Served, name: Name) -> Response:
    return as_json(await service.run(view, service.store, name) | {"problem": service.problem_key})


@router.get(f"{ONE}/beliefs", include_in_schema=False)
async def get_figures(service: Served, name: Name) -> Response:
    figures = service.figures
    shown, rows = await service.on(name, figures.now)
    for stage in figures.stages(len(rows)) if shown["unknowns"] else ():
        await service.run(figures.extend, shown, rows, stage)  # one at a time, so that an instrument waits little
    return as_json(figures.finished(shown))


def as_json(value: Any, status: int = 200, headers: Any = None) -> Response:
    """A number that is not finite becomes null."""
    return Response(encode(value), status, headers, media_type="application/json")


def _run(state: ExperimentState, run_id: str) -> Answer:
    return next(run_answer(state, run) for run in state.ledger.runs if run.id == run_id)


def _download(content: bytes, name: str) -> Response:
    saving = f"attachment; filename*=UTF-8''{quote(name, safe='')}.csv"
    return Response(content, headers={"Content-Type": "text/csv", "Content-Disposition": saving})
