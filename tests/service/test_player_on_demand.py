"""<amc-player> on demand, in headless Chromium and on real sockets.

`amc bench watch` measures how long things take. These tests ask only what is shown.
"""

import contextlib
import statistics
from urllib.parse import parse_qs, urlsplit

import av
import httpx
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from test_player_core import exported
from watching import OBSERVE_VIDEO, embed, other_site, through_proxy, until

from amc_settings.encoding import Encoding
from amc_title.prepare import prepare
from support import ffmpeg, get, proxy, server, tool, wait_for

pytestmark = pytest.mark.realtime

expect.set_options(timeout=30_000)

RATE = 30
LONG_SECONDS = 40


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("on-demand")


@pytest.fixture(scope="module")
def film(flashes, folder):
    """The flashes and beeps in High profile, with a key picture each second, in two sizes."""
    source = flashes.path.with_suffix(".mkv")
    return prepare(source, folder / "film.amc", Encoding(gop=RATE, renditions=4))


@pytest.fixture(scope="module")
def long(folder, tmp_path_factory):
    """A portrait title, which is longer than what the <video> is given at a time."""
    source = tmp_path_factory.mktemp("long") / "long.mkv"
    pictures = "-f", "lavfi", "-i", f"testsrc2=96x128:10:{LONG_SECONDS}"
    ffmpeg(*pictures, "-f", "lavfi", "-i", f"sine=d={LONG_SECONDS}", "-c:v", "ffv1", source)
    return prepare(source, folder / "long.amc", Encoding(gop=20))


@pytest.fixture(scope="module")
def site():
    with other_site() as origin:
        yield origin


@pytest.fixture(scope="module")
def one(film, long, folder, site):
    with server(folder, "--allow-origin", site) as running:
        yield running
        assert running.stop() == 0 and "Traceback" not in running.log, running.log


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=tool("chromium"))


@pytest.fixture
def page(browser):
    page = browser.new_page()
    faults = []
    page.on("pageerror", faults.append)
    page.add_init_script(OBSERVE_VIDEO)
    yield page
    page.close()
    assert faults == []


class Way:
    """The way from a page to the server, which a test can narrow or cut."""

    def __init__(self, page, stack, *flags):
        self._page = page
        self._proxies = {}
        self._is_cut = False

        def start_proxy(to):
            if to not in self._proxies:
                self._proxies[to] = stack.enter_context(proxy(to, "--control", ":0", *flags))
            return self._proxies[to].address

        through_proxy(page, start_proxy)
        page.route("**/api/**", lambda route: route.abort() if self._is_cut else route.fallback())

    def change(self, **settings):
        for running in self._proxies.values():
            httpx.patch(
                f"{running.url}/api/link", json=settings, trust_env=False
            ).raise_for_status()

    def move(self):
        """Let new sessions through, while the old ones stay cut off."""
        self._is_cut = False
        self._proxies = {}

    def cut(self, is_cut=True):
        self._is_cut = is_cut
        self.change(loss=float(is_cut), feedbackLoss=float(is_cut))


@pytest.fixture
def way(page):
    with contextlib.ExitStack() as stack:
        yield lambda *flags: Way(page, stack, *flags)


def command(page, one, name, **body):
    url = f"{one.url}/api/sessions/{page.evaluate('player.sessionId')}/{name}"
    httpx.post(url, json=body, trust_env=False).raise_for_status()


def seek(page, seconds):
    before = page.evaluate(f"player.currentTime = {seconds}; count('seeked')")
    until(page, f"count('seeked') > {before}")


def play(page):
    page.evaluate("window.isKept = false; void player.play().then(() => isKept = true)")
    until(page, "isKept")


def check_shown(page, title, pictures, seconds):
    number = min(int(seconds * title.rate), title.frames - 1)
    until(page, f"shown().then(one => Math.abs(one?.time - {float(number / title.rate)}) < 1e-4)")
    assert page.evaluate("shown()")["digest"] == pictures[number]


