"""Titles: the file's format, reading and writing it, and making one from a video."""
