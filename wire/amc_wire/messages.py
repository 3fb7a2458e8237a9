"""The JSON that client and server exchange over HTTP. Keys are in camel case, like the W3C's."""

from fractions import Fraction

from pydantic import BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel

from amc_settings.link import LinkCounters

PROTOCOL_VERSION = 4
WAITING_VERSION = 4  # the first whose viewers can keep groups, and wait for what is late
HIGH_PROFILE_VERSION = 3  # the first whose viewers play more than Baseline


class Message(BaseModel):
    model_config = ConfigDict(
        alias_generator=to_camel,
        validate_by_name=True,
        serialize_by_alias=True,
        ser_json_bytes="base64",
        val_json_bytes="base64",
        allow_inf_nan=False,
        defer_build=True,  # a command uses few of them
    )


class Body(Message):
    """Of a request. An unknown key is a mistake here; in an answer it is from a newer server."""

    model_config = ConfigDict(extra="forbid", defer_build=False)  # as FastAPI needs


class SoundDescription(Message):
    ssrc: int
    first_sequence: int
    first_timestamp: int = Field(description="Of the same instant as the video's.")

    @property
    def repair_ssrc(self) -> int:
        return self.ssrc ^ 1


class RenditionDescription(Message):
    width: int
    height: int
    bitrate: float
    sps: bytes
    pps: bytes


class WebTransportTicket(Message):
    """It opens one connection, to the host of the HTTP server, within ten seconds."""

    port: int
    path: str
    certificate_hash: bytes = Field(description="SHA-256, for `serverCertificateHashes`.")


class Description(Message):
    """All that a viewer needs to know before the first packet, which may itself be lost."""

    id: str
    protocol_version: int = Field(default=1, description="The newest that both ends speak.")
    title: str
    width: int
    height: int
    frames: int = Field(gt=0)
    rate_numerator: int = Field(gt=0)
    rate_denominator: int = Field(gt=0)
    bitrate: float = Field(default=0, description="Of the default stream's payload.")
    key_pictures: list[int] = Field(min_length=1)
    structure: bytes | None = Field(
        default=None, description="The pictures' order and types, unless the title is Baseline."
    )
    loop: bool
    sps: bytes
    pps: bytes
    renditions: list[RenditionDescription] = Field(
        default=[], description="The best first. Each size has parameter sets with ids of its own."
    )
    media_port: int = 0
    web_transport: WebTransportTicket | None = None
    ssrc: int
    repair_ssrc: int = Field(description="Of resends and parity.")
    viewer_ssrc: int
    is_mirrored: bool = Field(description="Whether the server wants checksums of pictures.")
    unusual_feature: str | None = Field(default=None, description="One that libavcodec lacks.")
    declarations: list[bytes] = Field(default=[], description="NAL units that allow such syntax.")
    has_side_info: bool = False
    has_layers: bool = Field(
        default=False, description="The declarations are an enhancement layer's parameter sets."
    )
    keeps_groups: bool = Field(
        default=False, description="Whether the viewer keeps groups, and reports its holdings."
    )
    first_sequence: int
    first_timestamp: int
    sound: SoundDescription | None = None
    media_key: bytes | None = Field(description="SRTP master key and salt, toward the viewer.")
    feedback_key: bytes | None = Field(description="The same, toward the server.")

    @property
    def rate(self) -> Fraction:
        return Fraction(self.rate_numerator, self.rate_denominator)


class SessionStats(Message):
    """Names follow the W3C's WebRTC statistics where one exists. Times are in seconds."""

    id: str
    title: str
    repair: str
    protocol: str = Field(description="native, webtransport, rtsp or webrtc")
    monitor: bool
    state: str = Field(description="connecting, playing, paused, finished or ended")
    position: float = Field(description="Of playout, however far ahead the server has sent.")
    duration: float
    frames_sent: int
    frames_late: int = Field(description="Those that began to leave over 10 ms after their time.")
    packets_late: int = Field(default=0, description="Packets that left over 10 ms after theirs.")
    frames_skipped: int = Field(description="Pictures that could not have arrived in time.")
    ahead: float = Field(description="How much is sent beyond the position.")
    rendition: int = Field(default=0, description="The one being sent; 0 is the best.")
    available_outgoing_bitrate: float | None = Field(description="The link's capacity, measured.")
    is_link_slow: bool = Field(description="Whether the link cannot carry the title.")
    start_delay: float | None = Field(description="From the first packet to the first picture.")
    wire_bytes: int = Field(description="Every datagram sent, with its IP and UDP headers.")
    packets_sent: int
    bytes_sent: int = Field(description="RTP payload.")
    default_bytes: int = Field(description="The payload that the default stream would have taken.")
    overhead: float
    bitrate: float = Field(description="Bits of payload over the last second.")
    packets_lost: int
    fraction_lost: float = Field(description="Over the last two seconds.")
    jitter: float
    round_trip_time: float | None
    nack_count: int
    retransmitted_packets_sent: int
    fec_packets_sent: int
    key_frames_encoded: int = Field(description="Intra pictures made on request.")
    macroblocks_replaced: int
    fallbacks: int = Field(description="Pictures sent with stored alternatives for lack of CPU.")
    disagreements: int = Field(description="Times that the mirror was found to be wrong.")
    time_to_heal: float | None = Field(
        description="Mean time from a damaged picture to the first one that avoids its damage."
    )


class LinkChange(Body):
    """The proxy's settings that can change while it runs. Keys left out keep their values."""

    loss: float = Field(default=0, description="From 0 to 1, toward the client.")
    burst: float | None = Field(
        default=None, description="Mean packets lost in a row; null: independent."
    )
    delay: float = Field(default=0, description="Seconds, each way.")
    jitter: float = 0
    reorder: float = 0
    duplicate: float = 0
    rate: float | None = Field(default=None, description="Bits a second; null: unlimited.")
    feedback_loss: float = 0
    bit_errors: float = 0


class LinkState(Message):
    settings: LinkChange
    counters: LinkCounters
    flows: int
    port: int | None = Field(default=None, description="The one that it listens on.")


class Burst(Body):
    packets: int = Field(
        default=10, ge=1, le=10_000, description="Media packets to lose in each flow."
    )
