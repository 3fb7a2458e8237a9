"""Streaming a title to viewers. Nothing here does I/O or reads a clock."""
