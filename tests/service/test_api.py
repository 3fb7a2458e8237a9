import datetime
import ipaddress
import json
import shutil
from urllib.parse import quote

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from prometheus_client.parser import text_string_to_metric_families

from support import FRAMES, Process, amc, amc_json, proxy, server, wait_for

pytestmark = pytest.mark.realtime

TOKEN = "correct-horse"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


def client(url, **options):
    return httpx.Client(base_url=url, trust_env=False, **options)


@pytest.fixture(scope="module")
def folder(grouped_title, tmp_path_factory):
    folder = tmp_path_factory.mktemp("api") / "titles"
    folder.mkdir()
    shutil.copy(grouped_title.path, folder / "clip.amc")
    shutil.copy(grouped_title.path, folder.parent / "outside.amc")
    return folder


@pytest.fixture(scope="module")
def open_server(folder):
    with server(folder, "--max-sessions", 3) as one, client(one.url) as one.http:
        yield one


@pytest.fixture(scope="module")
def guarded(folder):
    """A server that needs a token, and steers a proxy that needs it too."""
    with (
        proxy(":9", "--control", ":0", "--token", TOKEN, "--loss", "2%") as link,
        server(folder, "--token", TOKEN, "--proxy-control", link.url) as one,
    ):
        one.link = link
        yield one


def test_titles_come_and_go(open_server, folder):
    def listed():
        return {
            title["name"]: title["error"] for title in open_server.http.get("/api/titles").json()
        }

    shutil.copy(folder / "clip.amc", folder / "new.amc")
    (folder / "broken.amc").write_text("?")
    assert listed() == {
        "broken": "not a title (make one with `amc prepare`)",
        "clip": None,
        "new": None,
    }
    assert open_server.http.get("/api/titles/new/poster").content.startswith(b"\xff\xd8")
    assert open_server.http.post("/api/sessions", json={"title": "broken"}).status_code == 409
    (folder / "new.amc").unlink()
    (folder / "broken.amc").unlink()
    assert listed() == {"clip": None}


def test_a_name_cannot_reach_outside_the_folder(open_server, folder):
    for name in "../outside", str(folder.parent / "outside"), "..", "clip\0", "./clip":
        assert open_server.http.post("/api/sessions", json={"title": name}).status_code == 404
        assert (
            open_server.http.get(f"/api/titles/{quote(name, '').replace('.', '%2e')}").status_code
            == 404
        )
    assert open_server.http.get("/static/%2e%2e/app.py").status_code == 404


def test_a_session_is_listed_steered_counted_and_ended(open_server, tmp_path):
    http = open_server.http
    with Process("play", f"{open_server.url}/titles/clip", "--loop", "--repair", "amc1") as viewer:
        (session,) = wait_for(
            lambda: [one for one in http.get("/api/sessions").json() if one["framesSent"]]
        )
        path = f"/api/sessions/{session['id']}"
        assert session["roundTripTime"] > 0 and session["bytesSent"] > 0
        paused = http.post(f"{path}/pause").json()
        assert http.post(f"{path}/seek", json={"position": 1.2}).json()["position"] == 1.0
        assert http.post(f"{path}/seek", json={"position": 99}).status_code == 422
        samples = len(http.get(f"{path}/history").json())
        wait_for(lambda: len(http.get(f"{path}/history").json()) > samples + 1)
        assert (paused["state"], paused["framesSent"]) == (
            "paused",
            http.get(path).json()["framesSent"],
        )
        http.post(f"{path}/resume")
        wait_for(lambda: http.get(path).json()["framesSent"] > paused["framesSent"])
        assert len(http.get(f"{path}/map").json()["cells"]) == 16 * 9
        final = http.delete(path).json()
        viewer.expect("the server ended the session")
        assert viewer.stop() == 0
    assert final["state"] == "ended" and http.post(f"{path}/pause").status_code == 410
    assert f"session={session['id']} ended" in open_server.log
    families = text_string_to_metric_families(http.get("/metrics").text)
    values = {
        (one.name, one.labels.get("repair")): one.value
        for family in families
        for one in family.samples
    }
    assert values["amc_sent_bytes_total", "amc1"] >= final["bytesSent"]
    assert values["amc_titles", None] == 1


