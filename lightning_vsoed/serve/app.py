"""The routes."""

import asyncio
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import Body, Depends, FastAPI, Query, Request
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import Response
from fastapi.security import HTTPBearer
from msgspec.json import encode
from starlette.exceptions import HTTPException

from .. import __version__
from ..errors import InputError, VsOEDWarning
from .figures import Figures
from .guard import Guard
from .schemas import Designs, Entry, Fault, ProblemDescription, Result, Status, Values
from .store import Store
from .view import describe, view

PAGE = Path(__file__).with_name("page")
KINDS = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
ONE = "/experiments/{name}"


async def _stored_name(name: str, request: Request) -> str:
    return request.app.state.store.folder.stored_name(name)


Name = Annotated[str, Depends(_stored_name)]
Level = Annotated[float, Query(gt=0, lt=1, description="Of the credible intervals.")]
Summary = Annotated[bool, Query(description="false leaves the posterior's summary out, which is faster.")]


def make_app(store: Store, title: str, token: str | None = None, origins: Sequence[str] = ()) -> FastAPI:
    """``title`` says on the page what answers. ``origins`` are other sites that may use the server."""
    app = FastAPI(
        title="vsoed serve",
        version=__version__,
        docs_url=None,  # those pages fetch their scripts from elsewhere
        redoc_url=None,
        redirect_slashes=False,
        responses={"4XX": {"model": Fault}, "5XX": {"model": Fault}},
        # This only describes the token. The guard checks it, before a body is read.
        dependencies=[Depends(HTTPBearer(auto_error=False, description="Needed if the server was given a token."))],
    )
    app.state.store = store
    app.add_middleware(Guard, token=token, origins=origins)
    if origins:
        app.add_middleware(CORSMiddleware, allow_origins=origins, allow_methods=["*"], allow_headers=["*"])
    for kind in (InputError, RequestValidationError, Exception):
        app.add_exception_handler(kind, _refused)

    # One thread, in the order of arrival: seeds and warnings are global, and two changes must not cross.
    worker, figures = ThreadPoolExecutor(1, "store"), Figures(store)

    async def run(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        def quietly() -> Any:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", VsOEDWarning)  # they are in the answer
                return function(*args, **kwargs)

        return await asyncio.wrap_future(worker.submit(quietly))

    @app.get("/experiments", response_model=list[Entry])
    def list_experiments() -> Response:
        """The histories in the folder, the latest first."""
        return _json(store.listing())

    @app.get(ONE, response_model=Status)
    async def get_experiment(name: Name, posterior: Summary = True, level: Level = 0.9) -> Response:
        """The next design and the posterior. A new name is at stage 0, and nothing is written for it."""
        return _json(await run(store.get, name, posterior=posterior, level=level))

    @app.post(f"{ONE}/results", response_model=Status)
    async def post_result(name: Name, result: Result, posterior: Summary = True, level: Level = 0.9) -> Response:
        """Record a result. The same one again gets the same answer, and another for that stage gets 409."""
        told = result.stage, result.observation, result.design
        return _json(await run(store.record, name, *told, posterior=posterior, level=level))

    @app.delete(ONE + "/results/{stage}", response_model=Status)
    async def undo_result(name: Name, stage: int, posterior: Summary = True, level: Level = 0.9) -> Response:
        """Take back the last result, by the stage with which it was posted. A copy is kept."""
        return _json(await run(store.undo, name, stage, posterior=posterior, level=level))

    @app.get(f"{ONE}/undone", response_model=list[Result])
    async def list_undone(name: Name) -> Response:
        """The results that were taken back, the oldest first. Post one again to restore it."""
        return _json(list((await run(store.folder.undone, name)).values()))

    @app.put(f"{ONE}/context", response_model=Status)
    async def put_context(
        name: Name, context: Annotated[Values, Body()], posterior: Summary = True, level: Level = 0.9
    ) -> Response:
        """Give what is known before the first experiment, by name."""
        return _json(await run(store.set_context, name, context, posterior=posterior, level=level))

    @app.post(f"{ONE}/designs", response_model=Status)
    async def post_designs(name: Name, wanted: Designs, posterior: Summary = True, level: Level = 0.9) -> Response:
        """Hand out designs until this many are pending. Their results may then come in any order."""
        return _json(await run(store.hand_out, name, wanted.count, posterior=posterior, level=level))

    @app.get(f"{ONE}/csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
    async def get_csv(name: Name) -> Response:
        """The history file as it is."""
        if (content := await run(lambda: store.folder.read(store.folder.history(name)))) is None:
            raise HTTPException(404, f"{name} has no results yet.")
        saving = f"attachment; filename*=UTF-8''{quote(name, safe='')}.csv"
        return Response(content, headers={"Content-Type": "text/csv", "Content-Disposition": saving})

    @app.get("/problem", response_model=ProblemDescription)
    async def get_problem() -> Response:
        """The horizon, and the columns of the context, the design and the observation."""
        return _json(describe(store) | {"title": title})

    # What the page alone reads. It may change with the page.

    @app.get(f"{ONE}/view", include_in_schema=False)
    async def get_view(name: Name) -> Response:
        return _json(await run(view, store, name))

    @app.get(f"{ONE}/beliefs", include_in_schema=False)
    async def get_beliefs(name: Name) -> Response:
        shown, rows = await run(figures.now, name)
        for stage in figures.stages(len(rows)) if shown["unknowns"] else ():
            await run(figures.extend, shown, rows, stage)  # one at a time, so that an instrument waits little
        return _json(figures.finished(shown))

    files = {path.name: (path.read_bytes(), KINDS[path.suffix]) for path in PAGE.iterdir() if path.suffix in KINDS}

    @app.get("/", include_in_schema=False)
    async def get_page() -> Response:
        return await get_file("index.html")

    @app.get("/page/{file}", include_in_schema=False)
    async def get_file(file: str) -> Response:
        if file not in files:
            raise HTTPException(404, "The page has no such file.")
        return Response(files[file][0], media_type=files[file][1])

    return app


def _json(value: Any, status: int = 200) -> Response:
    """A number that is not finite becomes null."""
    return Response(encode(value), status, media_type="application/json")


async def _refused(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"][1:])) if first["type"] != "json_invalid" else ""
        status, text = 422, f"{place[:80] or 'The body'}: {first['msg']}. /openapi.json describes each route."
    elif isinstance(error, InputError):
        status, text = 422, str(error)
    else:
        status, text = 500, f"{type(error).__name__}: {error}. The server's terminal shows where it happened."
    return _json({"detail": text.encode(errors="replace").decode()}, status)