def check_nothing_skipped(page):
    """The video never sought, and what it has played is all of a piece."""
    assert page.evaluate("[count('seeking'), count('error'), video().played.length]") == [0, 0, 1]


METER = """async () => {
    const METER = `registerProcessor("meter", class extends AudioWorkletProcessor {
        last = -1;
        process([[samples]]) {
            if (samples?.some(value => value > 0.2)) {
                if (currentTime - this.last > 0.2) this.port.postMessage(currentTime);
                this.last = currentTime;
            }
            return true;
        }
    })`;
    const context = new AudioContext();
    const url = URL.createObjectURL(new Blob([METER], { type: "text/javascript" }));
    await context.audioWorklet.addModule(url);
    const meter = new AudioWorkletNode(context, "meter", { numberOfOutputs: 0 });
    const spectrum = new AnalyserNode(context, { fftSize: 4096, smoothingTimeConstant: 0 });
    context.createMediaElementSource(video()).connect(spectrum).connect(meter);
    Object.assign(window, { beeps: [], pitches: [] });
    meter.port.onmessage = ({ data }) =>
        beeps.push(video().currentTime - (context.currentTime - data) * player.playbackRate);
    setInterval(() => {
        const levels = new Float32Array(spectrum.frequencyBinCount);
        spectrum.getFloatFrequencyData(levels);
        const peak = Math.max(...levels);
        if (peak > -35) pitches.push(levels.indexOf(peak) * context.sampleRate / spectrum.fftSize);
    }, 20);
}"""


def test_it_plays_libavcodecs_pictures_with_sound_in_step(page, site, one, film, tmp_path):
    embed(page, site, one.url, "film", rendition=0)
    until(page, "player.duration")
    page.evaluate(METER)
    page.evaluate("""() => {
        window.seen = [];
        video().requestVideoFrameCallback(function look() {
            shown().then(one => one && seen.push(one));
            video().requestVideoFrameCallback(look);
        });
    }""")
    play(page)
    assert page.evaluate("heard.filter(type => type.startsWith('play'))") == ["play", "playing"]
    session = page.evaluate("player.sessionId")
    until(page, "player.ended")
    clean = exported(film, tmp_path)
    seen = page.evaluate("seen")
    assert len(seen) > RATE
    assert [each["digest"] for each in seen] == [clean[round(RATE * each["time"])] for each in seen]
    check_shown(page, film, clean, film.duration)
    check_nothing_skipped(page)
    assert abs(statistics.median(beep % 1 for beep in page.evaluate("beeps")) - 0.5) < 0.08
    assert page.evaluate("[player.paused, player.currentTime]") == [True, film.duration]
    wait_for(lambda: get(one, f"sessions/{session}")["state"] in ("finished", "ended"))

    seek(page, 3.21)
    check_shown(page, film, clean, 3.21)
    assert page.evaluate("[player.paused, player.ended, player.currentTime]") == [True, False, 3.21]
    seek(page, 100)
    play(page)
    until(page, "player.ended")
    play(page)
    assert page.evaluate("player.currentTime") < 2


