"""A title as HLS (RFC 8216), with one segment for each group of each rendition."""

import itertools
import math
from pathlib import Path

from amc_lab.bench.watch import fmp4
from amc_title.reader import Title

MASTER_PLAYLIST = "master.m3u8"
_HEADER = "#EXTM3U", "#EXT-X-VERSION:7", "#EXT-X-INDEPENDENT-SEGMENTS"


def _write_rendition(title: Title, name: str, folder: Path) -> str:
    """Write the segments and their playlist. Return the tag that describes them."""
    size = title.sps.size
    bounds = itertools.pairwise([*title.metadata.key_pictures, title.frames])
    groups = [range(first, end) for first, end in bounds]
    durations = [float(len(group) / title.rate) for group in groups]
    target_duration = max(math.floor(max(durations) + 0.5), 1)
    (folder / f"{name}.mp4").write_bytes(fmp4.initialization_segment(title, size))
    lines = [
        *_HEADER,
        f"#EXT-X-TARGETDURATION:{target_duration}",
        "#EXT-X-PLAYLIST-TYPE:VOD",
        f'#EXT-X-MAP:URI="{name}.mp4"',
    ]
    total_bytes = 0
    for number, (group, duration) in enumerate(zip(groups, durations, strict=True), 1):
        segment = folder / f"{name}-{number}.m4s"
        total_bytes += segment.write_bytes(fmp4.media_segment(title, number, group))
        lines += [f"#EXTINF:{duration:.6f},", segment.name]
    (folder / f"{name}.m3u8").write_text("\n".join([*lines, "#EXT-X-ENDLIST", ""]))
    codecs = [f"avc1.{title.metadata.sps[1:4].hex()}"]
    if title.has_sound:
        codecs.append("opus")
    attributes = [
        # RFC 8216 asks for the peak, but with that hls.js steps down on links that could keep up.
        f"BANDWIDTH={math.ceil(8 * total_bytes / title.duration)}",
        f'CODECS="{",".join(codecs)}"',
        f"RESOLUTION={size[0]}x{size[1]}",
        f"FRAME-RATE={float(title.rate):.3f}",
    ]
    return f"#EXT-X-STREAM-INF:{','.join(attributes)}"


def write_hls(title: Title, folder: Path) -> None:
    """The best rendition is listed first, so hls.js starts on it."""
    folder.mkdir(exist_ok=True)
    lines = [*_HEADER]
    for number, rendition in enumerate(title.renditions):
        name = f"rendition{number}"
        lines += [_write_rendition(rendition, name, folder), f"{name}.m3u8"]
    (folder / MASTER_PLAYLIST).write_text("\n".join([*lines, ""]))
