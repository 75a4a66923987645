"""The web application: its guard, its routes, the page's files, and errors in words."""

from collections.abc import Sequence
from http import HTTPStatus
from pathlib import Path

from fastapi import Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import Response
from fastapi.security import HTTPBearer
from starlette.exceptions import HTTPException

from .. import __version__
from ..errors import InputError
from .guard import Guard
from .names import RULE
from .routes import Service, as_json, router
from .schemas import Fault
from .state import failure_text, is_bad_input
from .store import Store

PAGE = Path(__file__).with_name("page")
KINDS = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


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
    app.state.service = Service(store, title)
    app.include_router(router)
    app.add_middleware(Guard, token=token, origins=origins)
    if origins:
        app.add_middleware(CORSMiddleware, allow_origins=origins, allow_methods=["*"], allow_headers=["*"])
    for kind in (HTTPException, InputError, RequestValidationError, Exception):
        app.add_exception_handler(kind, _refused)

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


async def _refused(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"][1:])) if first["type"] != "json_invalid" else ""
        status, text = 422, f"{place[:80] or 'The body'}: {first['msg']}. /openapi.json describes each route."
    elif isinstance(error, HTTPException):
        status, text = error.status_code, error.detail
        if text == HTTPStatus(status).phrase:  # no route fits, as when a name holds a slash
            text = f"Either that cannot name an experiment, or there is no such route. {RULE}"
    else:
        status = 422 if is_bad_input(error) else 503 if isinstance(error, InputError) else 500
        text = failure_text(error)
    return as_json({"detail": text.encode(errors="replace").decode()}, status, getattr(error, "headers", None))
