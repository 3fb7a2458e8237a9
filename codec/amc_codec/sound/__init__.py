"""Sound as Opus packets of 20 ms: making them from a file, and decoding them through loss."""