def test_speed_keeps_the_pitch_and_a_loop_keeps_the_sound_in_step(page, site, one, film):
    embed(page, site, one.url, "film", loop="")
    until(page, "player.duration")
    page.evaluate(METER)
    page.evaluate("player.playbackRate = 2; player.currentTime = 5")
    play(page)
    until(page, "video().currentTime > 12")
    assert page.evaluate("player.currentTime") < film.duration
    assert page.evaluate("[video().playbackRate, count('ratechange')]") == [2, 1]
    assert page.evaluate("[count('seeking'), count('ended')]") == [1, 0]
    assert statistics.median(page.evaluate("pitches")) == pytest.approx(880, abs=25)
    later = [beep % 1 for beep in page.evaluate("beeps") if beep > film.duration]
    assert abs(statistics.median(later) - 0.5) < 0.16


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("arrow-10fps", {}),
        ("slides-1fps", {}),
        ("idleseek", {}),
        ("opengop", {"copy": True}),
        ("opengop", {"encoding": Encoding(intra_refresh=True)}),
    ],
)
def test_a_seek_shows_the_picture_asked_for(page, site, one, folder, data, tmp_path, name, options):
    title = prepare(data / f"faults/{name}.mp4", folder / f"{tmp_path.name}.amc", **options)
    pictures = exported(title, tmp_path)
    embed(page, site, one.url, title.name, preload="none")
    until(page, "player.duration")
    for share in 0.81, 0.13, 0.5, 1, 0:
        seconds = round(share * title.duration, 2)
        seek(page, seconds)
        check_shown(page, title, pictures, seconds)
        assert page.evaluate("player.currentTime") == pytest.approx(seconds, abs=0.002)
    page.locator("amc-player").press("ArrowRight")
    check_shown(page, title, pictures, 5)
    play(page)
    seek(page, title.duration - 0.5)
    until(page, "player.ended")
    check_shown(page, title, pictures, title.duration)


def test_a_seek_inside_the_buffer_needs_no_network(page, site, one, long, way, tmp_path):
    link = way()
    embed(page, site, one.url, "long", preload="auto")
    until(page, f"ranges().join() === '0,{LONG_SECONDS}'")
    link.cut()
    for seconds in 27.37, 1.9:
        seek(page, seconds)
        check_shown(page, long, exported(long, tmp_path), seconds)
    play(page)
    assert page.evaluate("ranges(video()).at(-1)[1]") < LONG_SECONDS / 2


@pytest.mark.parametrize("preload", ["none", "metadata"])
def test_what_is_known_and_loaded_before_play(page, site, one, preload):
    embed(page, site, one.url, "long", preload=preload, style="width: 300px")
    expect(page.get_by_text("0:00 / 0:40")).to_be_visible()
    assert page.locator("amc-player").bounding_box()["height"] == 400
    if preload == "metadata":
        until(page, "ranges()[0]?.[1] >= 3")
    page.wait_for_timeout(500)
    loaded = page.evaluate("ranges()[0]?.[1] ?? 0")
    assert loaded <= (10 if preload == "metadata" else 0)
    assert bool(page.evaluate("player.sessionId")) == (preload == "metadata")
    play(page)
    until(page, f"ranges()[0][1] === {LONG_SECONDS}")
    assert page.evaluate("count('session')") == 1


def test_a_start_from_another_origin_takes_one_request_and_no_preflight(page, site, film):
    flags = "--allow-origin", site, "--token", "sesame", "--viewer-token", "guest"
    with server(film.path.parent, *flags) as guarded:
        page.goto(site)
        page.evaluate(f"import('{guarded.url}/player/amc-player.js').then(() => true)")
        # The browser's own log has the preflights too.
        devtools = page.context.new_cdp_session(page)
        requests = []
        devtools.on("Network.requestWillBeSent", lambda sent: requests.append(sent["request"]))
        devtools.send("Network.enable")
        page.evaluate(f"""() => {{
            // With no datagram of its own, it can start only by the report in the handshake.
            WritableStreamDefaultWriter.prototype.write = async () => {{}};
            document.body.innerHTML = '<amc-player id="player" token="guest"></amc-player>';
            player.src = "{guarded.url}/titles/film";
            player.play();
        }}""")
        until(page, "ranges().length")
        asked = [each for each in requests if each["url"].startswith(guarded.url)]
        assert [(each["method"], urlsplit(each["url"]).path) for each in asked] == [
            ("POST", "/api/titles/film/sessions")
        ]


