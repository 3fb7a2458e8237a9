"""Concealment in the bitstream: lost slices are replaced by filler slices."""
