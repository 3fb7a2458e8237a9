"""<amc-player> against Chromium's own WebRTC, on the real clock: the table of docs/browser.md.

Usage: compare_browsers.py VIDEO [PLAYER...]. The video is played at 30 pictures a second, with a
strip below it that carries each picture's number, so that a frame of WebRTC's can be told.
"""

import base64
import contextlib
import re
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright
from watching import embed, other_site, through_proxy

from amc_codec.video.quality import psnr
from amc_codec.video.source import VideoSource
from amc_settings.encoding import Encoding
from amc_title.prepare import prepare
from support import ffmpeg, proxy, server, tool

RATE, STRIP, BITS = 30, 16, 9
RUNS, BURSTY = 3, ("--loss", "5%", "--burst", 3)
FREEZE = 1 / RATE + 0.15  # seconds between two frames, as the W3C's `totalFreezesDuration` has it
PLAYERS = {
    "WebRTC": {"transport": "webrtc"},
    "auto": {"when-late": "skip"},
    "amc1": {"repair": "amc1"},
    "none": {"repair": "none"},
}
CANDIDATE = r"(a=candidate:\S+ 1 udp \d+) (\S+) (\d+)(.*\n)"
KEEP_FRAMES = """{
    window.kept = [];
    function keep(frame, time) {
        const [at, samples] = [performance.now() / 1000, new Uint8Array(frame.allocationSize())];
        frame.copyTo(samples).then(() => frame.close());
        kept.push({ at, time, samples });
    }
    const { drawImage } = CanvasRenderingContext2D.prototype, { play } = HTMLMediaElement.prototype;
    CanvasRenderingContext2D.prototype.drawImage = function (frame, ...place) {
        drawImage.call(this, frame, ...place);
        if (frame instanceof VideoFrame) keep(frame.clone(), frame.timestamp / 1e6);
    };
    HTMLMediaElement.prototype.play = function () {
        const onFrame = () => {
            keep(new VideoFrame(this), null);
            this.requestVideoFrameCallback(onFrame);
        };
        this.requestVideoFrameCallback(onFrame);
        return play.call(this);
    };
}"""
TAKE_FRAMES = """area => kept.map(
    ({ at, time, samples }) => [at, time, samples.subarray(0, area).toBase64()].join()).join(";")"""


def numbered(video, path):
    bit = f"mod(floor(N/pow(2,floor(X*{BITS}/W))),2)"
    luma = f"if(gte(Y,H-{STRIP}),40+160*{bit},lum(X,Y))"
    strip = f"pad=iw:ih+{STRIP},geq=lum='{luma}':cb='cb(X,Y)':cr='cr(X,Y)':interpolation=n"
    ffmpeg("-r", RATE, "-i", video, "-an", "-vf", strip, "-c:v", "ffv1", path)
    with VideoSource(path) as source:
        return np.array([picture.y.copy() for picture in source])


def number_of(luma):
    """WebRTC shows only whole pictures, so its strip can be trusted."""
    columns = ((np.arange(BITS) + 0.5) * luma.shape[1] / BITS).astype(int)
    return int((luma[-STRIP // 2, columns] > 120) @ (1 << np.arange(BITS)))


def watch(browser, site, one, attributes, flags, shape):
    """When each frame was shown, its number, and its luma."""
    with contextlib.ExitStack() as stack, browser.new_page() as page:

        def start_proxy(to):
            return stack.enter_context(proxy(to, *flags)).address

        def redirect_whep(route):
            if route.request.method != "POST":
                return route.continue_()
            response = route.fetch()
            start, host, port, end = re.search(CANDIDATE, answer := response.text()).groups()
            own = f"{start} {start_proxy(f'{host}:{port}').replace(':', ' ')}{end}"
            return route.fulfill(response=response, body=re.sub(r"(a=candidate.*\n)+", own, answer))

        page.add_init_script(KEEP_FRAMES)
        page.route("**/whep", redirect_whep)
        through_proxy(page, start_proxy)
        embed(page, site, one.url, "clip", autoplay="", muted="", **attributes)
        page.wait_for_function("player.paused", polling=500, timeout=120_000)
        ending = page.evaluate("[player.ended, player.transport, player.error?.message]")
        assert ending == [True, attributes.get("transport", "webtransport"), None], ending
        page.wait_for_timeout(500)
        for text in page.evaluate(TAKE_FRAMES, shape[0] * shape[1]).split(";"):
            at, time, samples = text.split(",")
            luma = np.frombuffer(base64.b64decode(samples), np.uint8).reshape(shape)
            yield float(at), round(float(time) * RATE) if time else number_of(luma), luma


def score(frames, sources):
    """Frozen seconds, mean PSNR, and pictures shown. One that is not shown repeats the last."""
    gaps = np.diff([at for at, _, _ in frames])
    shown, last, scores = {number: luma for _, number, luma in frames}, None, []
    for number in range(min(shown), max(shown) + 1):
        last = shown.get(number, last)
        scores.append(psnr(last[:-STRIP], sources[number][:-STRIP]))
    return gaps[gaps > FREEZE].sum(), statistics.fmean(scores), len(shown)


def main(video, *names):
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        sources = numbered(video, folder / "source.mkv")
        (folder / "titles").mkdir()
        prepare(folder / "source.mkv", folder / "titles/clip.amc", Encoding(qp=28))
        site = stack.enter_context(other_site())
        one = stack.enter_context(server(folder / "titles", "--allow-origin", site))
        browser = stack.enter_context(sync_playwright()).chromium.launch(
            executable_path=tool("chromium")
        )
        for name in names or PLAYERS:
            for seed in range(1 + RUNS):  # 0 is without loss
                flags = ["--delay", "100ms", *([*BURSTY, "--seed", seed] if seed else [])]
                frames = list(watch(browser, site, one, PLAYERS[name], flags, sources[0].shape))
                frozen, quality, count = score(frames, sources)
                figures = f"{frozen:.2f} s frozen, {quality:.2f} dB, {count} pictures"
                print(f"{name}, {f'seed {seed}' if seed else 'no loss'}: {figures}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
