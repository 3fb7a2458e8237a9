"""The code tables of CAVLC (9.2) and of coded_block_pattern (Table 9-4).

Each code is given as `length:value`. From these come one array for writing and one for reading.
"""

import numpy as np
from numpy.typing import NDArray

# Table 9-5. Four entries for each TotalCoeff from 0: one for each number of TrailingOnes.
_TOKENS_BELOW_2 = """
    1:1 - - -             6:5 2:1 - -             8:7 6:4 3:1 -           9:7 8:6 7:5 5:3
    10:7 9:6 8:5 6:3      11:7 10:6 9:5 7:4       13:15 11:6 10:5 8:4     13:11 13:14 11:5 9:4
    13:8 13:10 13:13 10:4 14:15 14:14 13:9 11:4   14:11 14:10 14:13 13:12 15:15 15:14 14:9 14:12
    15:11 15:10 15:13 14:8 16:15 15:1 15:9 15:12  16:11 16:14 16:13 15:8  16:7 16:10 16:9 16:12
    16:4 16:6 16:5 16:8"""
_TOKENS_BELOW_4 = """
    2:3 - - -             6:11 2:2 - -            6:7 5:7 3:3 -           7:7 6:10 6:9 4:5
    8:7 6:6 6:5 4:4       8:4 7:6 7:5 5:6         9:7 8:6 8:5 6:8         11:15 9:6 9:5 6:4
    11:11 11:14 11:13 7:4 12:15 11:10 11:9 9:4    12:11 12:14 12:13 11:12 12:8 12:10 12:9 11:8
    13:15 13:14 13:13 12:12 13:11 13:10 13:9 13:12 13:7 14:11 13:6 13:8   14:9 14:8 14:10 13:1
    14:7 14:6 14:5 14:4"""
_TOKENS_BELOW_8 = """
    4:15 - - -            6:15 4:14 - -           6:11 5:15 4:13 -        6:8 5:12 5:14 4:12
    7:15 5:10 5:11 4:11   7:11 5:8 5:9 4:10       7:9 6:14 6:13 4:9       7:8 6:10 6:9 4:8
    8:15 7:14 7:13 5:13   8:11 8:14 7:10 6:12     9:15 8:10 8:13 7:12     9:11 9:14 8:9 8:12
    9:8 9:10 9:13 8:8     10:13 9:7 9:9 9:12      10:9 10:12 10:11 10:10  10:5 10:8 10:7 10:6
    10:1 10:4 10:3 10:2"""
_TOKENS_FROM_8 = "6:3 - - - " + " ".join(
    f"6:{4 * total - 4 + ones}" if ones <= total else "-"
    for total in range(1, 17)
    for ones in range(4)
)
_TOKENS_CHROMA_DC = "2:1 - - -   6:7 1:1 - -   6:4 6:6 3:1 -   6:3 7:3 7:2 6:5   6:2 8:3 8:2 7:0"

# Tables 9-7 and 9-8: total_zeros, for TotalCoeff from 1.
_TOTAL_ZEROS = [
    "1:1 3:3 3:2 4:3 4:2 5:3 5:2 6:3 6:2 7:3 7:2 8:3 8:2 9:3 9:2 9:1",
    "3:7 3:6 3:5 3:4 3:3 4:5 4:4 4:3 4:2 5:3 5:2 6:3 6:2 6:1 6:0",
    "4:5 3:7 3:6 3:5 4:4 4:3 3:4 3:3 4:2 5:3 5:2 6:1 5:1 6:0",
    "5:3 3:7 4:5 4:4 3:6 3:5 3:4 4:3 3:3 4:2 5:2 5:1 5:0",
    "4:5 4:4 4:3 3:7 3:6 3:5 3:4 3:3 4:2 5:1 4:1 5:0",
    "6:1 5:1 3:7 3:6 3:5 3:4 3:3 3:2 4:1 3:1 6:0",
    "6:1 5:1 3:5 3:4 3:3 2:3 3:2 4:1 3:1 6:0",
    "6:1 4:1 5:1 3:3 2:3 2:2 3:2 3:1 6:0",
    "6:1 6:0 4:1 2:3 2:2 3:1 2:1 5:1",
    "5:1 5:0 3:1 2:3 2:2 2:1 4:1",
    "4:0 4:1 3:1 3:2 1:1 3:3",
    "4:0 4:1 2:1 1:1 3:1",
    "3:0 3:1 1:1 2:1",
    "2:0 2:1 1:1",
    "1:0 1:1",
]
# Table 9-9 (a).
_TOTAL_ZEROS_CHROMA_DC = ["1:1 2:1 3:1 3:0", "1:1 2:1 2:0", "1:1 1:0"]
# Table 9-10: run_before, for zerosLeft from 1.
_RUNS = [
    "1:1 1:0",
    "1:1 2:1 2:0",
    "2:3 2:2 2:1 2:0",
    "2:3 2:2 2:1 3:1 3:0",
    "2:3 2:2 3:3 3:2 3:1 3:0",
    "2:3 3:0 3:1 3:3 3:2 3:5 3:4",
    "3:7 3:6 3:5 3:4 3:3 3:2 3:1 4:1 5:1 6:1 7:1 8:1 9:1 10:1 11:1",
]

