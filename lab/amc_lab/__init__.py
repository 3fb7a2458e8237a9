"""Whole systems in one place: the simulation on a virtual clock, and the demo."""
