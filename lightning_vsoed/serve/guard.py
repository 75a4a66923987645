"""Who may talk to the server, and how much they may send."""

import contextlib
import hmac
import ipaddress
import re
from collections.abc import Sequence
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..errors import InputError

BODY_BYTES = 2**20
DEFAULT_PORTS = {"http": 80, "https": 443}
CHALLENGE = {"WWW-Authenticate": "Bearer"}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def as_browsers_send(origin: str) -> str:
    """An origin in lower case and ASCII, without its scheme's default port (RFC 6454, section 6.2)."""
    found = re.fullmatch(r"(https?)://([\w.-]+|\[[0-9a-f:.]+\])(?::([0-9]{1,5}))?/?", origin.lower())
    if not found:
        raise InputError(f"--allow-origin is {origin}; write it as http://HOST:PORT.")
    scheme, host, port = found[1], found[2], int(found[3] or DEFAULT_PORTS[found[1]])
    with contextlib.suppress(UnicodeError):  # no browser can be at such a host
        host = host.encode("idna").decode()
    return f"{scheme}://{host}" + ("" if port == DEFAULT_PORTS[scheme] else f":{port}")


class Guard:
    """Without a ``token`` the Host must be this machine, which stops a site that points its own name at loopback."""

    def __init__(self, app: ASGIApp, token: str | None, origins: Sequence[str]) -> None:
        self.app, self.token, self.origins = app, token, origins

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)

        async def sending(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        headers = Headers(scope=scope)
        try:
            self._admit(scope["path"], headers)
            unread = [await _body(receive, headers)]
        except HTTPException as error:
            answer = JSONResponse({"detail": error.detail}, error.status_code, error.headers)
            return await answer(scope, receive, sending)

        async def receiving() -> Message:
            return unread.pop() if unread else await receive()

        # HEAD is answered as GET is. The HTTP server keeps its own scope, and so leaves the body out.
        await self.app({**scope, "method": "GET"} if scope["method"] == "HEAD" else scope, receiving, sending)

    def _admit(self, path: str, headers: Headers) -> None:
        host, origin = headers.get("host", ""), headers.get("origin")
        if not self.token and not is_loopback(_name(host)):
            raise HTTPException(403, "This server answers only as localhost or 127.0.0.1, unless it has a token.")
        if path == "/" or path.startswith("/page/"):  # the page's own files hold no data
            return
        # A browser names the asking site in Origin, or for a plain GET says at least that it is another one.
        ours = origin in (f"http://{host}", f"https://{host}", *self.origins)
        if not ours and (origin is not None or headers.get("sec-fetch-site", "none") not in ("none", "same-origin")):
            raise HTTPException(403, "Another site may not use this server. Name your own with --allow-origin.")
        scheme, _, given = headers.get("authorization", "").partition(" ")
        if self.token and not (scheme.lower() == "bearer" and hmac.compare_digest(given.encode(), self.token.encode())):
            raise HTTPException(401, 'This server needs its token: "Authorization: Bearer TOKEN".', CHALLENGE)


def _name(host: str) -> str | None:
    try:
        return None if "@" in host else urlsplit(f"//{host}").hostname
    except ValueError:
        return None


async def _body(receive: Receive, headers: Headers) -> Message:
    """The whole body as one message. Its stated length is not trusted."""
    body, more = bytearray(), True
    while more:
        message = await receive()
        if message["type"] != "http.request":
            raise HTTPException(400, "The request was cut short.")
        body += message.get("body", b"")
        more = message.get("more_body", False)
        if len(body) > BODY_BYTES:
            raise HTTPException(413, f"The body is larger than {BODY_BYTES // 2**20} MiB, the limit.")
    if body and headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise HTTPException(415, 'Send the body as JSON, with the header "Content-Type: application/json".')
    return {"type": "http.request", "body": bytes(body)}
