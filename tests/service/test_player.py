"""<amc-player> in real time, in headless Chromium. test_player_core.py has the figures."""

import contextlib
import statistics
from random import Random
from urllib.parse import urlsplit

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright
from test_player_core import exported
from watching import OBSERVE, embed, other_site, through_proxy, until

from amc_settings.encoding import Encoding
from amc_title.prepare import prepare
from amc_wire import udp
from support import get, proxy, server, tool, wait_for

pytestmark = pytest.mark.realtime

expect.set_options(timeout=30_000)

SKIP = {"when-late": "skip"}


@pytest.fixture(scope="module")
def film(flashes, tmp_path_factory):
    """The flashes and beeps in High profile, with a key picture each second, in two sizes."""
    path = tmp_path_factory.mktemp("player") / "film.amc"
    return prepare(flashes.path.with_suffix(".mkv"), path, Encoding(gop=30, renditions=4))


@pytest.fixture(scope="module")
def site():
    with other_site() as origin:
        yield origin


@pytest.fixture(scope="module")
def one(film, site):
    with server(film.path.parent, "--allow-origin", site, "--workers", 2) as running:
        yield running
        assert running.stop() == 0 and "Traceback" not in running.log, running.log


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=tool("chromium"))


@pytest.fixture
def page(browser):
    page, faults = browser.new_page(), []
    page.on("pageerror", faults.append)
    page.add_init_script(OBSERVE)
    yield page
    page.close()
    assert faults == []


def press(page, name):
    page.locator("amc-player").hover()
    page.get_by_role("button", name=name, exact=True).click()


def test_it_shows_libavcodecs_pictures_with_sound_in_sync(page, site, one, film, tmp_path):
    embed(page, site, one.url, "film", rendition=0, **SKIP)
    expect(page.get_by_text("0:00 / 0:08")).to_be_visible()
    wait_for(lambda: page.locator("canvas").last.evaluate("poster => poster.width") > 1)
    assert get(one, "sessions") == []
    press(page, "Play")
    until(page, "player.sessionId")
    assert [each["protocol"] for each in get(one, "sessions")] == ["webtransport"]
    until(page, "player.ended")
    drawn, beeps, clean = page.evaluate("drawn"), page.evaluate("beeps"), exported(film, tmp_path)
    assert len(drawn) > film.frames / 2
    assert [each["digest"] for each in drawn] == [clean[round(30 * each["time"])] for each in drawn]
    flashes = [each for each in drawn if each["isWhite"] and round(30 * each["time"]) % 30 == 15]
    apart = [min((beep - flash["at"] for beep in beeps), key=abs) for flash in flashes]
    print("ms from flash to beep:", [round(each) for each in apart], "drawn:", len(drawn))
    assert abs(statistics.median(apart)) < 80
    expect(page.get_by_role("button", name="Play again")).to_be_visible()
    wait_for(lambda: page.evaluate("true") and get(one, "sessions") == [])


def test_pause_seek_and_a_choice_of_quality(page, site, one, film):
    embed(page, site, one.url, "film", autoplay="", loop="", rendition=0, **SKIP)
    session = until(page, "player.currentTime > 0.3 && player.sessionId")
    page.locator("amc-player").press(" ")
    wait_for(lambda: get(one, "sessions")[0]["state"] == "paused")
    page.get_by_role("slider", name="Position").evaluate(
        "bar => { bar.value = 5.4; bar.dispatchEvent(new Event('change')) }"
    )
    until(page, "player.currentTime >= 5 && player.currentTime < 5.4 && player.paused")
    wait_for(lambda: get(one, "sessions")[0]["state"] == "paused")
    page.wait_for_timeout(300)
    still = page.evaluate("[drawn.length, player.currentTime]")
    page.wait_for_timeout(300)
    assert page.evaluate("[drawn.length, player.currentTime]") == still
    press(page, "Play")
    until(page, "player.currentTime > 5.6")
    page.locator("amc-player").press("Home")
    until(page, "player.currentTime > 0.1 && player.currentTime < 3")

    best, *_, least = (each["width"] for each in film.summary["renditions"])
    for index, width in (4, least), (1, best):
        page.get_by_role("combobox", name="Quality").select_option(index=index)
        until(page, f"drawn.at(-1).width === {width}")
    assert least < best and page.evaluate("player.sessionId") == session

    page.locator("amc-player").press("m")
    expect(page.get_by_role("button", name="Unmute")).to_be_attached()
    press(page, "Statistics")
    expect(page.get_by_label("Statistics").get_by_text("WebTransport")).to_be_visible()
    press(page, "Full screen")
    until(page, "document.fullscreenElement === player")
    assert page.locator(".frame").bounding_box()["height"] == page.evaluate("innerHeight")
    page.evaluate("player.remove()")
    wait_for(lambda: page.evaluate("true") and get(one, "sessions") == [])


