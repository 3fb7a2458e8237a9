"""Uncompressed pictures: reading any video file, writing one, and measuring quality."""
