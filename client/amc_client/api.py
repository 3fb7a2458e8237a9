"""The server's HTTP API, as a viewer uses it."""

import json
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

from pydantic import ValidationError

from amc_client.http import HttpConnection
from amc_wire.messages import Description, SessionStats
from amc_wire.request import SessionRequest

_TITLES, _SESSIONS = "/titles/", "/api/sessions"
_OLDEST_PROTOCOL = 2


class ServerError(ConnectionError):
    """The server cannot be reached, or said no."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status

    @property
    def may_pass(self) -> bool:
        """Whether trying again later could help."""
        return self.status not in (401, 403, 422)


def split_link(url: str) -> tuple[str, str | None]:
    """A title's URL, and the token that a link to it carries."""
    match = re.fullmatch(r"(.*)\?token=([\w.-]+)", url)
    return (match[1], match[2]) if match else (url, None)


def split_title_url(url: str) -> tuple[str, str]:
    """The server's base URL, and the title's name, which may be percent-encoded or not."""
    base, found, name = url.partition(_TITLES)
    try:
        parts = urlsplit(base)
        if found and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return base, unquote(name)
    except ValueError:
        pass
    raise ValueError(
        f"{url!r} is not the address of a title: expected http://HOST:PORT/titles/NAME"
    )


class ServerApi:
    def __init__(self, base: str, token: str | None, ca_file: Path | None) -> None:
        self.base, self.host = base, urlsplit(base).hostname or ""
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._connection = HttpConnection(base, ca_file)

    async def _request(
        self, method: str, path: str, body: bytes | None = None, kind: str = "application/json"
    ) -> bytes:
        headers = self._headers | ({"Content-Type": kind} if body else {})
        try:
            status, reason, answer = await self._connection.request(method, path, headers, body)
        except ConnectionError as error:
            raise ServerError(f"cannot reach the server at {self.base}: {error}") from error
        if 200 <= status < 300:
            return answer
        try:
            detail = json.loads(answer)["detail"]
        except (ValueError, LookupError, TypeError):
            detail = reason
        raise ServerError(f"the server answered {status}: {detail}", status)

    async def open(self, request: SessionRequest) -> Description:
        # An older server refuses the keys that it does not know, even where they are null.
        body = json.dumps(request.to_body().model_dump(exclude_none=True)).encode()
        answer = await self._request("POST", _SESSIONS, body)
        try:
            description = Description.model_validate_json(answer)
        except ValidationError as error:
            raise ServerError(f"{self.base} is not an amcstream server") from error
        if description.protocol_version < min(request.protocol_version, _OLDEST_PROTOCOL):
            raise ServerError(f"{self.base} runs a server older than this viewer: upgrade it", 422)
        return description

    async def end(self, session_id: str) -> SessionStats:
        answer = await self._request("DELETE", f"{_SESSIONS}/{session_id}")
        return SessionStats.model_validate_json(answer)

    async def steer(self, session_id: str, action: str, **body: float) -> None:
        await self._request("POST", f"{_SESSIONS}/{session_id}/{action}", json.dumps(body).encode())

    async def send_preview(self, session_id: str, jpeg: bytes, psnr: float | None) -> None:
        query = "" if psnr is None else f"?psnr={psnr:.2f}"
        await self._request("PUT", f"{_SESSIONS}/{session_id}/preview{query}", jpeg, "image/jpeg")

    async def aclose(self) -> None:
        self._connection.close()
