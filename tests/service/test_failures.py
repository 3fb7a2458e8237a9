"""Processes that are killed or restarted while a title plays."""

import httpx

from support import PICTURE_BYTES, Process, ffmpeg_decode, proxy, server, wait_for


def sessions(one):
    return httpx.get(f"{one.url}/api/sessions", trust_env=False).json()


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
        Process("play", f"{one.url}/titles/clip", "-o", shown) as viewer,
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
        Process("play", f"{one.url}/titles/clip", "--loop", "--via", link.address) as viewer,
    ):
        session = playing(one)
        link.kill()
        with proxy(one.media, "--control", ":0", listen=link.address) as again:

            def relayed():
                return httpx.get(f"{again.url}/api/link", trust_env=False).json()["counters"][
                    "packets"
                ]

            wait_for(lambda: relayed() > 100)
            assert playing(one)["id"] == session["id"]
            one.kill()
            ports = {"port": one.url.rpartition(":")[2], "media_port": one.media.rpartition(":")[2]}
            with server(folder, **ports) as restarted:
                assert playing(restarted)["id"] != session["id"]
                assert viewer.stop() == 0
        assert "trying again" in viewer.log and "Pictures shown" in viewer.output


def test_a_title_that_is_deleted_plays_on(title, tmp_path):
    copy = tmp_path / "clip.amc"
    copy.write_bytes(title.path.read_bytes())
    with server(tmp_path) as one, Process("play", f"{one.url}/titles/clip", "--loop"):
        sent = playing(one)["framesSent"]
        copy.unlink()
        assert httpx.get(f"{one.url}/api/titles", trust_env=False).json() == []
        wait_for(lambda: playing(one)["framesSent"] > sent + title.frames)
