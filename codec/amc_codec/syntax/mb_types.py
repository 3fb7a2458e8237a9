"""The values of a macroblock's `kind`, `sp` and intra modes."""

# The first five are the values of mb_type in a P slice.
P_16X16, P_16X8, P_8X16, P_8X8, P_8X8_REF0, P_SKIP, I_4X4, I_16X16, I_PCM, ABSENT = range(10)

PRIMARY_SP, SWITCHING = 1, 2  # `sp`: the process of 8.6.1 or 8.6.2; 0 for neither
DC_4X4, DC_16X16, DC_CHROMA = 2, 2, 0  # the modes that need no neighbour
