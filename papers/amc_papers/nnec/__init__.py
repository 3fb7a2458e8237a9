"""Nearest neighbour error concealment (Lee et al.), by codes hidden in the slices."""
