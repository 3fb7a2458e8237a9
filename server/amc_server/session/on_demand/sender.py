"""A title's stored pictures and sound as RTP packets. Timestamps count from the title's start."""

import math

from amc_codec.sound.opus import PACKET_SAMPLES, first_packet, picture_of_packet
from amc_server.session.on_demand.resends import KeptStream
from amc_server.session.packetiser import Packing, cut_once
from amc_server.transport import runs
from amc_server.transport.flow import Flow
from amc_server.transport.meter import Meter
from amc_server.transport.runs import PacketRun, Payloads
from amc_server.transport.send_queue import SendQueue
from amc_title.playable import Playable
from amc_wire import h264, opus, rtp
from amc_wire.holdings import Holdings
from amc_wire.messages import Description
from amc_wire.rtcp import RtcpCompound

_PLAIN = Packing(ways=None, has_ends=False)
_MOST_UNTAKEN = 8000  # packets; well within what 16-bit sequence numbers tell apart


def _sound_packet(title: Playable, number: int) -> bytes:
    """A title's sound may end before its pictures, but the viewer waits for all of it."""
    picture = picture_of_packet(number, title.rate)
    packets = title.picture(picture).sound
    index = number - first_packet(picture, title.rate)
    return packets[index] if index < len(packets) else opus.SILENCE


class GroupSender:
    def __init__(self, title: Playable, description: Description, flow: Flow, meter: Meter) -> None:
        self._title = title
        self._description = description
        self._meter = meter
        self._clock = rtp.TickClock(title.rate, description.first_timestamp)
        self._resend_queue = SendQueue(flow.urgent)
        self._queue = SendQueue(flow.pictures)
        self.video = KeptStream(description.first_sequence, self._resend_queue)
        first_sound = description.sound.first_sequence if description.sound else 0
        self.sound = KeptStream(first_sound, self._resend_queue)

    @property
    def is_blocked(self) -> bool:
        return max(len(self.video.untaken), len(self.sound.untaken)) >= _MOST_UNTAKEN

    def send_pictures(self, pictures: range, rendition: int, now: float) -> None:
        title = self._title.rendition(rendition)
        parameter_sets = tuple(h264.packetise_together(title.parameter_nals))
        sent = []
        for picture in pictures:
            leading = parameter_sets if title.is_key(picture) else ()
            payloads = cut_once(title.slices(picture), leading, _PLAIN).payloads
            timestamp = self._clock.timestamp(title.structure.display(picture))
            position = rtp.Position(0, picture, rendition)
            self._send(
                self.video, PacketRun(payloads, self.video.next_sequence, timestamp, position)
            )
            sent.append(payloads)
        self._meter.count_default(sum(payloads.size for payloads in sent), now)
        self._meter.count_pictures(sent, 0, now)

    def send_sound(self, numbers: range, rendition: int) -> range:
        """Send at least these packets of sound, and return which were sent.

        Each rendition has the same sound, so it is read from the one whose pictures are read.
        """
        assert self._description.sound
        title = self._title.rendition(rendition)
        end = min(numbers.stop + opus.MAX_FRAMES - 1, first_packet(title.frames, title.rate))
        packets = [_sound_packet(title, number) for number in range(numbers.start, end)]
        done = 0
        while done < len(numbers):
            payload, count = opus.join(packets[done : done + opus.MAX_FRAMES])
            sample = (numbers.start + done) * PACKET_SAMPLES
            run = PacketRun(
                Payloads([payload]),
                self.sound.next_sequence,
                self._description.sound.first_timestamp + sample,
                marker=False,
                payload_type=rtp.SOUND,
                stream=runs.SOUND,
            )
            self._send(self.sound, run)
            done += count
        return range(numbers.start, numbers.start + done)

    def on_holdings(self, holdings: Holdings) -> None:
        self.video.on_taken(holdings.video_taken)
        self.sound.on_taken(holdings.sound_taken)

    def resend(
        self, feedback: RtcpCompound, reported_until: float, copies: int, now: float
    ) -> None:
        assert feedback.loss_report
        untaken = self.video.untaken
        missing = {
            sequence
            for run in feedback.loss_report.missing
            for sequence in range(max(run.start, untaken.start), min(run.stop, untaken.stop))
        }
        nacks = (rtp.unwrap(one, self.sound.next_sequence, 16) for one in feedback.sound_nacks)
        self.sound.resend(nacks, reported_until, copies)
        self._meter.count_packets(self.video.resend(sorted(missing), reported_until, copies), now)

    def collect(self) -> None:
        self._resend_queue.collect()
        self._queue.collect()

    def close(self) -> None:
        self._resend_queue.clear()
        self._queue.clear()

    def _send(self, stream: KeptStream, run: PacketRun) -> None:
        stream.keep(run)
        self._queue.add(run, due_at=math.inf)  # so it leaves at the flow's pace, and no sooner
