"""Chromium in one network namespace, the servers in another, and a link between them.

A testbed serves many trials, one after the other, since starting it costs more CPU than a trial.
Each trial gets a new browser context, a new link, and a TCP that remembers nothing of the path.
"""

import asyncio
import base64
import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from playwright.async_api import Browser, JSHandle, async_playwright
from playwright.async_api import Error as BrowserError

from amc_codec.video.quality import psnr
from amc_lab.bench.peers.namespace import Namespace, Route, route
from amc_lab.bench.processes import LOOPBACK, Server
from amc_lab.bench.watch import scoring
from amc_lab.bench.watch.file_server import serving_files
from amc_lab.bench.watch.links import CLEAN, Activity
from amc_lab.bench.watch.material import NumberedFilm
from amc_lab.bench.watch.numbered import source_greens
from amc_lab.bench.watch.scoring import SeenSeek, Sighting, Viewing, WatchFigures
from amc_lab.bench.watch.trial import Equipment, WatchTrial
from amc_settings.link import LinkSettings

_PAGE_FILES = [Path(__file__).with_name(name) for name in ("page.html", "page.js", "probe.js")]
_CHROMIUM_FLAGS = "--autoplay-policy=no-user-gesture-required", "--disable-gpu"
_LOAD = """async ([film, player, server]) => {
    const visit = new (await import("./page.js")).Visit(film);
    await visit.load(player, server);
    return visit;
}"""
_WARM_UP_PICTURES = 3
_WARM_UP_LIMIT = 20.0  # seconds
_QUIET = 0.3  # seconds without a packet, which show that a visit has left the link
_QUIET_PATIENCE = 40  # such spells


def _quality(film: NumberedFilm, samples: list[dict[str, Any]]) -> dict[int, float]:
    numbers = [sample["number"] for sample in samples]
    sources = source_greens(film.source, film.strip, film.rate, numbers)
    scores = {}
    for sample, source in zip(samples, sources, strict=True):
        shown = np.frombuffer(base64.b64decode(sample["green"]), np.uint8)
        score = psnr(shown.reshape(source.shape), source)
        scores[sample["number"]] = min(score, scoring.BEST_PSNR)
    return scores


@dataclass
class Testbed:
    film: NumberedFilm
    path: Route
    browser: Browser
    site: str  # the origin of the visitor's page
    servers: dict[str, str]  # by player

    async def measure(self, trial: WatchTrial, on_start: Callable[[], None]) -> Viewing | str:
        """Return what was seen, or why the trial failed. Call `on_start` as its clock starts."""
        try:
            async with self._visit(trial.player, trial.link.settings.delay) as visit:
                on_start()
                self.path.tunnel.restart(replace(trial.link.settings, seed=trial.round))
                if trial.link.activity is Activity.SEEKING:
                    return await self._seek(visit, trial)
                return await self._watch(visit, trial)
        except BrowserError as error:
            return error.message.splitlines()[0].removeprefix("JSHandle.evaluate: Error: ")
        except ValueError as error:
            return str(error)

    async def warm_up(self) -> None:
        """Let each server and the browser load what they load only once."""
        pictures = min(_WARM_UP_PICTURES, self.film.frames - 1)
        for player in self.servers:
            with contextlib.suppress(BrowserError):  # a trial will report it
                async with self._visit(player, 0) as visit:
                    call = "(visit, given) => visit.watch(...given)"
                    await visit.evaluate(call, [pictures, _WARM_UP_LIMIT])

    @contextlib.asynccontextmanager
    async def _visit(self, player: str, delay: float) -> AsyncIterator[JSHandle]:
        """Load the page and the player's scripts, with the trial's delay but no loss."""
        film = self.film
        self.path.server.forget_tcp_metrics()
        self.path.viewer.forget_tcp_metrics()
        self.path.tunnel.restart(replace(CLEAN, delay=delay))
        context = await self.browser.new_context(
            viewport={"width": film.strip.width, "height": film.strip.height}
        )
        try:
            page = await context.new_page()
            await page.goto(f"{self.site}/page.html")
            facts = {"strip": asdict(film.strip), "frames": film.frames, "rate": film.rate}
            yield await page.evaluate_handle(_LOAD, [facts, player, self.servers[player]])
        finally:
            self.path.tunnel.restart(LinkSettings())
            for page in context.pages:
                await page.goto("about:blank")  # so that the player says goodbye to its server
            await context.close()
            await self._wait_for_quiet()

    async def _wait_for_quiet(self) -> None:
        for _ in range(_QUIET_PATIENCE):
            before = self.path.tunnel.counters.packets
            await asyncio.sleep(_QUIET)
            if self.path.tunnel.counters.packets == before:
                return

    async def _watch(self, visit: JSHandle, trial: WatchTrial) -> Viewing:
        film = self.film
        frames = trial.frames_of(film)
        bytes_before = self.path.tunnel.counters.bytes
        call = "(visit, given) => visit.watch(...given)"
        seen = await visit.evaluate(call, [frames - 1, trial.time_limit(film)])
        link_bytes = self.path.tunnel.counters.bytes - bytes_before
        scores = _quality(film, await visit.evaluate("visit => visit.samples()"))
        sightings = [Sighting(**one) for one in seen["sightings"]]
        figures, timeline = scoring.score_playback(sightings, scores, frames, film.rate)
        blind = seen["longest_blind"]
        figures = replace(figures, link_bytes=link_bytes, longest_blind_seconds=blind)
        return Viewing(figures, timeline)

    async def _seek(self, visit: JSHandle, trial: WatchTrial) -> Viewing:
        film = self.film
        call = "(visit, given) => visit.seek(...given)"
        seen = await visit.evaluate(call, [trial.seek_target(film), trial.time_limit(film)])
        figures: dict[str, float | None] = {"longest_blind_seconds": seen["longest_blind"]}
        for place in "inside", "outside":
            seek = SeenSeek(**seen[place]) if seen[place] else None
            seconds, miss = scoring.seek_figures(seek, film.rate)
            figures[f"seek_{place}_seconds"] = seconds
            figures[f"seek_{place}_miss"] = miss
        return Viewing(WatchFigures(**figures))


@contextlib.asynccontextmanager
async def open_testbed(equipment: Equipment, scratch: Path) -> AsyncIterator[Testbed]:
    film = equipment.film
    async with contextlib.AsyncExitStack() as stack:
        near = stack.enter_context(Namespace())
        far = stack.enter_context(Namespace())
        near.enable_loopback()
        far.enable_loopback()
        path = stack.enter_context(route(near, far, LinkSettings()))
        # A page from loopback is a secure context.
        site = stack.enter_context(serving_files(far, LOOPBACK, _PAGE_FILES))
        servers = {}
        if "amc" in equipment.players:
            flags = "--host", path.host, "--insecure", "--allow-origin", site, "--data-dir", scratch
            with near.entered():
                server = Server(film.title, *flags)
            stack.enter_context(server)
            servers["amc"] = server.url
        if equipment.hls_script:
            files = equipment.hls_script, *film.hls.iterdir()
            servers["hls.js"] = stack.enter_context(serving_files(near, path.host, files))
        with far.entered():  # Chromium inherits the namespace of Playwright's process
            playwright = await stack.enter_async_context(async_playwright())
        browser = await playwright.chromium.launch(
            executable_path=equipment.chromium, args=_CHROMIUM_FLAGS
        )
        stack.push_async_callback(browser.close)
        testbed = Testbed(film, path, browser, site, servers)
        await testbed.warm_up()
        yield testbed
