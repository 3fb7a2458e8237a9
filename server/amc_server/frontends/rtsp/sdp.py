"""A title as SDP (RFC 8866)."""

import base64

from amc_title.reader import Title
from amc_wire.rtp import CLOCK_RATE, MEDIA, RESEND, SOUND

VIDEO_TRACK, SOUND_TRACK = "track=video", "track=sound"
_RTCP_BITS = 20_000  # a second; by default, a receiver of a small stream would have to ration NACKs


def _video(title: Title, *, feedback: bool) -> list[str]:
    sets = ",".join(base64.b64encode(nal).decode() for nal in title.parameter_nals)
    parameters = f"profile-level-id={title.metadata.sps[1:4].hex()};sprop-parameter-sets={sets}"
    lines = [
        f"m=video 0 RTP/AVPF {MEDIA} {RESEND}" if feedback else f"m=video 0 RTP/AVP {MEDIA}",
        f"b=AS:{title.summary['bitrate'] // 1000 + 1:.0f}",
        *([f"b=RR:{_RTCP_BITS}", f"b=RS:{_RTCP_BITS // 4}"] if feedback else []),
        f"a=rtpmap:{MEDIA} H264/{CLOCK_RATE}",
        f"a=fmtp:{MEDIA} packetization-mode=1;{parameters}",
        f"a=framerate:{float(title.rate):g}",
    ]
    # GStreamer sends NACKs only where resends are on offer.
    resends = [f"a=rtpmap:{RESEND} rtx/{CLOCK_RATE}", f"a=fmtp:{RESEND} apt={MEDIA}"]
    return [*lines, *([f"a=rtcp-fb:{MEDIA} nack", *resends] if feedback else [])]


def describe_title(title: Title, base: str, *, feedback: bool) -> bytes:
    """`base` is the URL under which the tracks are."""
    name = "".join(letter if letter.isprintable() else " " for letter in title.name)
    lines = [
        "v=0",
        "o=- 0 0 IN IP4 0.0.0.0",
        f"s={name}",
        "c=IN IP4 0.0.0.0",
        "t=0 0",
        "a=control:*",
        f"a=range:npt=0-{title.duration:.3f}",
        *_video(title, feedback=feedback),
        f"a=control:{base}{VIDEO_TRACK}",
    ]
    if title.has_sound:
        lines += [
            f"m=audio 0 RTP/AVP {SOUND}",
            f"a=rtpmap:{SOUND} opus/48000/2",
            f"a=fmtp:{SOUND} sprop-stereo=1",
            f"a=control:{base}{SOUND_TRACK}",
        ]
    return "".join(f"{line}\r\n" for line in lines).encode()
