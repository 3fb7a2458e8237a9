"""The viewer: receiving, feedback, playout and output."""
