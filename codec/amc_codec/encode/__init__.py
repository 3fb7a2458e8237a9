"""Coding decisions: x264 for the default stream, search and quantisation for the rest."""
