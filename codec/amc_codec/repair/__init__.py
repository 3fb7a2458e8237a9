"""Alternative macroblocks: coding them, tracking damage, choosing and splicing them."""
