"""The released viewers, taken from the repository's history, play from this server."""

import json
import os
import shutil
import subprocess
import sys

import httpx
import pytest

from support import FRAMES, ROOT, Process, flashes_and_beeps, get, proxy, server, tool, wait_for

pytestmark = pytest.mark.realtime

FIRST, LATEST = "ef16af7", "7b6433e"  # which speak protocols 1 and 3
FOLDERS = "cli", "lab", "papers", "server", "client", "netem", "title", "wire", "codec", "settings"


def unpack(release, folder):
    """Return a function that starts a release's `amc play`."""
    archive = subprocess.run([tool("git"), "archive", release], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"the history does not reach {release}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    env = os.environ | {"PYTHONPATH": os.pathsep.join(str(folder / name) for name in FOLDERS)}
    where = [sys.executable, "-c", "import amc_client; print(amc_client.__file__)"]
    assert str(folder) in subprocess.check_output(where, env=env, text=True)
    return lambda *flags: Process("play", *flags, "--latency", "1s", "--json", env=env)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return unpack(FIRST, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def latest(tmp_path_factory):
    return unpack(LATEST, tmp_path_factory.mktemp("release"))


def test_the_latest_plays_a_default_title_with_its_sound(latest, high_title, flashes, tmp_path):
    trace, fed, shown = tmp_path / "trace.txt", tmp_path / "fed.264", tmp_path / "shown.mkv"
    trace.write_text("0" * 7 + "1" + "0" * 32)
    for title in high_title, flashes:
        shutil.copy(title.path, tmp_path)
    with server(tmp_path) as one, proxy(one.media, "--loss-trace", trace) as link:
        with latest(
            f"{one.url}/titles/clip", "--via", link.address, "--save-stream", fed
        ) as viewer:
            assert viewer.process.wait(300) == 0, viewer.log
            assert json.loads(viewer.output)["packets_lost"] > 3
        with latest(f"{one.url}/titles/flashes", "--seconds", 2, "-o", shown) as viewer:
            assert viewer.process.wait(300) == 0, viewer.log
    assert fed.read_bytes() == b"".join(high_title.access_units())
    lights, beeps = flashes_and_beeps(shown)
    assert len(lights) == 2 and beeps == pytest.approx(lights, abs=0.005)


def test_the_firsts_repair_modes_work(first, title, tmp_path):
    trace = tmp_path / "trace.txt"
    trace.write_text("0" * 7 + "1" + "0" * 32)
    with server(title.path.parent) as one, proxy(one.media, "--loss-trace", trace) as link:
        for repair in "auto", "fec", "amc":
            fed, url = tmp_path / f"{repair}.264", f"{one.url}/titles/clip"
            flags = "--via", link.address, "--repair", repair, "--save-stream", fed
            with first(url, *flags) as viewer:
                assert viewer.process.wait(300) == 0, viewer.log
                report = json.loads(viewer.output)
            assert report["frames"] == FRAMES and report["packets_lost"] > 3
            if repair == "amc":
                assert report["macroblocks_replaced"] > 0
            else:
                assert fed.read_bytes() == b"".join(title.access_units())


def test_the_first_follows_a_pause_a_loop_and_a_seek(first, grouped_title, tmp_path):
    fed = tmp_path / "fed.264"
    with (
        server(grouped_title.path.parent) as one,
        first(f"{one.url}/titles/grouped", "--loop", "--save-stream", fed) as viewer,
    ):
        (session,) = wait_for(lambda: get(one, "sessions"), 300)
        path = f"sessions/{session['id']}"

        def steer(action, after, **body):
            wait_for(lambda: get(one, path)["framesSent"] >= after)
            return httpx.post(f"{one.url}/api/{path}/{action}", json=body, trust_env=False).json()

        steer("pause", 5)
        wait_for(lambda: len(get(one, f"{path}/history")) > 3)
        steer("resume", 0)
        sent = steer("seek", FRAMES + 5, position=1.6)["framesSent"]
        wait_for(lambda: get(one, path)["framesSent"] > sent + 60)
        assert viewer.stop() == 0
    units = list(grouped_title.access_units())
    assert fed.read_bytes().startswith(b"".join((units * 9)[:sent] + units[45:]))
