"""The blocks of a macroblock.

Blocks are numbered in raster order, not in the order of the bitstream:

     0  1  2  3     Cb  16 17     Cr  20 21     24  luma DC (Intra 16x16 only)
     4  5  6  7         18 19         22 23     25  Cb DC
     8  9 10 11                                 26  Cr DC
    12 13 14 15
"""

import numpy as np

CHROMA, LUMA_DC, CHROMA_DC, BLOCKS = 16, 24, 25, 27
PCM_SAMPLES = 384
LEAST_PCM_SAMPLE = 1  # the first edition of H.264 forbids 0 (7.4.5)

# The block at each place in the bitstream (6.4.3). The table is its own inverse.
CODING_ORDER = np.array([0, 1, 4, 5, 2, 3, 6, 7, 8, 9, 12, 13, 10, 11, 14, 15], np.int8)
