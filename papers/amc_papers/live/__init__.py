"""An encoder for each viewer, steered by feedback (Stockhammer et al.)."""
