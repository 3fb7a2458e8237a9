"""The controls of <amc-player>, and what its WebCodecs path shows, as a visitor meets them."""

import base64
import statistics

import av
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from watching import OBSERVE, embed, other_site, until

from amc_settings.encoding import Encoding
from amc_title.prepare import prepare
from support import ffmpeg, server, tool, wait_for

pytestmark = pytest.mark.realtime

expect.set_options(timeout=30_000)

PHONE = {"width": 320, "height": 568}
ACCENT = (0x35, 0xCD, 0xB9)


@pytest.fixture(scope="module")
def library(flashes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("controls")
    prepare(flashes.path.with_suffix(".mkv"), folder / "film.amc", Encoding(gop=30, renditions=4))
    return folder


@pytest.fixture(scope="module")
def site():
    with other_site() as origin:
        yield origin


@pytest.fixture(scope="module")
def root(library, site):
    with server(library, "--allow-origin", site) as running:
        yield running.url


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=tool("chromium"))


@pytest.fixture
def visit(browser, site, root):
    """Open a page with a player that knows its title. A script error fails the test."""
    pages = []
    faults = []

    def open_page(name="film", script="", is_phone=False, **attributes):
        page = browser.new_page(has_touch=True, viewport=PHONE) if is_phone else browser.new_page()
        pages.append(page)
        page.on("pageerror", faults.append)
        page.add_init_script(script)
        embed(page, site, root, name, **{"style": "max-width: 640px", "loop": ""} | attributes)
        until(page, "player.duration > 0")
        return page

    yield open_page
    for page in pages:
        page.close()
    assert faults == []


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def menu(page, name):
    return page.get_by_role("combobox", name=name)


def centre(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def pixels(locator):
    [frame] = av.CodecContext.create("png", "r").decode(av.Packet(locator.screenshot()))
    return frame.to_ndarray(format="rgb24").astype(int)


def wait_for_bar(page, is_shown):
    expect(page.locator(".bar")).to_have_css("opacity", "1" if is_shown else "0")


def test_a_first_tap_only_shows_the_bar(visit):
    page = visit(is_phone=True, autoplay="")
    until(page, "player.currentTime > 0")
    for target in button(page, "Pause"), page.locator(".screen"):
        wait_for_bar(page, False)
        page.touchscreen.tap(*centre(target))
        wait_for_bar(page, True)
        assert not page.evaluate("player.paused")
    page.touchscreen.tap(*centre(button(page, "Pause")))
    until(page, "player.paused")


@pytest.mark.parametrize("selector", [".start", ".bar .plays"])
def test_a_double_click_on_play_plays(visit, selector):
    page = visit()
    page.mouse.dblclick(*centre(page.locator(selector)), delay=30)
    until(page, "player.currentTime > 0.2")
    assert page.evaluate("[player.paused, document.fullscreenElement]") == [False, None]
    page.keyboard.press("k")
    assert page.evaluate("player.paused")


def test_focus_is_visible_and_lets_the_bar_go(visit):
    page = visit()
    player = page.locator("amc-player")
    assert tuple(pixels(player)[1, 100]) != ACCENT
    page.keyboard.press("Tab")
    assert tuple(pixels(player)[1, 100]) == ACCENT
    for _ in range(2):
        page.keyboard.press("Tab")
    expect(button(page, "Play")).to_be_focused()
    page.keyboard.press(" ")
    wait_for_bar(page, False)
    page.keyboard.press("Tab")
    wait_for_bar(page, True)
    page.keyboard.press(" ")
    assert page.evaluate("[player.muted, player.paused]") == [True, False]


def test_keys_work_with_caps_lock_after_a_menu_and_in_full_screen(visit):
    page = visit()
    page.locator("amc-player").press("M")
    assert page.evaluate("player.muted")

    menu(page, "Quality").click()
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    until(page, "player.rendition === 0")
    for key in "ArrowRight", "ArrowDown", " ":
        page.keyboard.press(key)
    assert page.evaluate("[player.rendition, player.volume, player.paused]") == [0, 0.9, False]
    assert page.evaluate("player.currentTime") >= 5

    button(page, "Full screen").click()
    until(page, "document.fullscreenElement === player")
    page.keyboard.press(" ")
    assert page.evaluate("player.paused && document.fullscreenElement === player")
    page.keyboard.press("F")
    until(page, "!document.fullscreenElement")

    page.evaluate("player.blur(), document.activeElement.blur(), player.requestFullscreen()")
    expect(button(page, "Leave full screen")).to_be_visible()
    page.keyboard.press("k")
    assert not page.evaluate("player.paused")


def test_the_sound_button_restores_a_volume_of_0(visit):
    page = visit()
    page.evaluate("player.volume = 0.6")
    x, y = centre(page.get_by_role("slider", name="Volume"))
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x - 50, y, steps=10)
    page.mouse.up()
    assert page.evaluate("player.volume") == 0
    button(page, "Unmute").click()
    assert page.evaluate("[player.volume, player.muted]") == [0.6, False]


