"""What every HTTP request passes first, at the server and at the proxy."""

from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import parse_qsl

from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from amc_wire.access import Access, AccessError
from amc_wire.grants import Grant

MAX_BODY = 16 << 10
COOKIE = "amc_session"
FORM = "application/x-www-form-urlencoded"
FORM_TOKEN = "access_token"  # RFC 6750 section 2.2
_EXPOSED_HEADERS = "Location", "Link", "Accept-Post", "Accept-Patch", "Retry-After"
_SECURITY_HEADERS = {
    # WebTransport connects to a port of its own, which is another origin.
    b"content-security-policy": b"default-src 'self'; connect-src 'self' https:; "
    b"img-src 'self' data: blob:; media-src 'self' blob:; style-src 'self' 'unsafe-inline'; "
    b"frame-ancestors 'none'; form-action 'self'; base-uri 'none'",
    b"x-content-type-options": b"nosniff",
    b"cross-origin-resource-policy": b"same-origin",
    b"referrer-policy": b"same-origin",
    b"vary": b"Origin",  # or a cached answer would lack the CORS headers that another page needs
}


class RouteRules(NamedTuple):
    """What an application tells its guard of its routes."""

    is_public: Callable[[Request], bool] = lambda request: request.scope["path"] == "/healthz"
    permits: Callable[[Request, Grant], bool] = lambda _request, grant: grant.is_operator
    # None lets the body stream through, to a route that must then count it.
    body_limit: Callable[[Request], int | None] = lambda _request: MAX_BODY
    refusal_page: Callable[[Request, AccessError], str] | None = None


def host_of(request: Request) -> str:
    return request.client.host if request.client else ""


def grant_of(request: Request) -> Grant:
    """Of a request that the guard has let through to a route that is not public."""
    grant: Grant = request.state.grant
    return grant


def is_form(request: Request) -> bool:
    """A page of another origin can post a form with no preflight, which saves a round trip."""
    media_type = request.headers.get("content-type", "").partition(";")[0]
    return request.method == "POST" and media_type.strip().lower() == FORM


def form_fields(body: bytes) -> dict[str, str]:
    return dict(parse_qsl(body.decode(errors="replace"), keep_blank_values=True))


def _is_foreign(request: Request) -> bool:
    """Whether a page of another origin made the request. Following a link to `/` is allowed."""
    headers = request.headers
    if "origin" in headers:
        return headers["origin"].partition("://")[2] != headers.get("host")
    is_link = request.method == "GET" and headers.get("sec-fetch-mode") == "navigate"
    return headers.get("sec-fetch-site") in ("cross-site", "same-site") and not is_link


class Guard:
    """ASGI middleware that applies `Access` and limits the size of requests."""

    def __init__(self, app: ASGIApp, access: Access, rules: RouteRules | None = None) -> None:
        self._app, self._access, self._rules = app, access, rules or RouteRules()
        self._cors = CORSMiddleware(
            self._guard,
            access.origins,
            allow_methods=["*"],
            allow_headers=["*"],
            expose_headers=_EXPOSED_HEADERS,
        )

    def _identify(self, request: Request, form: dict[str, str]) -> Grant:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme:
            return self._access.identify(host_of(request), given * (scheme.lower() == "bearer"))
        if FORM_TOKEN in form:
            return self._access.identify(host_of(request), form[FORM_TOKEN])
        # Addresses end up in logs and histories, so only a link's token may stand in one.
        if "token" in request.query_params:
            return self._access.identify_signed(request.query_params["token"])
        # A browser adds the cookie unasked, so a page of another origin must bring the token.
        cookie = "" if _is_foreign(request) else request.cookies.get(COOKIE, "")
        return self._access.identify_signed(cookie)

    def _admit(self, request: Request, form: dict[str, str]) -> None:
        if _is_foreign(request) and not self._access.allows(request.headers.get("origin")):
            raise AccessError(403, "requests from pages of other origins are refused")
        if self._rules.is_public(request):
            return
        if not self._access.answers_to(request.headers.get("host", "")):
            raise AccessError(403, "this host name is not allowed: add it with --allow-host")
        grant = request.state.grant = self._identify(request, form)
        if not self._rules.permits(request, grant):
            raise AccessError.beyond(grant)

    def _refusal(self, request: Request, error: AccessError) -> Response:
        page = self._rules.refusal_page
        if page and error.status == 401 and "text/html" in request.headers.get("accept", ""):
            return HTMLResponse(page(request, error), error.status, error.headers)
        return JSONResponse({"detail": str(error)}, error.status, error.headers)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """A preflight carries no token, so CORS answers it before the guard."""
        is_allowed = self._access.allows(Request(scope).headers.get("origin"))
        await (self._cors if is_allowed else self._guard)(scope, receive, send)

    async def _guard(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_SECURITY_HEADERS.items()]
            await send(message)

        request = Request(scope)
        try:
            limit = self._rules.body_limit(request)
            if limit is not None and is_form(request):
                parts = await _whole_body(receive, limit)
                self._admit(request, form_fields(b"".join(one.get("body", b"") for one in parts)))
            else:
                self._admit(request, {})
                parts = [] if limit is None else await _whole_body(receive, limit)
        except AccessError as error:
            return await self._refusal(request, error)(scope, receive, send_with_headers)
        if parts and parts[-1]["type"] == "http.disconnect":
            return None

        async def replay() -> Message:
            return parts.pop(0) if parts else await receive()

        return await self._app(scope, replay, send_with_headers)


async def _whole_body(receive: Receive, limit: int) -> list[Message]:
    parts: list[Message] = []
    size = 0
    while not parts or parts[-1].get("more_body"):
        parts.append(await receive())
        size += len(parts[-1].get("body", b""))
        if size > limit:
            raise AccessError(413, f"a request may hold at most {limit} bytes")
    return parts
