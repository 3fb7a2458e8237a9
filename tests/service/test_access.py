"""The viewer token, links, and wrong tokens."""

import shutil
import socket
from urllib.parse import urlsplit

import httpx
import pytest

from amc_wire.access import Access, AccessError
from amc_wire.grants import VIEWER, Grant
from amc_wire.guesses import FREE_GUESSES, LONGEST_WAIT, Guesses
from support import amc_json, server, wait_for

pytestmark = pytest.mark.realtime


def client(one, token=None):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    return httpx.Client(base_url=one.url, headers=headers, trust_env=False, timeout=60)


@pytest.fixture(scope="module")
def one(title, tmp_path_factory):
    folder = tmp_path_factory.mktemp("access")
    for name in "clip", "other":
        shutil.copy(title.path, folder / f"{name}.amc")
    with (
        server(folder, "--token", "boss", "--viewer-token", "guest", "--max-load", "100%") as one,
        client(one, "boss") as one.operator,
        client(one, "guest") as one.viewer,
    ):
        yield one


def open_session(http, **body):
    answer = http.post("/api/sessions", json={"title": "clip"} | body)
    return f"/api/sessions/{answer.raise_for_status().json()['id']}"


def describe(one, name, token):
    with socket.create_connection(("127.0.0.1", urlsplit(one.rtsp).port), 30) as player:
        player.sendall(
            f"DESCRIBE {one.rtsp}/{name}?token={token} RTSP/1.0\r\nCSeq: 1\r\n\r\n".encode()
        )
        return int(player.recv(100).split()[1])


def test_a_viewer_may_only_list_and_play(one):
    session, permitted = open_session(one.operator), set()
    for path, methods in one.operator.get("/openapi.json").json()["paths"].items():
        filled = path.format(name="clip", file="a.mp4", session_id=session.rpartition("/")[2])
        if any(one.viewer.request(method, filled).status_code != 403 for method in methods):
            permitted.add(path)
    of_title = {f"/api/titles/{{name}}{rest}" for rest in ("", "/poster", "/whep", "/sessions")}
    assert permitted == {"/healthz", "/api/sessions", "/api/titles", *of_title}
    for method, path in ("GET", "/api/sessions"), ("DELETE", "/api/titles/clip"):
        assert one.viewer.request(method, path).status_code == 403
    assert one.operator.get(session).json()["state"] == "connecting"
    assert describe(one, "clip", "guest") == 200


def test_a_viewer_steers_its_own_session(one):
    session = open_session(one.viewer)
    assert one.viewer.post(f"{session}/seek", json={"position": 0}).status_code == 200
    assert one.viewer.delete(session).json()["state"] == "ended"
    monitored = one.viewer.post("/api/sessions", json={"title": "clip", "monitor": True})
    assert monitored.status_code == 403


def test_signing_in_keeps_the_role_and_signing_out_ends_it(one):
    with client(one) as http:
        http.post("/login", data={"token": "guest"})
        assert [http.get(path).status_code for path in ("/", "/metrics")] == [200, 403]
        http.post("/logout")
        assert http.get("/").status_code == http.get("/?token=boss").status_code == 401


def test_a_link_plays_one_title(one):
    link = one.operator.post("/api/titles/clip/links").json()
    assert amc_json("play", one.url + link["path"], "--seconds", 0.2)["frames"] == 6
    assert [describe(one, name, link["token"]) for name in ("clip", "other", "")] == [200, 403, 403]
    with client(one, link["token"]) as http:
        assert http.get("/api/titles/clip/poster").status_code == 200
        for path in "/", "/api/titles", "/api/titles/other", open_session(one.viewer):
            assert http.get(path).status_code == 403
        for name in "other", "":
            assert http.post("/api/sessions", json={"title": name}).status_code == 403
        assert http.post("/api/titles/clip/links").status_code == 403


def test_a_link_and_its_session_expire(one):
    link = one.operator.post("/api/titles/clip/links", json={"seconds": 2}).json()
    with client(one, link["token"]) as http:
        session = open_session(http)
        one.expect(f"session={session.rpartition('/')[2]} ended because it was closed")
        assert http.get(session).json()["detail"] == "the link has expired"
    page = httpx.get(one.url + link["path"], headers={"Accept": "text/html"}, trust_env=False)
    assert page.status_code == 401 and "The link has expired." in page.text
    assert describe(one, "clip", link["token"]) == 401


def test_a_link_cannot_be_altered_and_ends_with_either_token():
    access, grant = Access("a", viewer_token="b"), Grant("viewer", "é/?", 2**40)
    token = access.sign(grant)
    assert Access("a", viewer_token="b").identify("host", token) == grant
    widened = f"{access.sign(VIEWER).split('.')[0]}.{token.split('.')[1]}"
    others = Access("c", viewer_token="b"), Access("a", viewer_token="c")
    for checker, text in (access, widened), (access, "é.é"), *((other, token) for other in others):
        with pytest.raises(AccessError, match="missing or wrong"):
            checker.identify("host", text)
    for token in None, "b":
        with pytest.raises(ValueError, match="needs a different --token"):
            Access(token, viewer_token="b")


def test_each_new_wrong_token_doubles_the_wait():
    guesses, waits = Guesses(), []
    for number in range(FREE_GUESSES + 7):
        for _ in range(3):
            guesses.add(f"2001:db8::{number}", str(number), 0)
        waits.append(guesses.wait("2001:db8::ffff", 0))
    assert waits == [0] * (FREE_GUESSES - 1) + [1, 2, 4, 8, 16, 32, LONGEST_WAIT, LONGEST_WAIT]
    assert guesses.wait("2001:db8:1::1", 0) == guesses.wait("2001:db8::1", LONGEST_WAIT) == 0
    guesses.add("2001:db8::1", "an hour later", 3600)
    assert guesses.wait("2001:db8::1", 3600) == 0


def test_a_guesser_waits_and_a_signed_in_browser_does_not(one):
    """It comes last, since the host is then held up."""
    with client(one) as browser, client(one) as guesser:
        browser.post("/login", data={"token": "boss"})
        tries = (guesser.post("/login", data={"token": number}) for number in range(1000))
        refusal = next(answer for answer in tries if answer.status_code != 401)
        assert refusal.status_code == 429 and int(refusal.headers["retry-after"]) >= 1
        assert browser.get("/api/titles").status_code == 200
        wait_for(lambda: one.operator.get("/api/titles").status_code == 200)
