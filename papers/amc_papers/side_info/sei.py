"""Feng et al.'s side information, as an SEI message of unregistered user data (D.1.6).

Macroblocks of class I have none. For each of the others: ue(v) of the addresses passed over, two
bits of class, then for II and IV se(v) of the vector less the last one, for III and IV four bits of
direction, and for IV four bits of weight. Class 0 ends it.
"""

import contextlib
import uuid

from amc_codec.conceal.damaged import DamagedPicture, Evidence
from amc_codec.errors import BitstreamError
from amc_codec.syntax.fields import FieldReader, FieldWriter
from amc_codec.syntax.nal import NalType, escape, unescape
from amc_papers.hints import FULL_WEIGHT, Hint, follow_hints

_USER_DATA = 5
_UUID = uuid.UUID("7c1e6b52-9a3d-4f0b-b8c4-61d2f5a9e037").bytes
_MOVES, _BLENDS = 1, 2  # the bits of a class: II moves, III blends, IV does both
_LONGEST = 8191


def write_side_info(hints: list[Hint]) -> bytes:
    """They must be in the order of their addresses, each with one vector into the last picture."""
    fields, reached, last = FieldWriter(), 0, (0, 0)
    for hint in hints:
        fields.ue("a run", value=hint.address - reached)
        reached = hint.address + 1
        fields.bits(2, _MOVES * bool(hint.motion) | _BLENDS * bool(hint.weight))
        if hint.motion:
            for now, before in zip(hint.motion[0][1:], last, strict=True):
                fields.se("a vector", value=now - before)
            last = hint.motion[0][1:]
        if hint.weight:
            fields.bits(4, hint.direction)
        if hint.weight and hint.motion:
            fields.bits(4, hint.weight)
    fields.bits(3, 0b100)
    payload = _UUID + fields.to_bytes()
    size = b"\xff" * (len(payload) // 255) + bytes([len(payload) % 255])
    return escape(bytes([NalType.SEI, _USER_DATA]) + size + payload + b"\x80")


def read_side_info(nal: bytes, macroblocks: int) -> list[Hint]:
    """As much of it as is sound."""
    fields, hints, address, x, y = FieldReader(unescape(nal).partition(_UUID)[2]), [], -1, 0, 0
    with contextlib.suppress(BitstreamError):
        while (address := address + 1 + fields.ue("a run")) < macroblocks and (
            kind := fields.bits(2)
        ):
            hint = Hint(address)
            if kind & _MOVES:
                x, y = x + fields.se("a vector"), y + fields.se("a vector")
                if max(abs(x), abs(y)) > _LONGEST:
                    break
                hint = hint._replace(motion=((0, x, y),) * 4)
            if kind & _BLENDS:
                direction = fields.bits(4)
                weight = fields.bits(4) if kind & _MOVES else FULL_WEIGHT
                hint = hint._replace(direction=direction, weight=weight)
            hints.append(hint)
    return hints


def follow_side_info(damaged: DamagedPicture, evidence: Evidence) -> None:
    if evidence.next_sei:
        follow_hints(damaged, read_side_info(evidence.next_sei, damaged.grid[:-1, :-1].size))