def test_a_finger_first_brings_the_controls_back(browser, site, one):
    with browser.new_page(has_touch=True, viewport={"width": 360, "height": 640}) as page:
        embed(page, site, one.url, "film", autoplay="", loop="")
        until(page, "player.currentTime > 0")
        expect(page.locator(".bar")).to_have_css("opacity", "0")
        page.touchscreen.tap(60, 60)
        assert not page.evaluate("player.paused")
        page.get_by_role("button", name="Pause").tap()
        until(page, "player.paused")
        box = page.locator("amc-player").bounding_box()
        assert box["width"] <= 360 and box["height"] == pytest.approx(box["width"] * 9 / 16, abs=1)


def test_it_heals_with_quic_on_the_bursty_link(page, site, one):
    with contextlib.ExitStack() as stack:
        flags = "--loss", "5%", "--burst", 3, "--delay", "100ms"
        through_proxy(page, lambda to: stack.enter_context(proxy(to, *flags)).address)
        embed(page, site, one.url, "film", autoplay="", loop="", repair="amc1", rendition=0)
        session = until(page, "player.sessionId")
        wait_for(
            lambda: page.evaluate("true") and get(one, f"sessions/{session}")["macroblocksReplaced"]
        )
        until(page, f"drawn.length > {page.evaluate('drawn.length') + 30}")
        assert page.evaluate("[player.transport, player.error]") == ["webtransport", None]


def test_a_lost_server_is_found_again_with_a_viewers_token(page, site, film):
    flags = "--allow-origin", site, "--token", "sesame", "--viewer-token", "guest"
    with server(film.path.parent, *flags) as first:
        embed(page, site, first.url, "film", autoplay="", token="wrong")
        expect(page.get_by_role("alert")).to_contain_text("Cannot play: the token")
        embed(page, site, first.url, "film", autoplay="", loop="", ahead=0, token="guest")
        until(page, "player.currentTime > 2.2")
        first.kill()
    expect(page.get_by_role("status")).to_contain_text("Trying again: the s")
    reached = page.evaluate("player.currentTime")
    page.evaluate("player.addEventListener('playing', () => window.resumed = player.currentTime)")
    with server(film.path.parent, *flags, port=urlsplit(first.url).port):
        assert abs(until(page, "window.resumed") - reached) < 1.5
        expect(page.get_by_role("status", include_hidden=True)).to_be_empty()


def test_it_falls_back_to_whep_and_says_so(page, site, one):
    page.add_init_script("delete window.WebTransport")
    embed(page, site, one.url, "film", autoplay="", loop="")
    expect(page.get_by_role("status")).to_contain_text(
        "WebRTC, without healing: this browser lacks"
    )
    assert page.evaluate("player.transport") == "webrtc"
    wait_for(lambda: page.evaluate("true") and "webrtc" in str(get(one, "sessions")))


@pytest.mark.parametrize(
    ("name", "attributes", "cause"),
    [
        ("other", {}, "other"),
        ("film", {"repair": "amc2"}, "repair must be one of"),
        ("film", {"when-late": "never"}, "when-late must be wait or skip"),
        ("film", {"when-late": "wait", "repair": "amc1"}, "only if repair is auto"),
        ("film", {"latency": "low"}, "latency must be a number"),
        ("film", {"rendition": 9}, "rendition"),
        ("", {}, "src must"),
    ],
)
def test_a_mistake_is_explained(page, site, one, name, attributes, cause):
    embed(page, site, one.url, name, autoplay="", **attributes)
    expect(page.get_by_role("alert")).to_contain_text(cause)


def test_a_ticket_opens_one_connection(page, site, one):
    connect = """async ({ port, path, certificateHash }) => {
        const value = Uint8Array.fromBase64(certificateHash, { alphabet: "base64url" });
        const options = { serverCertificateHashes: [{ algorithm: "sha-256", value }] };
        const transport = new WebTransport(`https://127.0.0.1:${port}${path}`, options);
        transport.closed.catch(() => {});
        return transport.ready.then(() => true, () => false);
    }"""
    url = f"{one.url}/api/sessions?transport=webtransport"
    description = httpx.post(
        url, json={"title": "film", "protocolVersion": 3}, trust_env=False
    ).json()
    assert description["mediaKey"] is None and description["feedbackKey"] is None
    page.goto(site)
    ticket, random = description["webTransport"], Random(1)
    with udp.connect(("127.0.0.1", ticket["port"])) as stray:
        for head in b"", b"\x40", b"\xc0\0\0\0\1\x08", b"\xc0\xff":
            for size in 0, 30, 1200:
                stray.send(head + random.randbytes(size))
    tries = ticket | {"path": "/other"}, ticket, ticket
    assert [page.evaluate(connect, each) for each in tries] == [False, True, False]
    refused = httpx.post(f"{url}&proxy=true", json={"title": "film"}, trust_env=False)
    assert refused.status_code == 404 and "--proxy-control" in refused.text
