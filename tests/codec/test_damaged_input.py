import os
import subprocess
import sys
from pathlib import Path

import pytest

from amc_codec.errors import BitstreamError
from amc_codec.syntax.fields import FieldWriter
from amc_codec.syntax.nal import escape
from amc_codec.syntax.parameter_sets import parse_sps


def fuzz(script, title, rounds):
    tests = Path(__file__).parent.parent
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1", "PYTHONPATH": str(tests)}
    command = [sys.executable, tests / script, title.path, str(rounds)]
    done = subprocess.run(command, env=checked, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return map(int, done.stdout.split())


def test_mutated_slices_stay_in_bounds(title):
    refused, concealed = fuzz("codec/fuzz_slices.py", title, 400)
    assert refused > 200 and concealed > 400


def test_mutated_packets_and_titles_stay_in_bounds(grouped_title):
    refused, shown = fuzz("system/fuzz_packets.py", grouped_title, 200)
    assert refused > 30 and shown > 1000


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
