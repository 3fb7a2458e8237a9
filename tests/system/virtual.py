"""Sessions on the virtual clock that a test can reach into."""

import contextlib
from random import Random

import numpy as np

from amc_client.receivers import open_receiver
from amc_client.report import ReportBuilder
from amc_client.screen import Screen
from amc_lab.network import Network
from amc_lab.simulate import simulate
from amc_netem.link import Link
from amc_server.session.description import describe
from amc_server.session.protocols import native_class
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_wire.request import SessionRequest
from amc_wire.rtp import RtpPacket, is_media
from support import ffmpeg_decode, skipping


def shortfall(title, video, link=None, viewer=None, **options):
    """Each picture's PSNR below that without loss, and the report."""
    viewer = skipping(reference=video, **({"repair": "amc1"} | (viewer or {})))
    report = simulate(title, LinkSettings(**(link or {})), viewer, **options)
    clean = simulate(title, None, Viewer(reference=video))
    return np.subtract(clean.psnr_y_by_frame, report.psnr_y_by_frame), report


class RecordingScreen(Screen):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.shown, self.dues, self.ticks_decoded, self.held = [], [], [], set()

    def show(self, due):
        del self.ticks_decoded[len(self.ticks_decoded) - due.take_back :]
        self.ticks_decoded += [unit.tick for unit in due.units]
        if result := super().show(due):
            self.shown.append((due.picture, result[0].copy()))
            self.dues.append(due)
            self.held.update([due.picture] * result.is_held)
        return result


@contextlib.contextmanager
def network(title, link=None, viewer=None, *, loop=False, secure=True, now=0.0, **numbers):
    """The viewer skips what is late, unless it is given `when_late`."""
    viewer = skipping(**({"repair": "amc1"} | (viewer or {})))
    request, mode = SessionRequest.of(viewer, title.name, loop=loop), viewer.mode
    description = describe(title, request, mode, secure=secure, random=Random(1)).model_copy(
        update=numbers
    )
    with RecordingScreen(viewer, description, ReportBuilder()) as screen:
        screen.start(description, None)
        ends = (
            native_class(description)(title, request, mode, description, now),
            open_receiver(description, viewer, now),
        )
        yield Network(*ends, Link(LinkSettings(**(link or {}))), screen)


def lose_picture(net, picture):
    """In the title's first time round."""
    shown_at = net.session.title.structure.display(picture)
    stamp = net.session.sender.clock.timestamp(shown_at) % 2**32
    net.lets_through = lambda data: not is_media(data) or RtpPacket.parse(data).timestamp != stamp


def clean_pictures(title):
    with network(title) as net:
        net.run()
    return [picture for _, picture in net.screen.shown]


def saved_pictures(net, path):
    """What ffmpeg makes of a finished run's saved stream, by tick."""
    ticks, data = sorted(net.screen.ticks_decoded), ffmpeg_decode(path)
    size = len(net.screen.shown[0][1].to_bytes())
    pictures = [data[at : at + size] for at in range(0, len(data), size)]
    return dict(zip(ticks, pictures, strict=True))
