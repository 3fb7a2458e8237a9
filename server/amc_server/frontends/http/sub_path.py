"""Working under a path that a reverse proxy adds. It is not known, so addresses are relative."""

from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_PROXY_HEADERS = "forwarded", "x-forwarded-", "x-real-ip", "via"


def to_root(scope: Scope) -> str:
    """The server's root, as seen from the address of a request."""
    depth: int = scope["raw_path"].count(b"/") - 1
    return "../" * depth or "./"


def _is_proxied(scope: Scope) -> bool:
    headers = Headers(scope=scope)
    is_own_port = headers.get("host", "").endswith(f":{scope['server'][1]}")
    return not is_own_port or any(name.startswith(_PROXY_HEADERS) for name in headers)


class RelativeLocations:
    """ASGI middleware that makes `Location` relative. Routes give it from the server's root."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_relative(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                # Programs that talk to the server itself append a session's to the server's URL.
                if "location" in headers and (message["status"] != 201 or _is_proxied(scope)):
                    from_root = urlsplit(headers["location"])._replace(scheme="", netloc="")
                    headers["location"] = to_root(scope) + from_root.geturl().lstrip("/")
            await send(message)

        await self._app(scope, receive, send_relative)
