"""What a browser gets for its NACKs and picture loss indications, on the virtual clock."""

from random import Random

import numpy as np
import pytest
from aiortc import rtp as aiortc_rtp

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


def stream(title, feedback, reports=None, **tracks):
    """All packets sent. `feedback` gives what the browser says after so many pictures."""
    request, packets, now = SessionRequest(Viewer(), ""), [], 0.0
    description = describe(title, request, BROWSER_MODE, secure=False, random=Random(1))
    track = Track(
        lambda data: packets.append(RtpPacket.parse(data)),
        ([] if reports is None else reports).append,
    )
    session = StandardSession(title, request, BROWSER_MODE, description, now).connect(
        Tracks("webrtc", track, **tracks)
    )
    session.play(now)
    while (now := max(now, session.deadline)) < title.duration + 0.7:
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


def nack_last(packets):
    return RtcpCompound(0, nacks=[packets[-1].sequence])


def test_without_rtx_a_resend_is_the_packet_itself(title):
    clean, packets = (
        stream(title, said, payload_types={RESEND: None}) for said in ({}, {10: nack_last})
    )
    assert len(packets) == len(clean) + 1 and set(packets) == set(clean)


@pytest.mark.parametrize("cname", [None, "from-the-sdp"])
def test_the_rtx_stream_has_reports_and_the_cname_of_its_original(title, cname):
    reports = []
    packets = stream(title, {10: nack_last}, reports, cname=cname)
    (resend,) = (packet for packet in packets if packet.payload_type == RESEND)
    parts = [part for data in reports for part in aiortc_rtp.RtcpPacket.parse(data)]

    def of_kind(kind):
        return [part for part in parts if isinstance(part, kind)]

    last = {part.ssrc: part.sender_info for part in of_kind(aiortc_rtp.RtcpSrPacket)}[resend.ssrc]
    assert (last.packet_count, last.octet_count) == (1, len(resend.payload))
    chunks = [chunk for part in of_kind(aiortc_rtp.RtcpSdesPacket) for chunk in part.chunks]
    assert {chunk.ssrc for chunk in chunks} == {packets[0].ssrc, resend.ssrc}
    assert {chunk.items[0][1].decode() for chunk in chunks} == {cname or f"{packets[0].ssrc:08x}"}
    # SSRCs that the SDP names must last, since a seek may follow the end of the title.
    leaving = [part.sources for part in of_kind(aiortc_rtp.RtcpByePacket)]
    assert leaving == ([] if cname else [[packets[0].ssrc, resend.ssrc]])
