"""Which routes are open to whom. Whatever is not listed here is the operator's alone."""

import re
from functools import partial

from fastapi import Request

from amc_server.frontends.http.pages import refusal_page
from amc_server.frontends.http.sessions import MAX_PREVIEW
from amc_server.frontends.http.whep import MAX_OFFER
from amc_server.frontends.owners import Owners
from amc_wire.grants import Grant
from amc_wire.guard import MAX_BODY, RouteRules

# Each pattern is matched against the method and the path, as in "GET /api/titles".
_PUBLIC = r"\w+ /(healthz|login|logout|player/.+)"  # a script tag cannot send a token
_BROWSING = r"(GET|HEAD) /(static/.+|api/titles)?"  # for the viewer token, and not for a link
_PLAYING = (
    r"GET /titles/(?P<title>[^/]+)",
    r"GET /api/titles/(?P<title>[^/]+)(/poster)?",
    r"\w+ /api/titles/(?P<title>[^/]+)/whep",
    r"POST /api/titles/(?P<title>[^/]+)/sessions",
    r"POST /api/sessions",  # whose route checks the title in the body
    r"\w+ /api/sessions/(?P<session>\w+)(/\w+)?",
)
_BODY_LIMITS: dict[str, int | None] = {
    r"PUT /api/sessions/\w+/preview": MAX_PREVIEW,
    r"POST /api/titles/[^/]+/whep": MAX_OFFER,
    r"PUT /api/videos/[^/]+": None,
}


def _match(pattern: str, request: Request) -> re.Match[str] | None:
    return re.fullmatch(pattern, f"{request.method} {request.scope['path']}")


def _is_public(request: Request) -> bool:
    return _match(_PUBLIC, request) is not None


def _permits(owners: Owners, request: Request, grant: Grant) -> bool:
    if grant.is_operator or (grant.title is None and _match(_BROWSING, request)):
        return True
    for pattern in _PLAYING:
        if match := _match(pattern, request):
            named = match.groupdict()
            if "session" in named:
                return owners.owns(named["session"], grant)
            return "title" not in named or grant.covers(named["title"])
    return False


def _body_limit(request: Request) -> int | None:
    limits = (limit for pattern, limit in _BODY_LIMITS.items() if _match(pattern, request))
    return next(limits, MAX_BODY)


def server_rules(owners: Owners) -> RouteRules:
    return RouteRules(_is_public, partial(_permits, owners), _body_limit, refusal_page)
