"""The media port on real sockets, with the compiled loop and with the portable one."""

import asyncio
import contextlib
import socket

import pytest

from amc_client.connection import Connection
from amc_client.receiver import Receiver
from amc_server.session.description import WorkerIndex
from amc_server.workers import ticks
from amc_server.workers.media_port import MediaPort
from amc_wire import udp
from amc_wire.request import SessionRequest
from support import FRAMES, skipping

pytestmark = pytest.mark.realtime

VIEWER = skipping("auto", latency=1.0)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


@contextlib.contextmanager
def playing(title, host, *, loop=False):
    port = MediaPort(udp.bind((host, 0)), WorkerIndex(0, 1), secure=True)
    with contextlib.closing(port):
        session = port.table.open(title, SessionRequest.of(VIEWER, "clip", loop=loop), port.now())
        port.wake(session)
        dues = []
        receiver = Receiver(session.description, VIEWER, asyncio.get_running_loop().time())
        viewer = Connection(receiver, port.address, dues.append)
        with contextlib.closing(viewer):
            yield port, session, viewer, dues


@pytest.mark.parametrize(
    ("run", "host"), [(ticks.run, "127.0.0.1"), (ticks.run, "::1"), (asyncio.run, "127.0.0.1")]
)
def test_a_title_arrives_whole_among_stray_datagrams(title, run, host):
    try:
        udp.bind((host, 0)).close()
    except OSError as error:
        pytest.skip(str(error))

    async def play():
        with playing(title, host) as (port, session, viewer, dues):
            header = b"\x81\xc9\x00\x07" + session.description.viewer_ssrc.to_bytes(4)
            with udp.connect(port.address) as stranger:
                await until(lambda: session.meter.frames_sent)
                for data in b"", b"\x80", header, header + bytes(40), header + bytes(9000):
                    stranger.send(data)
                    viewer._endpoint.send(data)
                await until(lambda: session.meter.frames_sent == FRAMES)
                with pytest.raises(BlockingIOError):
                    stranger.recv(2000, socket.MSG_DONTWAIT)
            await viewer.done
            assert [due.is_clean for due in dues if due.shown] == [True] * FRAMES
            assert session.is_driven == (run is ticks.run)

    run(play())


def test_media_follows_a_viewer_to_another_port_and_ends_at_its_goodbye(title):
    async def play():
        with playing(title, "127.0.0.1", loop=True) as (port, session, viewer, _):
            await until(lambda: session.is_driven and viewer.receiver.packets_received)
            viewer._endpoint.close()
            moved = udp.connect(port.address)
            viewer._endpoint = udp.Endpoint(moved, viewer._receive, viewer.set_alarm)
            before = viewer.receiver.packets_received
            await until(lambda: viewer.receiver.packets_received > before + 50)
            viewer._endpoint.send(viewer.receiver.goodbye())
            await until(lambda: session.end_reason)
            assert session.end_reason == "the viewer left"
            await until(lambda: not port.table.rows.flows.any())

    ticks.run(play())


def test_a_flood_in_a_viewers_name_does_not_stop_the_sending(title):
    """Each pass of the loop finds a datagram that only Python can judge."""

    async def play():
        with playing(title, "127.0.0.1") as (port, session, viewer, dues):
            forged = b"\x81\xc9\x00\x07" + session.description.viewer_ssrc.to_bytes(4) + bytes(40)
            with udp.connect(port.address) as stranger:
                async with asyncio.timeout(60):
                    while not viewer.done.done():
                        stranger.send(forged)
                        await asyncio.sleep(0)
            assert [due.is_clean for due in dues if due.shown] == [True] * FRAMES

    ticks.run(play())
