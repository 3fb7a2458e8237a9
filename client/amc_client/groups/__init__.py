"""Watching on demand: the viewer keeps groups of pictures, and waits where it lacks one.

    receiver.py ──▶ store.py ──▶ playout.py ──▶ the screen
    one session     outlives sessions           `gate.py` says when it may start

Nothing here does I/O or reads a clock. The browser's player has twins of all but the playout.
"""
