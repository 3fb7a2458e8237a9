"""Running the player's cores in Chromium, beside their Python twins."""

import contextlib
import json
from pathlib import Path

from playwright.sync_api import sync_playwright

from amc_player import SCRIPTS
from support import tool


@contextlib.contextmanager
def files_page():
    """Nothing listens: its requests are answered from files. A test may add to `page.files`."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=tool("chromium")).new_page()
        page.files = {path.name: path for path in Path(__file__).parent.glob("replay*.js")}

        def answer(route):
            if path := route.request.url.removeprefix("http://localhost/"):
                return route.fulfill(
                    path=page.files.get(path, SCRIPTS / path.removeprefix("player/"))
                )
            return route.fulfill(content_type="text/html", body="")

        page.route("**/*", answer)
        page.goto("http://localhost/")
        yield page


def run(page, script, function, *arguments):
    """Playwright passes one string much faster than many small values."""
    call = f"""async text => JSON.stringify(
        await (await import("/{script}")).{function}(...JSON.parse(text)))"""
    return json.loads(page.evaluate(call, json.dumps(arguments)))
