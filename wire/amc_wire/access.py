"""Who may use an HTTP interface, the server's or the proxy's.

Two dangers are kept apart. A token keeps out other machines and users. The checks on Origin and
Host keep out web pages, which a browser would otherwise let reach even a loopback port.
"""

import hashlib
import hmac
import ipaddress
import re
import socket
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from amc_wire import udp

MAX_BODY = 16 << 10
SIGN_IN = "/login"
_PUBLIC = ("/healthz", SIGN_IN)
_EXPOSED_HEADERS = "Location", "Link", "Accept-Post", "Accept-Patch", "Retry-After"
_SECURITY_HEADERS = [
    (
        b"content-security-policy",
        b"default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; "
        b"frame-ancestors 'none'; form-action 'self'; base-uri 'none'",
    ),
    (b"x-content-type-options", b"nosniff"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"referrer-policy", b"same-origin"),
]


@dataclass(frozen=True)
class Access:
    token: str | None = None
    insecure: bool = False  # allows binding beyond loopback without a token
    host_names: tuple[str, ...] = ()  # further names to answer to, where there is no token
    certificate: Path | None = None
    key: Path | None = None
    origins: tuple[str, ...] = ()  # whose pages may make requests, as browsers write them; or *

    def __post_init__(self) -> None:
        if self.token is not None and not re.fullmatch(r"[!-~]+", self.token):
            raise ValueError("the token must be printable ASCII without spaces")
        if self.key and not self.certificate:
            raise ValueError("a TLS key needs its certificate")

    def allowing(self, origins: Iterable[str]) -> Self:
        written = (origin.lower().rstrip("/") for origin in origins)
        short = (re.sub(r"^(http:.*):80$|^(https:.*):443$", r"\1\2", one) for one in written)
        return replace(self, origins=(*self.origins, *short))

    def allows(self, origin: str | None) -> bool:
        return origin is not None and (origin in self.origins or "*" in self.origins)

    def check_binding(self, host: str) -> None:
        is_loopback = ipaddress.ip_address(udp.resolve((host, 0))[1][0]).is_loopback
        if not (is_loopback or self.token or self.insecure):
            raise ValueError(
                f"{host} can be reached from other machines: give --token, or --insecure to let "
                "anyone in"
            )

    @property
    def cookie(self) -> tuple[str, str]:
        """The name and value that a browser gets for signing in. Neither reveals the token."""
        value = hmac.digest((self.token or "").encode(), b"amcstream", hashlib.sha256).hex()
        return "amc_session", value

    def is_token(self, given: str) -> bool:
        return self.token is None or hmac.compare_digest(given.encode(), self.token.encode())

    def admits(self, request: Request) -> bool:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme:
            return self.is_token(given if scheme.lower() == "bearer" else "")
        name, value = self.cookie
        # A browser adds the cookie unasked, so a page of another origin must bring the token.
        presented = b"" if _is_foreign(request) else request.cookies.get(name, "").encode()
        return self.token is None or hmac.compare_digest(presented, value.encode())

    def answers_to(self, host: str) -> bool:
        """Without a token, a name that an attacker points at this machine must not work."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            own = ("localhost", socket.gethostname(), *self.host_names)
            return bool(self.token or name in map(str.lower, own) or ipaddress.ip_address(name))
        except ValueError:
            return False


def _is_foreign(request: Request) -> bool:
    """Whether a page of another origin made the request. Following a link to `/` is allowed."""
    headers = request.headers
    if "origin" in headers:
        return headers["origin"].partition("://")[2] != headers.get("host")
    is_link = request.method == "GET" and headers.get("sec-fetch-mode") == "navigate"
    return headers.get("sec-fetch-site") in ("cross-site", "same-site") and not is_link


def _refusal(status: int, detail: str) -> Response:
    challenge = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return JSONResponse({"detail": detail}, status, challenge)


class Guard:
    """ASGI middleware that applies `Access` and limits the size of requests."""

    def __init__(
        self,
        app: ASGIApp,
        access: Access,
        sign_in_page: Callable[[Scope], str] | None = None,
        larger_bodies: dict[str, int] | None = None,
    ) -> None:
        """`larger_bodies` gives other limits, by the last part of the path."""
        self._app, self._access = app, access
        self._sign_in_page, self._larger_bodies = sign_in_page, larger_bodies or {}
        self._cors = CORSMiddleware(
            self._guard,
            access.origins,
            allow_methods=["*"],
            allow_headers=["*"],
            expose_headers=_EXPOSED_HEADERS,
        )

    def _refuse(self, request: Request) -> Response | None:
        path = request.scope["path"]
        if _is_foreign(request) and not self._access.allows(request.headers.get("origin")):
            return _refusal(403, "requests from pages of other origins are refused")
        if path in _PUBLIC:
            return None
        if not self._access.answers_to(request.headers.get("host", "")):
            return _refusal(403, "this host name is not allowed: add it with --allow-host")
        if self._access.admits(request):
            return None
        if self._sign_in_page and "text/html" in request.headers.get("accept", ""):
            return HTMLResponse(
                self._sign_in_page(request.scope), 401, {"WWW-Authenticate": "Bearer"}
            )
        return _refusal(401, "the token is missing or wrong")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """A preflight carries no token, so CORS answers it before the guard."""
        is_allowed = self._access.allows(Request(scope).headers.get("origin"))
        await (self._cors if is_allowed else self._guard)(scope, receive, send)

    async def _guard(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_SECURITY_HEADERS]
            await send(message)

        if refusal := self._refuse(Request(scope)):
            return await refusal(scope, receive, send_with_headers)
        limit = self._larger_bodies.get(scope["path"].rpartition("/")[2], MAX_BODY)
        parts: list[Message] = []
        size = 0
        while not parts or parts[-1].get("more_body"):
            parts.append(await receive())
            if parts[-1]["type"] == "http.disconnect":
                return None
            size += len(parts[-1].get("body", b""))
            if size > limit:
                refusal = _refusal(413, f"a request may hold at most {limit} bytes")
                return await refusal(scope, receive, send_with_headers)

        async def replay() -> Message:
            return parts.pop(0) if parts else await receive()

        return await self._app(scope, replay, send_with_headers)