def test_the_promise_of_play(page, site, one):
    outcome = "promise => promise.then(() => 'kept', error => error.name + ': ' + error.message)"
    embed(page, site, one.url, "film", preload="none")
    until(page, "player.duration")
    interrupted = f"{{ const promise = player.play(); player.pause(); ({outcome})(promise) }}"
    assert page.evaluate(interrupted).startswith("AbortError")
    for _ in range(2):
        assert page.evaluate(f"({outcome})(player.play())") == "kept"
    page.evaluate("player.addEventListener('pause', () => player.play()); player.pause()")
    until(page, "count('playing') === 2")
    assert "other" in page.evaluate(f"player.src += '/../other'; ({outcome})(player.play())")


def test_choices_of_quality(page, site, one, film):
    best, *_, least = (each["width"] for each in film.summary["renditions"])
    embed(page, site, one.url, "long", loop="")
    until(page, "player.duration")
    page.evaluate("player.src = player.src.replace('long', 'film'); player.rendition = 3")
    expect(page.get_by_role("combobox", name="Quality").get_by_role("option")).to_have_count(5)
    until(page, f"shown().then(one => one?.width === {least})")
    play(page)
    until(page, f"ranges().join() === '0,{film.duration:g}'")
    assert page.evaluate("[player.rendition, video().videoWidth]") == [3, least]

    # The video has been given all of the title, and must be given the better groups too.
    page.get_by_role("combobox", name="Quality").select_option(index=0)
    until(page, f"video().videoWidth === {best}")
    assert page.evaluate("video().currentTime") < film.duration
    page.evaluate("player.rendition = 3")
    until(page, f"video().videoWidth === {least}")
    check_nothing_skipped(page)

    place = page.evaluate("player.pause(); player.rendition = 0; player.currentTime")
    until(page, f"video().videoWidth === {best}")
    assert page.evaluate("player.currentTime") == pytest.approx(place, abs=0.002)


def test_a_group_that_is_begun_can_go_on_in_another_size(page, site, one, folder, flashes):
    source = flashes.path.with_suffix(".mkv")
    title = prepare(source, folder / "one-group.amc", Encoding(gop=150, renditions=4), frames=150)
    embed(page, site, one.url, title.name, autoplay="", ahead=1, rendition=3)
    until(page, "player.currentTime > 0.3")
    place = page.evaluate("player.rendition = 0; player.currentTime")
    until(page, f"video().videoWidth === {title.sps.size[0]}")
    assert place <= page.evaluate("player.currentTime") < title.duration
    until(page, "player.ended")
    assert page.evaluate("[count('seeking'), count('error')]") == [0, 0]


def test_a_refused_token_lets_the_buffer_play_and_a_new_one_goes_on(page, site, one, way):
    link = way()
    embed(page, site, one.url, "long", autoplay="", ahead=20, token="old")
    until(page, "player.currentTime > 0 && ranges()[0][1] > 20")
    tokens = []

    def guard(route):
        tokens.extend(parse_qs(route.request.post_data)["access_token"])
        if tokens[-1] == "new":
            return route.fallback()
        return route.fulfill(status=401, json={}, headers={"Access-Control-Allow-Origin": site})

    page.route("**/sessions?*", guard)
    link.cut()
    wait_for(lambda: page.evaluate("true") and tokens)
    page.wait_for_timeout(2000)
    link.move()
    page.evaluate("player.setAttribute('token', 'new')")
    until(page, "count('session') === 2")
    assert tokens == ["old", "new"]
    check_nothing_skipped(page)


def test_the_api_and_the_browsers_own_controls_steer_it(page, site, one):
    embed(page, site, one.url, "long", autoplay="", ahead=5)
    until(page, "player.currentTime > 0")
    command(page, one, "pause")
    until(page, "player.paused")
    command(page, one, "seek", position=21.5)
    until(page, "player.currentTime === 21.5 && !player.seeking")
    command(page, one, "resume")
    until(page, "player.currentTime > 21.6")

    page.evaluate("video().pause()")
    until(page, "player.paused")
    page.evaluate("video().currentTime = 3")
    until(page, "shown().then(one => one?.time === 3 && player.currentTime === 3)")
    until(page, "count('seeked') === 2")
    page.evaluate("video().play()")
    until(page, "!player.paused && player.currentTime > 3.1")

    httpx.delete(f"{one.url}/api/sessions/{page.evaluate('player.sessionId')}", trust_env=False)
    page.evaluate("player.playbackRate = 16")
    expect(page.get_by_role("alert")).to_contain_text("the server has ended the session")
    assert page.evaluate("count('session')") == 1


