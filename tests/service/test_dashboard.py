"""The dashboard in headless Chromium."""

import http.server
import shutil
import signal
import threading
from urllib.parse import quote

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from amc_settings.encoding import Encoding
from amc_title.prepare import prepare
from support import Process, ffmpeg, get, proxy, server, tool, wait_for

pytestmark = pytest.mark.realtime

AWKWARD_NAME = "<img src=x onerror=alert(1)> é"
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium"), args=OFFLINE)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """Fails the test on a script error, a dialog, or a request to another host."""
    page, faults = browser.new_page(), []
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("request", lambda request: "//127.0.0.1:" in request.url or faults.append(request))
    yield page
    page.close()
    assert faults == []


def assert_moves(canvas):
    seen = set()
    wait_for(lambda: seen.add(canvas.evaluate("canvas => canvas.toDataURL()")) or len(seen) > 3)


def assert_plays(page):
    player = page.locator("amc-player")
    wait_for(lambda: player.evaluate("player => player.currentTime") > 0.5)
    assert player.evaluate("player => player.transport") == "webtransport"


def figure(page, label):
    text = page.locator(f'tbody tr:not([data-repair="none"]) [data-label="{label}"]').inner_text()
    return int(text.replace(",", ""))


def test_the_demo(page, title, tmp_path):
    short = tmp_path / "short.264"
    short.write_bytes(b"".join(title.access_units()))
    with Process("demo", short, "--port", 0, "--loss", "0%") as demo:
        url = demo.url = demo.expect(r"Dashboard: (\S+)")[1]
        page.goto(url)
        players = page.locator("figure amc-player")
        expect(players).to_have_count(2)
        for player in players.all():
            assert_moves(player.locator("canvas").first)
        wait_for(lambda: page.evaluate("true") and get(demo, "link")["flows"] == 4)
        page.get_by_label("Play in this browser").uncheck()
        expect(page.locator("tbody tr[data-repair]")).to_have_count(2)
        expect(page.locator("figure")).to_have_count(2)
        for canvas in page.locator("figure canvas.picture").all():
            assert_moves(canvas)
        expect(page.locator(".score").first).to_contain_text("dB")
        assert_moves(page.locator("#compare .chart canvas"))

        nacks, replaced = figure(page, "NACKs"), figure(page, "Replaced")
        page.get_by_role("button", name="Drop a burst now").click()
        wait_for(lambda: figure(page, "NACKs") > nacks)
        page.locator("input[name=loss]").fill("0.2")
        wait_for(
            lambda: (
                figure(page, "NACKs") > nacks + 30 and figure(page, "Replaced") > replaced + 1000
            )
        )
        assert httpx.get(f"{url}/api/link", trust_env=False).json()["settings"]["loss"] == 0.2

        page.locator("input[name=rate]").fill("8")
        wait_for(lambda: get(demo, "link")["settings"]["rate"] == 2e6)
        healed = get(demo, "sessions")[-1]["id"]
        assert len(get(demo, f"sessions/{healed}/psnr")) > 3

        page.set_viewport_size({"width": 360, "height": 700})
        wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)
        page.locator("tbody a").last.click()
        assert_moves(page.locator("canvas.map"))
        expect(page.locator(".chart canvas")).to_have_count(9)
        page.get_by_role("button", name="Pause").click()
        expect(page.get_by_text("Paused")).to_be_visible()
        page.get_by_role("button", name="End session").click()
        expect(page.get_by_text("Ended", exact=True)).to_be_visible()

        demo.process.send_signal(signal.SIGINT)
        assert demo.process.wait(30) == 0
        assert "Luma PSNR" in demo.output and "Traceback" not in demo.log
    expect(page.get_by_text("The server does not answer")).to_be_visible()


def test_empty_states_and_an_awkward_title(page, title, tmp_path):
    with server(tmp_path) as one:
        page.goto(one.url)
        expect(page.get_by_text("No titles yet")).to_be_visible()
        expect(page.get_by_text("Nobody is watching")).to_be_visible()
        shutil.copy(title.path, tmp_path / f"{AWKWARD_NAME}.amc")
        (tmp_path / "broken.amc").write_text("?")
        expect(page.locator("article h3")).to_have_text([AWKWARD_NAME, "broken"])
        expect(page.get_by_text("Not a title")).to_be_visible()
        wait_for(lambda: page.locator("article img").evaluate("image => image.naturalWidth") > 0)
        with Process("play", f"{one.url}/titles/{quote(AWKWARD_NAME)}", "--loop", "--monitor"):
            assert_moves(page.locator("figure canvas.picture"))
            page.locator("tbody a").click()
            expect(page.locator("h1")).to_have_text(AWKWARD_NAME)
        page.goto(f"{one.url}/#/sessions/unknown")
        expect(page.get_by_text("There is no such session")).to_be_visible()


def test_uploading_searching_and_deleting(page, title, tmp_path):
    def upload(name, size):
        file = {"name": name, "mimeType": "video/mp4", "buffer": b"text\n" * (size // 5)}
        page.locator("input[type=file]").set_input_files(file)

    shutil.copy(title.path, tmp_path / f"{AWKWARD_NAME}.amc")
    with server(tmp_path, "--max-upload", "1KB") as one:
        page.goto(one.url)
        expect(page.get_by_text("up to 1 kB")).to_be_visible()
        upload("large.mp4", 2000)
        expect(page.get_by_text("It has 2 kB, and the limit is 1 kB")).to_be_visible()
        upload("notes.mp4", 500)
        expect(page.get_by_text("Not a video file")).to_be_visible(timeout=120_000)
        page.get_by_role("searchbox").fill("E IMG")
        expect(page.locator("article h3")).to_have_text([AWKWARD_NAME])
        page.get_by_role("link", name=AWKWARD_NAME, exact=True).click()
        expect(page.locator("#addresses")).to_contain_text(f"{one.rtsp}/%3Cimg")
        for answer in "Cancel", "Delete":
            page.get_by_role("button", name="Delete").click()
            expect(page.get_by_role("dialog")).to_contain_text(f"{AWKWARD_NAME}.amc")
            assert len(get(one, "titles")) == 1
            page.get_by_role("dialog").get_by_role("button", name=answer).click()
        expect(page.locator("article h3")).to_have_text(["notes"])
        assert [*tmp_path.iterdir()] == []

        page.get_by_role("link", name="API").click()
        page.get_by_text("/api/sessions/{session_id}/seek").click()
        expect(page.get_by_text("Go to a position.")).to_be_visible()


def test_signing_in_and_out(page, title):
    with server(title.path.parent, "--token", "sesame", "--viewer-token", "guest") as one:
        page.goto(one.url)
        for token, outcome in ("wrong", "That is not the token."), ("sesame", "Live"):
            page.fill("#token", token)
            page.get_by_role("button", name="Sign in").click()
            expect(page.get_by_text(outcome, exact=True)).to_be_visible()
        expect(page.get_by_text("Worker 0")).to_be_visible()
        page.get_by_role("button", name="Sign out").click()
        page.fill("#token", "guest")
        page.get_by_role("button", name="Sign in").click()
        page.get_by_role("link", name="Play clip").click()
        assert_plays(page)
        expect(page.locator("amc-player")).to_be_focused()
        expect(page.get_by_role("button", name="Delete")).to_be_hidden()


def test_a_portrait_title_has_its_shape_before_it_plays(page, tmp_path):
    ffmpeg("-f", "lavfi", "-i", "testsrc2=144x256:10:0.5", tmp_path / "upright.mp4")
    prepare(tmp_path / "upright.mp4", tmp_path / "upright.amc", Encoding())
    page.set_viewport_size({"width": 320, "height": 900})
    with server(tmp_path / "upright.amc") as one:
        page.goto(f"{one.url}/#/titles/upright")
        player = page.locator("amc-player")
        wait_for(lambda: player.evaluate("player => player.duration > 0"))
        box = player.bounding_box()
        assert box["width"] / box["height"] == pytest.approx(144 / 256, abs=0.01)
        assert player.evaluate("player => player.paused")


def test_a_link_plays_for_a_stranger(page, title, tmp_path):
    shutil.copy(title.path, tmp_path / f"{AWKWARD_NAME}.amc")
    with server(tmp_path, "--token", "sesame") as one:
        page.request.post(f"{one.url}/login", form={"token": "sesame"})
        page.goto(f"{one.url}/titles/{quote(AWKWARD_NAME)}")
        page.get_by_role("button", name="Make a link").click()
        link = page.locator(".address", has_text="Link").locator("code").inner_text()
        page.context.clear_cookies()
        page.goto(link)
        expect(page.locator("h1")).to_have_text(AWKWARD_NAME)
        expect(page.locator("amc-player")).to_be_focused()
        page.keyboard.press("k")
        assert_plays(page)


def test_a_page_of_another_origin_cannot_drive_anything(page, title):
    class Blank(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    post = """async url => {
        const body = new Blob([JSON.stringify(url.endsWith("burst") ? {} : {title: "clip"})]);
        await fetch(url, {method: "POST", mode: "no-cors", body}).catch(() => {});
    }"""
    with (
        server(title.path.parent) as one,
        proxy(one.media, "--control", ":0") as link,
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), Blank) as foreign,
    ):
        threading.Thread(target=foreign.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{foreign.server_port}")
        statuses, network = [], page.context.new_cdp_session(page)
        network.on(
            "Network.responseReceivedExtraInfo", lambda event: statuses.append(event["statusCode"])
        )
        network.send("Network.enable")
        for url in f"{one.url}/api/sessions", f"{link.url}/api/link/burst":
            page.evaluate(post, url)
        wait_for(lambda: page.evaluate("true") and statuses.count(403) == 2)
        foreign.shutdown()
        assert httpx.get(f"{one.url}/api/sessions", trust_env=False).json() == []
