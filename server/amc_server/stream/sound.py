"""A title's sound as an RTP stream (RFC 7587). Each tick takes its picture's share of it."""

from amc_codec.sound.opus import PACKET_SAMPLES, SAMPLE_RATE, first_packet
from amc_server.title.reader import Title
from amc_wire.messages import SoundDescription
from amc_wire.rtp import SOUND, RtpPacket


class SoundSender:
    def __init__(self, title: Title, description: SoundDescription) -> None:
        self._title, self._description = title, description
        self._samples_a_tick = float(SAMPLE_RATE / title.rate)
        self.next_sequence, self._bytes = description.first_sequence, 0

    @property
    def ssrc(self) -> int:
        return self._description.ssrc

    def timestamp(self, seconds: float) -> int:
        return self._description.first_timestamp + round(seconds * SAMPLE_RATE)

    def counts(self, seconds: float) -> tuple[int, int, int]:
        """For a sender report, so long after the first tick."""
        packets = self.next_sequence - self._description.first_sequence
        return self.timestamp(seconds), packets, self._bytes

    def packets(self, picture: int, tick: int) -> list[RtpPacket]:
        payloads, first = (
            self._title.picture(picture).sound,
            first_packet(picture, self._title.rate),
        )
        origin = self._description.first_timestamp + round((tick - picture) * self._samples_a_tick)
        packets = []
        for number, payload in enumerate(payloads, first):
            timestamp = origin + number * PACKET_SAMPLES
            packets.append(
                RtpPacket(self.ssrc, self.next_sequence, timestamp, False, payload, None, SOUND)
            )
            self.next_sequence += 1
            self._bytes += len(payload)
        return packets
