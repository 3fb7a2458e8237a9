"""Bits to macroblock records and back (clauses 7 and 9). Nothing here touches a sample."""
