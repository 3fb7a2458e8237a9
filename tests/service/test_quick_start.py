"""The two steps that save a browser round trips: a form, and a report in the CONNECT request."""

import asyncio
import base64
import ssl
from urllib.parse import urlsplit

import httpx
import pytest
from aioquic.asyncio import QuicConnectionProtocol, connect
from aioquic.h3.connection import H3_ALPN, H3Connection
from aioquic.h3.events import DatagramReceived, HeadersReceived
from aioquic.quic.configuration import QuicConfiguration

from amc_client.receivers import open_receiver
from amc_settings.viewer import Viewer
from amc_wire.messages import Description
from amc_wire.rtcp import RtcpCompound
from amc_wire.rtp import is_media, is_rtcp
from support import server

pytestmark = pytest.mark.realtime

PAGE = "https://pages.example"


@pytest.fixture(scope="module")
def http(high_title):
    flags = "--token", "boss", "--allow-origin", PAGE, "--max-load", "100%"
    with (
        server(high_title.path.parent, *flags) as one,
        httpx.Client(base_url=one.url, trust_env=False, timeout=60) as client,
    ):
        yield client


def post_form(http, title="clip", origin=PAGE, **fields):
    form = {"access_token": "boss", "protocolVersion": 4} | fields
    path = f"/api/titles/{title}/sessions?transport=webtransport"
    return http.post(path, data=form, headers={"Origin": origin})


def test_a_form_opens_a_session_from_another_origin(http):
    answer = post_form(http, loop="true", ahead="20")
    assert answer.status_code == 201
    assert answer.headers["access-control-allow-origin"] == PAGE
    assert answer.json()["keepsGroups"] and answer.json()["loop"]


@pytest.mark.parametrize(
    ("fields", "status", "cause"),
    [
        ({"access_token": "wrong"}, 401, "the token is missing or wrong"),
        ({"origin": "https://other.example"}, 403, "other origins"),
        ({"title": "nothing"}, 404, "nothing"),
        ({"colour": "red"}, 422, "colour: there is no such key"),
        ({"ahead": "much"}, 422, "ahead"),
        ({"ahead": "1" * 20_000}, 413, "at most"),
    ],
)
def test_a_bad_form_is_refused_with_its_cause(http, fields, status, cause):
    answer = post_form(http, **fields)
    assert answer.status_code == status
    assert cause in answer.json()["detail"]


def test_a_link_in_a_form_opens_only_its_title(http):
    operator = {"Authorization": "Bearer boss"}
    token = http.post("/api/titles/clip/links", headers=operator).json()["token"]
    assert post_form(http, access_token=token).status_code == 201
    assert post_form(http, "other", access_token=token).status_code == 403
    assert http.post("/api/titles/clip/sessions", json={}, headers=operator).status_code == 415


class Browser(QuicConnectionProtocol):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.http = H3Connection(self._quic, enable_webtransport=True)
        self.events = asyncio.Queue()

    def quic_event_received(self, event):
        for message in self.http.handle_event(event):
            self.events.put_nowait(message)

    async def next_event(self, kind):
        while not isinstance(event := await asyncio.wait_for(self.events.get(), 30), kind):
            pass
        return event

    async def open(self, path):
        headers = {
            ":method": "CONNECT",
            ":protocol": "webtransport",
            ":scheme": "https",
            ":authority": "localhost",
            ":path": path,
        }
        self.stream = self._quic.get_next_available_stream_id()
        self.http.send_headers(self.stream, [(k.encode(), v.encode()) for k, v in headers.items()])
        self.transmit()
        assert dict((await self.next_event(HeadersReceived)).headers)[b":status"] == b"200"


def visit(http, behaviour):
    description = Description.model_validate_json(post_form(http).content)
    [report], _ = open_receiver(description, Viewer(), 0.0).poll(0.0)
    ticket = description.web_transport
    configuration = QuicConfiguration(
        alpn_protocols=H3_ALPN, verify_mode=ssl.CERT_NONE, max_datagram_frame_size=2000
    )

    async def run():
        address = urlsplit(str(http.base_url)).hostname, ticket.port
        async with connect(*address, configuration=configuration, create_protocol=Browser) as one:
            await behaviour(one, ticket.path, report)

    asyncio.run(run())


def test_media_follows_a_connect_request_that_holds_a_report(http):
    async def behaviour(browser, path, report):
        await browser.open(f"{path}?report={base64.urlsafe_b64encode(report).decode().rstrip('=')}")
        while not is_media(data := (await browser.next_event(DatagramReceived)).data):
            assert not (is_rtcp(data) and RtcpCompound.parse(data).challenge)

    visit(http, behaviour)


@pytest.mark.parametrize("query", ["", "?report=", "?report=%ff*", "?report=AAAAA", "?other=1"])
def test_without_a_sound_report_the_viewer_is_challenged(http, query):
    async def behaviour(browser, path, report):
        await browser.open(path + query)
        browser.http.send_datagram(browser.stream, report)
        browser.transmit()
        assert RtcpCompound.parse((await browser.next_event(DatagramReceived)).data).challenge

    visit(http, behaviour)