_TOKENS = [_TOKENS_BELOW_2, _TOKENS_BELOW_4, _TOKENS_BELOW_8, _TOKENS_FROM_8, _TOKENS_CHROMA_DC]
_TABLES = _TOKENS + _TOTAL_ZEROS + _TOTAL_ZEROS_CHROMA_DC + _RUNS

# Where each family starts among the tables.
CHROMA_DC_TOKEN = len(_TOKENS) - 1
TOTAL_ZEROS = len(_TOKENS)
TOTAL_ZEROS_CHROMA_DC = TOTAL_ZEROS + len(_TOTAL_ZEROS)
RUN_BEFORE = TOTAL_ZEROS_CHROMA_DC + len(_TOTAL_ZEROS_CHROMA_DC)
TOKEN_TABLE = np.array([0] * 2 + [1] * 2 + [2] * 4 + [3] * 9, np.int8)  # by nC

LENGTH_BITS = 5  # an entry holds the length there, and its code or symbol above
MAX_ZEROS, SUFFIX_BITS = 16, 5


def _build() -> tuple[NDArray[np.int16], NDArray[np.int16]]:
    codes = np.zeros((len(_TABLES), 68), np.int16)
    symbols = np.zeros((len(_TABLES), MAX_ZEROS + 1, 1 << SUFFIX_BITS), np.int16)
    for table, text in enumerate(_TABLES):
        for symbol, entry in enumerate(text.split()):
            if entry == "-":
                continue
            length, code = map(int, entry.split(":"))
            codes[table, symbol] = code << LENGTH_BITS | length
            found = symbol << LENGTH_BITS | length
            if code == 0:
                symbols[table, length:] = found
            else:
                free = SUFFIX_BITS + 1 - code.bit_length()
                start = (code << free) - (1 << SUFFIX_BITS)
                symbols[table, length - code.bit_length(), start : start + (1 << free)] = found
    return codes, symbols


# CODES[table, symbol]; SYMBOLS[table, leading zeros, the bits after the first one], 0 if invalid.
CODES, SYMBOLS = _build()

# coded_block_pattern by codeNum: for inter macroblocks, then for Intra 4x4.
PATTERNS = np.array(
    [
        [0, 16, 1, 2, 4, 8, 32, 3, 5, 10, 12, 15, 47, 7, 11, 13, 14, 6, 9, 31, 35, 37, 42, 44,
         33, 34, 36, 40, 39, 43, 45, 46, 17, 18, 20, 24, 19, 21, 26, 28, 23, 27, 29, 30, 22, 25,
         38, 41],
        [47, 31, 15, 0, 23, 27, 29, 30, 7, 11, 13, 14, 39, 43, 45, 46, 16, 3, 5, 10, 12, 19, 21,
         26, 28, 35, 37, 42, 44, 1, 2, 4, 8, 17, 18, 20, 24, 6, 9, 22, 25, 32, 33, 34, 36, 40,
         38, 41],
    ],
    np.int8,
)  # fmt: skip
PATTERN_CODES = np.argsort(PATTERNS).astype(np.int8)
