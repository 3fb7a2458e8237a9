"""Spreading sessions over processes, which share one media port."""
