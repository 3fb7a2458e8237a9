"""The layout of a title file. docs/title-format.md describes it for other readers.

    header | for each picture: stream part, repair part | index | metadata | footer

Numbers are little-endian, and every part starts at a multiple of eight bytes.
"""

import struct
from fractions import Fraction
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

SUFFIX = ".amc"
MAGIC = b"AMCTITLE"
VERSION = 1
ALIGNMENT = 8

HEADER = struct.Struct("<8sI4x")  # magic, version
FOOTER = struct.Struct("<QQI4x8s")  # offsets of index and metadata, CRC-32 of the two, magic
SLICE = struct.Struct("<II")  # first macroblock, bytes
INDEX = np.dtype(
    [
        ("offset", "<u8"),
        ("stream_size", "<u4"),
        ("stream_crc", "<u4"),
        ("repair_size", "<u4"),
        ("repair_crc", "<u4"),
        ("slice_count", "<u4"),
        ("motion_size", "<u4"),
        ("picture_crc", "<u4"),
        ("reserved", "<u4"),
    ]
)


class TitleError(ValueError):
    """A file that is not a whole title of a known version."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}: {cause}")
        self.cause = cause


class Metadata(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    sps: bytes = Field(min_length=1)
    pps: bytes = Field(min_length=1)
    rate_numerator: int = Field(gt=0)
    rate_denominator: int = Field(gt=0)
    key_pictures: list[int] = Field(min_length=1)
    qp: int = Field(ge=0, le=51, description="The mean over pictures.")
    default_bytes: int
    settings: dict[str, bool | int | float | str]

    @property
    def rate(self) -> Fraction:
        return Fraction(self.rate_numerator, self.rate_denominator)
