"""Benchmarks. Each runs the product and its peer in turn, and gives their ratio."""