def test_limits(open_server):
    http = open_server.http
    wait_for(lambda: http.get("/api/sessions").json() == [])
    answers = [http.post("/api/sessions", json={"title": "clip"}) for _ in range(4)]
    assert [answer.status_code for answer in answers] == [201, 201, 201, 503]
    assert len({answer.json()["mediaKey"] for answer in answers[:3]}) == 3
    for answer in answers[:3]:
        http.delete(f"/api/sessions/{answer.json()['id']}")
    assert http.post("/api/sessions", content=iter([bytes(10_000)] * 2)).status_code == 413
    assert http.post("/api/sessions", json={"title": "clip", "repair": "magic"}).status_code == 422
    assert http.post("/api/sessions", content=b"\xff{").status_code in (400, 422)


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://evil.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
    ],
)
def test_other_origins_are_refused(open_server, headers):
    with proxy(":9", "--control", ":0") as link, client(link.url) as control:
        assert control.post("/api/link/burst", headers=headers).status_code == 403
        assert control.post("/api/link/burst").status_code == 200
    assert (
        open_server.http.post("/api/sessions", json={"title": "clip"}, headers=headers).status_code
        == 403
    )


def test_every_route_but_two_needs_the_token(guarded):
    with client(guarded.url) as http:
        paths = http.get("/openapi.json", headers=BEARER).json()["paths"]
        routes = [
            (method, path)
            for path, methods in paths.items()
            for method in methods
            if path != "/healthz"
        ]
        assert ("get", "/api/events") in routes and len(routes) > 15
        for method, path in (
            *routes,
            ("get", "/"),
            ("get", "/openapi.json"),
            ("get", "/static/main.js"),
        ):
            for headers in {}, {"Authorization": "Bearer wrong"}, {"Cookie": "amc_session=wrong"}:
                assert http.request(method, path, headers=headers).status_code == 401, path
        assert http.get("/healthz").status_code == http.get("/login").status_code == 200
        assert http.post("/login", data={"token": "wrong é"}).status_code == 401
        signed_in = http.post("/login", data={"token": TOKEN})
        assert (
            "HttpOnly" in signed_in.headers["set-cookie"]
            and TOKEN not in signed_in.headers["set-cookie"]
        )
        assert http.get("/api/titles").status_code == 200
    with client(guarded.link.url) as control:
        assert control.get("/api/link").status_code == 401


def test_a_viewer_needs_the_token(guarded):
    refused = amc("play", f"{guarded.url}/titles/clip", "--token", "wrong", "--loop", check=False)
    assert refused.returncode == 1 and "401" in refused.stderr
    assert (
        amc_json("play", f"{guarded.url}/titles/clip", "--token", TOKEN, "--seconds", 0.5)["frames"]
        == 15
    )


def test_the_proxy_is_steered_through_the_server(guarded):
    with client(guarded.url, headers=BEARER) as http:
        changed = http.patch("/api/link", json={"burst": 4, "delay": 0.03}).json()["settings"]
        assert (changed["loss"], changed["burst"], changed["delay"]) == (0.02, 4, 0.03)
        assert "between 0% and 100%" in http.patch("/api/link", json={"loss": 5}).json()["detail"]
        assert http.patch("/api/link", json={"los": 0.1}).status_code == 422
        with http.stream("GET", "/api/events") as events:
            states = (
                json.loads(line[5:]) for line in events.iter_lines() if line.startswith("data:")
            )
            assert next(state for state in states if state["link"])["link"]["settings"] == changed


def write_certificate(path):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=test")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    pem = serialization.Encoding.PEM
    path.write_bytes(
        builder.add_extension(names, False).sign(key, hashes.SHA256()).public_bytes(pem)
    )
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.with_suffix(".key").write_bytes(private)
    return path


def test_tls(folder, tmp_path):
    certificate = write_certificate(tmp_path / "test.pem")
    with server(
        folder, "--tls-cert", certificate, "--tls-key", certificate.with_suffix(".key")
    ) as one:
        assert one.url.startswith("https://")
        assert "certificate" in amc("play", f"{one.url}/titles/clip", check=False).stderr.lower()
        assert (
            amc_json("play", f"{one.url}/titles/clip", "--ca-file", certificate)["frames"] == FRAMES
        )


def test_srtp_can_be_turned_off(folder):
    with server(folder, "--no-srtp") as one, client(one.url) as http:
        assert http.post("/api/sessions", json={"title": "clip"}).json()["mediaKey"] is None
        assert (
            amc_json("play", f"{one.url}/titles/clip", "--seconds", 0.5)["macroblocks_concealed"]
            == 0
        )
