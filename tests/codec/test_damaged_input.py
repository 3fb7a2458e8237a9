import os
import subprocess
import sys
from pathlib import Path

import pytest

from amc_codec.errors import BitstreamError
from amc_codec.syntax.fields import FieldWriter
from amc_codec.syntax.nal import escape
from amc_codec.syntax.parameter_sets import parse_sps


def test_mutated_slices_stay_in_bounds(title):
    command = [sys.executable, Path(__file__).with_name("fuzz_slices.py"), title.path, "400"]
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    done = subprocess.run(command, env=checked, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    refused, concealed = map(int, done.stdout.split())
    assert refused > 200 and concealed > 400


def test_a_huge_picture_is_refused_before_any_allocation():
    fields = FieldWriter()
    fields.bits(32, 0x6742001E)
    for value in 0, 0, 2, 1:
        fields.ue("", value=value)
    fields.flag(False)
    fields.ue("", value=4095)
    fields.ue("", value=4095)
    fields.bits(5, 0b11001)
    with pytest.raises(BitstreamError, match="65536x65536"):
        parse_sps(escape(fields.to_bytes()))
