"""Processes that are killed or restarted while a title plays."""

import random
import shutil
import socket

import psutil
import pytest

from support import PICTURE_BYTES, Process, ffmpeg_decode, get, proxy, server, wait_for

pytestmark = pytest.mark.realtime

# Such a viewer needs its server all the time. One that keeps groups would soon hold all the title.
SKIP = "--when-late", "skip"


def sessions(one):
    return get(one, "sessions")


def playing(one):
    return wait_for(lambda: [session for session in sessions(one) if session["framesSent"] > 10])[0]


def test_a_killed_client_frees_its_session(title):
    with (
        server(title.path.parent) as one,
        Process("play", f"{one.url}/titles/clip", "--loop") as viewer,
    ):
        session = playing(one)
        viewer.kill()
        one.expect(f"session={session['id']} ended because the viewer fell silent")
        assert sessions(one) == []


def test_a_killed_server_leaves_an_error_and_a_playable_file(title, tmp_path):
    shown = tmp_path / "shown.mp4"
    with (
        server(title.path.parent) as one,
        Process("play", f"{one.url}/titles/clip", "-o", shown, *SKIP) as viewer,
    ):
        playing(one)
        one.kill()
        assert viewer.process.wait(60) == 1
        assert len(viewer.log.splitlines()) == 1 and "server" in viewer.log
    assert len(ffmpeg_decode(shown)) > 10 * PICTURE_BYTES


def test_a_looping_client_picks_up_a_restarted_proxy_and_server(title):
    folder = title.path.parent
    with (
        server(folder) as one,
        proxy(one.media) as link,
        Process("play", f"{one.url}/titles/clip", "--loop", "--via", link.address, *SKIP) as viewer,
    ):
        session = playing(one)
        link.kill()
        with proxy(one.media, "--control", ":0", listen=link.address) as again:
            wait_for(lambda: get(again, "link")["counters"]["packets"] > 100)
            assert playing(one)["id"] == session["id"]
            one.kill()
            ports = {"port": one.url.rpartition(":")[2], "media_port": one.media.rpartition(":")[2]}
            with server(folder, **ports) as restarted:
                assert playing(restarted)["id"] != session["id"]
                assert viewer.stop() == 0
        assert "trying again" in viewer.log and "Pictures shown" in viewer.output


def test_a_title_that_is_replaced_or_deleted_plays_on(title, grouped_title, tmp_path):
    copy, fed = tmp_path / "clip.amc", tmp_path / "fed.264"
    copy.write_bytes(title.path.read_bytes())
    with (
        server(tmp_path) as one,
        Process(
            "play",
            f"{one.url}/titles/clip",
            "--loop",
            "--latency",
            "1s",
            "--save-stream",
            fed,
            *SKIP,
        ) as viewer,
    ):
        sent = playing(one)["framesSent"]
        shutil.copy(grouped_title.path, tmp_path / "new").replace(copy)
        assert get(one, "titles")[0]["fileBytes"] == grouped_title.file_size
        copy.unlink()
        assert get(one, "titles") == []
        wait_for(lambda: playing(one)["framesSent"] > sent + 2 * title.frames)
        twice = 2 * b"".join(title.access_units())
        wait_for(lambda: fed.exists() and fed.stat().st_size > len(twice))
        assert viewer.stop() == 0
    assert fed.read_bytes().startswith(twice)


def test_random_bytes_on_every_port_disturb_no_viewer(title, tmp_path):
    fed, chance = tmp_path / "fed.264", random.Random(1)
    with (
        server(title.path.parent) as one,
        proxy(one.media, "--control", ":0") as link,
        Process(
            "play",
            f"{one.url}/titles/clip",
            "--via",
            link.address,
            "--latency",
            "1s",
            "--save-stream",
            fed,
        ) as viewer,
        socket.socket(type=socket.SOCK_DGRAM) as sender,
    ):
        playing(one)
        for process in one, link, viewer:
            for place in psutil.Process(process.process.pid).net_connections():
                for start in b"", b"\x80\xc9", b"\x80\x60", b"$":
                    junk = [start + chance.randbytes(size) for size in (0, 1, 7, 40, 1500, 20_000)]
                    if place.type == socket.SOCK_DGRAM:
                        for data in junk:
                            sender.sendto(data, tuple(place.laddr))
                    elif place.status == psutil.CONN_LISTEN:
                        with socket.create_connection(tuple(place.laddr)) as connection:
                            connection.sendall(b"".join(junk))
        assert viewer.process.wait(60) == 0
        assert get(one, "titles") and get(link, "link")
        assert "Traceback" not in one.log + link.log + viewer.log
    assert fed.read_bytes() == b"".join(title.access_units())