def test_a_new_token_or_a_new_parent_keeps_the_place(page, site, one):
    embed(page, site, one.url, "long", autoplay="")
    session = until(page, "player.currentTime > 0.5 && player.sessionId")
    page.evaluate("""
        player.setAttribute("token", "renewed");
        document.body.appendChild(document.createElement("div")).append(player);
    """)
    until(page, "player.currentTime > 1.5")
    assert page.evaluate("[player.sessionId, count('pause')]") == [session, 0]
    check_nothing_skipped(page)

    place = page.evaluate("(window.player = player).remove(); player.currentTime")
    wait_for(lambda: page.evaluate("true") and get(one, f"sessions/{session}")["state"] == "ended")
    page.evaluate("document.body.append(player)")
    until(page, "count('playing') === 2")
    assert page.evaluate("video().played.start(0)") == pytest.approx(place, abs=0.1)


def test_a_poster_and_a_text_track(page, site, one):
    poster = "data:image/svg+xml,<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 3 4'/>"
    embed(page, site, one.url, "long", loop="", poster=poster)
    expect(page.locator(".poster img")).to_be_visible()
    page.evaluate("""() => {
        const text = "WEBVTT\\n\\n00:00.000 --> 00:30.000\\nHello";
        const cues = new Blob([text], { type: "text/vtt" });
        player.innerHTML = `<track default src="${URL.createObjectURL(cues)}">`;
        player.currentTime = 39.5;
    }""")
    play(page)
    expect(page.locator(".poster img")).to_be_hidden()
    until(page, "player.textTracks[0].activeCues?.[0]?.text === 'Hello'")


def test_a_dry_buffer_waits_and_says_so(page, site, one, way):
    link = way()
    embed(page, site, one.url, "long", autoplay="", ahead=1)
    until(page, "player.currentTime > 0.2")
    link.cut()
    until(page, "video().playbackRate === 0")
    expect(page.get_by_text("Waiting for the video")).to_be_visible()
    place = page.evaluate("player.currentTime")
    expect(page.get_by_role("status")).to_contain_text("Trying again: the s")
    assert page.evaluate("[player.currentTime, player.paused]") == [place, False]
    assert place < page.evaluate("ranges()[0][1]")
    link.cut(False)
    until(page, f"player.currentTime > {place} + 1")
    expect(page.get_by_role("status", include_hidden=True)).to_be_empty()
    check_nothing_skipped(page)


def test_every_picture_is_decoded_on_a_lossy_link_that_is_too_slow(page, site, one, film, way):
    way("--loss", "5%", "--burst", 3, "--delay", "50ms", "--rate", round(film.summary["bitrate"]))
    embed(page, site, one.url, "film", autoplay="", rendition=0)
    until(page, "player.ended")
    assert page.evaluate("count('waiting')") > 0
    assert page.evaluate("video().getVideoPlaybackQuality().totalVideoFrames") == film.frames
    check_nothing_skipped(page)


@pytest.mark.parametrize("ending", ["kill", "stop"])
def test_it_plays_on_while_its_server_is_replaced(page, site, long, ending):
    with server(long.path.parent, "--allow-origin", site) as first:
        embed(page, site, first.url, "long", autoplay="", ahead=25)
        session = until(page, "ranges()[0]?.[1] > 25 && player.currentTime > 0 && player.sessionId")
        getattr(first, ending)()
    held = page.evaluate("heard.length = 0; ranges()[0][1]")
    with server(long.path.parent, "--allow-origin", site, port=urlsplit(first.url).port):
        until(page, f"player.sessionId !== '{session}' && ranges()[0][1] > {held}")
        assert page.evaluate("[count('session'), video().playbackRate]") == [1, 1]
        page.evaluate("player.playbackRate = 16")
        until(page, "player.ended")
    check_nothing_skipped(page)


