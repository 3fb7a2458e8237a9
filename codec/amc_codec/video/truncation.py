"""Telling from its container that a file has been cut short. libavformat does not say."""

import os
from typing import BinaryIO

_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")
_EBML = b"\x1a\x45\xdf\xa3"
_MOST_BOXES = 100_000


def _box_end(file: BinaryIO, size: int) -> int:
    at, has_index = 0, False
    for _ in range(_MOST_BOXES):
        file.seek(at)
        head = file.read(16)
        length = int.from_bytes(head[:4])
        length = int.from_bytes(head[8:]) if length == 1 else length or size - at
        if length < 8 or len(head) < 8 or not head[4:8].isalnum():  # padding, or a vendor's trailer
            break
        at, has_index = at + length, has_index or head[4:8] == b"moov"
        if at > size and head[4:8] not in (b"mdat", b"moov", b"moof"):
            return size
    return at if has_index or at > size else size + 1


def _element_end(file: BinaryIO, at: int) -> int:
    """Of the Matroska element with a four-byte name at `at`; 0 if it does not state its size."""
    file.seek(at + 4)
    field = file.read(8).ljust(8, b"\0")
    width = min(9 - field[0].bit_length(), 8)
    unknown = (1 << 7 * width) - 1
    length = int.from_bytes(field[:width]) & unknown
    return 0 if length == unknown else at + 4 + width + length


def is_cut_short(file: BinaryIO) -> bool:
    """For MP4, MOV, Matroska, WebM, AVI and GIF. The position is left at the start."""
    head, size, end = file.read(12), file.seek(0, os.SEEK_END), 0
    if head[4:8] in _BOXES:
        end = _box_end(file, size)
    elif head.startswith(_EBML):
        end = _element_end(file, _element_end(file, 0))
    elif head.startswith(b"RIFF") and head[4:8] != b"\xff" * 4:
        end = 8 + int.from_bytes(head[4:8], "little")
    elif head.startswith(b"GIF8"):
        file.seek(max(size - 64, 0))
        end = size + (b"\0;" not in file.read())
    file.seek(0)
    return end > size
