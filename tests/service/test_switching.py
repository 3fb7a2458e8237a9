"""Renditions on real sockets, and from the command line."""

import json

import httpx
import numpy as np
import pytest

from support import Process, amc, amc_json, ffmpeg_decode, get, proxy, server, tool, wait_for

pytestmark = pytest.mark.realtime


def pin(one, session, number):
    url = f"{one.url}/api/sessions/{session['id']}/rendition"
    return httpx.post(url, json={"rendition": number}, trust_env=False)


def test_a_viewer_follows_the_proxys_rate(ladder):
    rate, control = ladder.summary["bitrate"], ("--control", ":0")
    # A viewer that keeps groups would soon hold the whole loop, and need no more of the link.
    flags = "--when-late", "skip", "--loop", "--json"
    with (
        server(ladder.path.parent) as one,
        proxy(
            one.media, "--loss", "1%", "--delay", "40ms", "--rate", 0.45 * rate, *control
        ) as link,
        Process("play", f"{one.url}/titles/foreman", "--via", link.address, *flags) as viewer,
    ):
        (session,) = wait_for(lambda: get(one, "sessions"))
        path = f"sessions/{session['id']}"
        wait_for(lambda: get(one, path)["framesSent"] > 130)
        assert get(one, path)["rendition"] > 0
        httpx.patch(f"{link.url}/api/link", json={"rate": 1.6 * rate}, trust_env=False)
        wait_for(lambda: get(one, path)["rendition"] == 0)
        assert pin(one, session, 4).status_code == 422 and pin(one, session, 3).status_code == 200
        wait_for(lambda: get(one, path)["rendition"] == 3)
        assert viewer.stop() == 0
        assert 0 not in json.loads(viewer.output)["rendition_by_frame"][:120]


def test_ffmpeg_plays_a_switched_stream_over_rtsp(ladder, tmp_path):
    for number in 0, 1:
        amc("export", ladder.path, "--rendition", number, "-o", tmp_path / f"{number}.264")
    best, second = (ffmpeg_decode(tmp_path / f"{number}.264") for number in (0, 1))
    output = "-fps_mode", "passthrough", tmp_path / "shown.yuv"
    with server(ladder.path.parent) as one:
        source = "-v", "warning", "-rtsp_transport", "tcp", "-i", f"{one.rtsp}/foreman"
        with Process(*source, *output, program=[tool("ffmpeg")]) as player:
            (session,) = wait_for(lambda: [s for s in get(one, "sessions") if s["framesSent"] > 4])
            assert pin(one, session, 3).status_code == 422
            switched_at = pin(one, session, 1).json()["framesSent"]
            assert player.process.wait(60) == 0 and "h264 @" not in player.log
    shown, best, second = (
        np.frombuffer(data, np.uint8).reshape(120, -1)
        for data in ((tmp_path / "shown.yuv").read_bytes(), best, second)
    )
    assert switched_at < 55 and (shown[0] == best[0]).all() and (shown[60:] == second[60:]).all()
    assert (shown[59] != best[59]).any() and (shown[59] != second[59]).any()


def test_the_commands_name_and_pin_renditions(video, tmp_path):
    flags = "--renditions", 2, "--frames", 10, "--size", "128x72"
    facts = amc_json("prepare", video, "-o", tmp_path / "a.amc", *flags)
    assert [one["width"] for one in facts["renditions"]] == [128, 128]
    assert "Rendition 1" in amc("info", tmp_path / "a.amc").stdout
    assert (
        amc_json("simulate", tmp_path / "a.amc", "--rendition", 1)["rendition_by_frame"] == [1] * 10
    )
    refused = amc("simulate", tmp_path / "a.amc", "--rendition", 2, check=False)
    assert refused.returncode and "a has renditions 0 to 1" in refused.stderr