def test_it_gives_up_after_two_minutes_dry(page, site, one, way):
    link = way()
    embed(page, site, one.url, "long", autoplay="", ahead=1)
    until(page, "player.currentTime > 0.2")
    link.cut()
    until(page, "video().playbackRate === 0")
    place = page.evaluate("player.currentTime")
    page.evaluate("""() => {
        const now = performance.now.bind(performance);
        window.lead = 110_000;
        performance.now = () => now() + lead;
    }""")
    expect(page.get_by_role("status")).to_contain_text("Trying again")
    page.evaluate("lead = 120_000")
    expect(page.get_by_role("alert")).to_contain_text("Cannot play: the s")
    link.cut(False)
    play(page)
    assert page.evaluate("video().played.start(0)") == pytest.approx(place, abs=0.1)


MANAGED_ONLY = "window.ManagedMediaSource = MediaSource; delete window.MediaSource"


@pytest.mark.parametrize(
    ("script", "surface"), [(MANAGED_ONLY, "video"), ("delete window.MediaSource", "canvas")]
)
def test_it_plays_with_what_the_browser_has(page, site, one, script, surface):
    page.add_init_script(script)
    embed(page, site, one.url, "film", autoplay="")
    until(page, "player.currentTime > 0.3")
    expect(page.locator(f".screen > {surface}")).to_be_visible()
    assert page.evaluate("player.transport") == "webtransport"


def test_a_session_that_keeps_no_groups_plays_in_real_time(page, site, one):
    asked = []

    def without_groups(route):
        asked.append(parse_qs(route.request.post_data)["whenLate"])
        route.continue_(post_data=route.request.post_data.replace("wait", "skip"))

    page.route("**/sessions?*", without_groups)
    embed(page, site, one.url, "film", autoplay="")
    until(page, "player.currentTime > 0.3")
    expect(page.locator(".screen > canvas")).to_be_visible()
    assert asked == [["wait"], ["skip"]]


def _middle(locator):
    """Return a row of the picture, clear of the controls."""
    [frame] = av.CodecContext.create("png", "r").decode(av.Packet(locator.screenshot()))
    return frame.to_ndarray(format="rgb24").astype(int)[frame.height // 4]


@pytest.mark.parametrize("name", ["colour-untagged-sd", "postercolour-untagged-720p", "tagged"])
def test_its_colours_are_those_of_the_source_in_a_video(
    page, site, one, folder, data, tmp_path, name
):
    source = data / f"faults/{name}.mp4"
    if name == "tagged":
        source = tmp_path / "tagged.mp4"
        tags = "colour_primaries=1:transfer_characteristics=1:matrix_coefficients=1"
        untagged = data / "faults/colour-untagged-sd.mp4"
        ffmpeg("-i", untagged, "-c", "copy", "-bsf:v", f"h264_metadata={tags}", source)
    prepare(source, folder / f"{name}.amc", Encoding(), frames=10)
    page.route("**/source.mp4", lambda route: route.fulfill(path=source))
    embed(page, site, one.url, name, style="width: 320px")
    page.evaluate("""() => new Promise(onloadeddata => {
        const plain = Object.assign(document.createElement("video"), { id: "plain", onloadeddata });
        document.body.append(Object.assign(plain, { width: 320, src: "/source.mp4" }));
    }).then(() => true)""")
    seek(page, 0.1)
    difference = np.abs(_middle(page.locator("amc-player")) - _middle(page.locator("#plain")))
    assert np.percentile(difference, 90) <= 3
