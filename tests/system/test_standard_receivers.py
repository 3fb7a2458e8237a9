"""What a browser gets for its NACKs and picture loss indications, on the virtual clock."""

from random import Random

import numpy as np
import pytest

from amc_codec.syntax.nal import NalType, join_annex_b, nal_type
from amc_codec.video.quality import psnr
from amc_server.repair.modes import BROWSER_MODE
from amc_server.session.description import describe
from amc_server.session.standard import StandardSession, Track, Tracks
from amc_settings.viewer import Viewer
from amc_wire.h264 import depacketise
from amc_wire.request import SessionRequest
from amc_wire.rtcp import RtcpCompound
from amc_wire.rtp import MEDIA, RESEND, RtpPacket
from support import FRAMES, SIZE, ffmpeg_decode


def stream(title, feedback):
    """All packets sent. `feedback` gives what the browser says after so many pictures."""
    request, packets, now = SessionRequest(Viewer(), ""), [], 0.0
    description = describe(title, request, BROWSER_MODE, secure=False, random=Random(1))
    track = Track(lambda data: packets.append(RtpPacket.parse(data)), lambda _data: None)
    session = StandardSession(title, request, BROWSER_MODE, description, now).connect(
        Tracks("webrtc", track)
    )
    session.play(now)
    while (now := max(now, session.deadline)) < title.duration + 0.2:
        for data, outlet in session.poll(now):
            outlet(data)
        if job := session.scheduler.take_job():
            session.scheduler.complete(job, job.run(), now)
        elif say := feedback.pop(session.meter.frames_sent, None):
            session.receive_rtcp(say(packets), now)
    return packets


def decoded(nals, path):
    path.write_bytes(join_annex_b(nals))
    planes = np.frombuffer(ffmpeg_decode(path), np.uint8)
    return planes.reshape(-1, SIZE[1] * 3 // 2, SIZE[0])[:, : SIZE[1]].copy()


@pytest.mark.parametrize("asked_at", [20, 57, 59])
def test_a_key_picture_comes_at_once_and_the_rest_decodes_from_it(title, tmp_path, asked_at):
    asking = dict.fromkeys([asked_at, asked_at + 1], lambda _: RtcpCompound(0, wants_key=True))
    clean, nals = (
        depacketise((one.sequence, one.payload) for one in stream(title, said))
        for said in ({}, asking)
    )
    starts = [at for at, nal in enumerate(nals) if nal_type(nal) == NalType.SPS]
    shown = decoded(nals[starts[-1] :], tmp_path / "a.264")
    assert len(starts) == 2 and len(shown) == FRAMES - asked_at
    assert min(map(psnr, shown, decoded(clean, tmp_path / "b.264")[asked_at:])) > 36


def test_a_nack_gets_one_resend_and_floods_get_little(title):
    def nack(count):
        return lambda packets: RtcpCompound(0, nacks=[one.sequence for one in packets[-count:]] * 3)

    packets = stream(title, {10: nack(1)})
    (at,) = (at for at, packet in enumerate(packets) if packet.payload_type == RESEND)
    assert packets[at].as_original()._replace(ssrc=packets[0].ssrc) == packets[at - 1]
    kinds = [one.payload_type for one in stream(title, dict.fromkeys(range(1, FRAMES), nack(900)))]
    assert 0 < kinds.count(RESEND) <= kinds.count(MEDIA)