def test_all_controls_fit_a_phone_before_play(visit):
    page = visit(is_phone=True)
    menu(page, "Quality").select_option(index=1)
    entries = menu(page, "Quality").locator("option").all_text_contents()
    assert len(set(entries)) == 5
    controls = page.locator(".row :is(button, select)").all()
    edge = 0
    for box in (control.bounding_box() for control in controls):
        assert box["x"] >= edge and box["width"] >= 40
        edge = box["x"] + box["width"]
    assert len(controls) == 7 and edge <= PHONE["width"] - 8


def test_renditions_that_read_alike_are_told_apart(visit, root):
    entries = """async root => {
        const { QualityMenu } = await import(`${root}/player/ui/menus.js`);
        const menu = new QualityMenu(player);
        const rendition = bitrate => ({ width: 720, height: 1280, bitrate });
        menu.render({ title: { renditions: [2e6, 1.04e6, 1.01e6].map(rendition) } });
        return [...menu.node.querySelectorAll("option")].map(option => option.text);
    }"""
    assert visit().evaluate(entries, root) == [
        "Auto",
        "720p, 2.0 Mbit/s",
        "720p, 1.0 Mbit/s (no. 1)",
        "720p, 1.0 Mbit/s (no. 2)",
    ]


def test_speed_and_picture_in_picture(visit):
    page = visit(autoplay="")
    until(page, "player.currentTime > 0")
    menu(page, "Speed").select_option("1.5\N{MULTIPLICATION SIGN}")
    for key, speed in (">", 1.75), (">", 2), (">", 2), ("<", 1.75):
        page.locator("amc-player").press(key)
        assert page.evaluate("player.playbackRate") == speed
    expect(page.locator("video")).to_have_js_property("playbackRate", 1.75)
    for is_inset in True, False:
        page.locator("amc-player").hover()
        button(page, "Picture in picture").click()
        expect(button(page, "Picture in picture")).to_have_attribute(
            "aria-pressed", str(is_inset).lower()
        )
        assert page.evaluate("document.pictureInPictureElement === player") == is_inset


def test_the_canvas_offers_neither(visit):
    page = visit()
    button(page, "Picture in picture").click()
    until(page, "document.pictureInPictureElement === player")
    page.evaluate("player.setAttribute('ahead', 0)")
    until(page, "!document.pictureInPictureElement")
    page.locator("amc-player").press(">")
    assert page.evaluate("player.playbackRate") == 1
    expect(menu(page, "Speed")).to_be_hidden()
    expect(button(page, "Picture in picture")).to_be_hidden()


