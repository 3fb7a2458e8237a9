"""Repair modes. Each pairs a way to choose pictures with a way to add packets."""
