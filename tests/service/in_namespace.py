"""The checks of test_whep.py. Usage: in_namespace.py CHECK FOLDER"""

import asyncio
import contextlib
import re
import socket
import sys

import httpx
from aiortc import RTCConfiguration, RTCPeerConnection
from playwright.sync_api import expect, sync_playwright

from support import get, proxy, server, tool, wait_for

KEEP_CONNECTION = """{
    const Original = RTCPeerConnection;
    RTCPeerConnection = function (options) { return window.connection = new Original(options); };
}"""
INBOUND = """async kind => [...(await connection.getStats()).values()]
    .find(one => one.type === "inbound-rtp" && one.kind === kind) ?? {}"""
CANDIDATE = r"(a=candidate:\S+ 1 udp \d+ 10\.99\.1\.2) (\d+)(.*\n)"


def chromium_plays_through_loss(one):
    with sync_playwright() as playwright, contextlib.ExitStack() as stack:
        browser = playwright.chromium.launch(executable_path=tool("chromium"))
        page, links, faults = browser.new_page(), [], []

        def through_proxy(route):
            """The browser is told that the server is where the proxy is."""
            response = route.fetch(url=route.request.url + "?loop=true")
            start, port, end = re.search(CANDIDATE, answer := response.text()).groups()
            link = proxy(
                f"10.99.1.2:{port}", "--delay", "20ms", "--control", ":0", listen="10.99.1.2:0"
            )
            links.append(stack.enter_context(link))
            own = f"{start} {links[0].address.partition(':')[2]}{end}"
            route.fulfill(response=response, body=re.sub(r"(a=candidate.*\n)+", own, answer))

        def figure(name, kind="video"):
            return page.evaluate(INBOUND, kind).get(name, 0)

        def rises(name, by, kind="video"):
            before = figure(name, kind)
            wait_for(lambda: figure(name, kind) > before + by)

        def lose(share):
            httpx.patch(f"{links[0].url}/api/link", json={"loss": share}).raise_for_status()

        page.on("pageerror", faults.append)
        page.add_init_script(KEEP_CONNECTION)
        page.route("**/whep", through_proxy)
        page.goto(one.url)
        page.get_by_role("button", name="Play", exact=True).click()
        expect(page.get_by_text("Playing", exact=True)).to_be_visible(timeout=30_000)
        rises("framesDecoded", 30)
        rises("totalAudioEnergy", 0.005, "audio")
        assert page.evaluate(
            "[...document.querySelectorAll('video')].map(v => [v.videoWidth, v.paused, v.muted])"
        ) == [[256, False, False]]

        lose(0.03)
        sent, decoded = get(one, "sessions")[0]["framesSent"], figure("framesDecoded")
        rises("framesDecoded", 150)
        (session,) = get(one, "sessions")
        assert figure("framesDecoded") - decoded > 0.9 * (session["framesSent"] - sent)
        assert session["protocol"] == "webrtc" and session["retransmittedPacketsSent"] > 5
        assert figure("retransmittedPacketsReceived") > 5

        # An outage that no resend can mend, well before the title's next key picture.
        wait_for(lambda: 0.1 < get(one, "sessions")[0]["position"] % 4 < 0.4)
        lose(1)
        wait_for(lambda: get(one, "sessions")[0]["position"] % 4 > 2.6)
        keys = figure("keyFramesDecoded")
        lose(0)
        wait_for(lambda: get(one, "sessions")[0]["keyFramesEncoded"])
        rises("framesDecoded", 10)
        assert figure("keyFramesDecoded") > keys

        page.get_by_text("All titles").click()
        wait_for(lambda: page.evaluate("true") and get(one, "sessions") == [])
        assert faults == []


async def _offer(*kinds):
    connection = RTCPeerConnection(RTCConfiguration([]))
    for kind in kinds:
        connection.addTransceiver(kind, "recvonly")
    await connection.setLocalDescription()
    await connection.close()
    return connection.localDescription.sdp


def bad_offers_get_a_status(one):
    def post(body, name="flashes", kind="application/sdp"):
        return httpx.post(
            f"{one.url}/api/titles/{name}/whep", content=body, headers={"Content-Type": kind}
        )

    with socket.socket(type=socket.SOCK_DGRAM) as bystander:
        bystander.bind(("10.99.1.2", 0))
        bystander.settimeout(0.5)
        offer = re.sub(
            CANDIDATE, rf"\1 {bystander.getsockname()[1]}\3", asyncio.run(_offer("video", "audio"))
        )
        good = post(offer)
        assert good.status_code == 201 and "H264" in good.text and "opus" in good.text
        with contextlib.suppress(TimeoutError):
            assert not bystander.recv(1500), "an address that the offer named was sent to"
    without_h264 = offer.replace("H264", "H263")
    for bad in (
        "",
        "v=0",
        b"\xff\x00",
        offer[:200],
        "m=video x\r\n",
        without_h264,
        asyncio.run(_offer("audio")),
        re.sub("a=fingerprint.*\n", "", offer),
    ):
        assert post(bad).status_code == 400, bad
    assert post(offer, kind="text/plain").status_code == 415
    assert post(offer, "other").status_code == 404
    assert post("a" * 100_000).status_code == 413
    assert [f"/api/sessions/{each['id']}" for each in get(one, "sessions")] == [
        good.headers["Location"]
    ]
    assert httpx.delete(one.url + good.headers["Location"]).json()["state"] == "ended"


if __name__ == "__main__":
    with server(sys.argv[2]) as running:
        globals()[sys.argv[1]](running)
        assert running.stop() == 0 and "Traceback" not in running.log, running.log
