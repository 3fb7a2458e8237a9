"""Experiments: their declarations, running them in parallel, and their reports."""
