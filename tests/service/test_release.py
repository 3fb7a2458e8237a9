"""The released viewer, taken from the repository's history, plays from this server."""

import json
import os
import subprocess
import sys

import httpx
import pytest

from support import FRAMES, ROOT, Process, get, proxy, server, tool, wait_for

pytestmark = pytest.mark.realtime

RELEASE = "ef16af7"
FOLDERS = "cli", "lab", "server", "client", "netem", "wire", "codec"


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """Starts the released `amc play`."""
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.run([tool("git"), "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"the history does not reach {RELEASE}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    env = os.environ | {"PYTHONPATH": os.pathsep.join(str(folder / name) for name in FOLDERS)}
    where = [sys.executable, "-c", "import amc_client; print(amc_client.__file__)"]
    assert str(folder) in subprocess.check_output(where, env=env, text=True)
    return lambda *flags: Process("play", *flags, "--latency", "1s", "--json", env=env)


def test_its_repair_modes_work(released, title, tmp_path):
    trace = tmp_path / "trace.txt"
    trace.write_text("0" * 7 + "1" + "0" * 32)
    with server(title.path.parent) as one, proxy(one.media, "--loss-trace", trace) as link:
        for repair in "auto", "fec", "amc":
            fed, url = tmp_path / f"{repair}.264", f"{one.url}/titles/clip"
            flags = "--via", link.address, "--repair", repair, "--save-stream", fed
            with released(url, *flags) as viewer:
                assert viewer.process.wait(300) == 0, viewer.log
                report = json.loads(viewer.output)
            assert report["frames"] == FRAMES and report["packets_lost"] > 3
            if repair == "amc":
                assert report["macroblocks_replaced"] > 0
            else:
                assert fed.read_bytes() == b"".join(title.access_units())


def test_it_follows_a_pause_a_loop_and_a_seek(released, grouped_title, tmp_path):
    fed = tmp_path / "fed.264"
    with (
        server(grouped_title.path.parent) as one,
        released(f"{one.url}/titles/grouped", "--loop", "--save-stream", fed) as viewer,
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
