"""Preparing titles, the title file, sessions, repair policies and the HTTP API."""