def test_the_bar_shows_each_buffered_range(visit):
    page = visit(poster="data:,")
    page.evaluate("""() => {
        const value = { length: 2, start: index => [1, 5][index], end: index => [3, 7][index] };
        Object.defineProperty(player, "buffered", { value });
        player.volume = 0.5;
    }""")
    page.locator(".screen").evaluate("screen => screen.hidden = true")
    slider = pixels(page.get_by_role("slider", name="Position"))
    track = slider[len(slider) // 2, :, 0]
    is_bright = [track[int(len(track) * (second + 0.5) / 8)] > 120 for second in range(8)]
    assert is_bright == [False, True, True, False, False, True, True, False]


def test_waiting_is_said_in_words(visit):
    page = visit(ahead=0)
    held = []
    page.route("**/sessions?*", lambda route: held.append(route))
    button(page, "Play").click()
    words = page.locator("[aria-live]")
    expect(words).to_have_text("Waiting for the video…")
    wait_for(lambda: page.evaluate("true") and held)[0].continue_()
    expect(words).to_be_empty()


def test_an_iphone_enlarges_the_video_itself(visit):
    page = visit(
        autoplay="",
        script="""Object.defineProperty(document, "fullscreenEnabled", { value: undefined });
        HTMLVideoElement.prototype.webkitEnterFullscreen = () => window.isEnlarged = true""",
    )
    until(page, "player.currentTime > 0")
    page.locator("amc-player").hover()
    button(page, "Full screen").click()
    assert page.evaluate("window.isEnlarged")


def test_media_keys(visit):
    page = visit(
        autoplay="",
        script="""window.keys = {};
        const { setActionHandler } = MediaSession.prototype;
        MediaSession.prototype.setActionHandler = function (action, handler) {
            setActionHandler.call(this, action, keys[action] = handler);
        }""",
    )
    until(page, "navigator.mediaSession.metadata?.title === 'film'")
    page.evaluate("keys.pause({}), keys.seekto({ seekTime: 6 }), keys.seekbackward({})")
    until(page, "player.paused && Math.abs(player.currentTime - 1) < 0.1")
    assert page.evaluate("keys.play({}), navigator.mediaSession.playbackState") == "playing"
    page.evaluate("player.remove()")
    until(page, "!navigator.mediaSession.metadata && !keys.play")


def test_the_screen_stays_awake_while_the_canvas_plays(visit):
    page = visit(
        ahead=0,
        script="""window.locks = new Set();
        navigator.wakeLock.request = async () => {
            const lock = { release: async () => locks.delete(lock) };
            locks.add(lock);
            return lock;
        };
        window.setHidden = value => {
            Object.defineProperty(document, "hidden", { value, configurable: true });
            if (value) locks.clear();
            document.dispatchEvent(new Event("visibilitychange"));
        }""",
    )
    assert page.evaluate("locks.size") == 0
    for step, count in (
        ("player.play()", 1),
        ("setHidden(true)", 0),
        ("setHidden(false)", 1),
        ("player.pause()", 0),
        ("player.play()", 1),
        ("player.remove()", 0),
    ):
        page.evaluate(step)
        until(page, f"locks.size === {count}")


SLOW_DECODER = """window.VideoDecoder = class extends VideoDecoder {
    constructor({ output, error }) {
        super({ output: frame => setTimeout(output, 400, frame), error });
    }
};"""


def test_sound_stays_in_step_on_a_slow_decoder(visit):
    page = visit(script=SLOW_DECODER + OBSERVE, ahead=0, rendition=0)
    button(page, "Play").click()
    until(page, "beeps.length > 5")
    drawn, beeps = page.evaluate("[drawn, beeps]")
    # A flash begins half a second into its second. Each of its frames tells when that was shown.
    starts = [each["at"] - 1000 * (each["time"] % 1 - 0.5) for each in drawn if each["isWhite"]]
    apart = [min((beep - start for beep in beeps), key=abs) for start in starts]
    print("ms from flash to beep:", [round(each) for each in apart])
    assert abs(statistics.median(apart)) < 80


def test_frames_do_not_pile_up_off_screen(visit):
    page = visit(
        ahead=0,
        autoplay="",
        script="""window.requestAnimationFrame = () => 1;
        Object.assign(window, { held: new Set(), decoded: 0 });
        const { clone, close } = VideoFrame.prototype;
        VideoFrame.prototype.clone = function () {
            const copy = clone.call(this);
            held.add(copy);
            decoded++;
            return copy;
        };
        VideoFrame.prototype.close = function () {
            held.delete(this);
            close.call(this);
        }""",
    )
    until(page, "decoded > 60 && held.size < 20 && player.currentTime > 1")


def bar_colours(locator):
    picture = pixels(locator)
    height, width, _ = picture.shape
    return picture[height // 3, width // 14 :: width // 7]


SHOW_SOURCE = """async data => {
    const video = Object.assign(document.createElement("video"), { id: "source", width: 420 });
    video.src = `data:video/mp4;base64,${data}`;
    document.body.append(video);
    await new Promise(resolve => video.requestVideoFrameCallback(resolve));
}"""


@pytest.mark.parametrize(
    ("size", "tag"), [("800x600", 2), ("960x720", 2), ("320x240", 1), ("960x720", 6)]
)
def test_both_surfaces_have_the_colours_of_the_source(visit, library, tmp_path, size, tag):
    """Tag 1 is BT.709, 6 is BT.601, and 2 is none. The smallest rendition must look the same."""
    name = f"bars-{size}-{tag}"
    source = tmp_path / "bars.mp4"
    tagging = f"colour_primaries={tag}:transfer_characteristics={tag}:matrix_coefficients={tag}"
    bars = f"smptebars={size}:10:0.3,setparams=colorspace=unknown"
    ffmpeg("-f", "lavfi", "-i", bars, "-bsf:v", f"h264_metadata={tagging}", source)
    prepare(source, library / f"{name}.amc", Encoding(renditions=4))
    for buffer in {}, {"ahead": 0}:
        page = visit(name, autoplay="", rendition=3, style="width: 420px", **buffer)
        page.evaluate(SHOW_SOURCE, base64.b64encode(source.read_bytes()).decode())
        until(page, "player.currentTime > 0")
        shown = bar_colours(page.locator("amc-player"))
        assert np.abs(shown - bar_colours(page.locator("#source"))).max() <= 4
        page.close()
