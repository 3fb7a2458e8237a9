"""Coding for a lossy link: the native encoder, and the methods that build on it."""
