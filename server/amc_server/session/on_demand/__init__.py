"""Serving a viewer that keeps groups. It says what it holds, and the server sends what it lacks.

    holdings ──▶ belief.py ──▶ planner.py ──▶ sender.py ──▶ the flow
                     ▲          budget.py          │        resends.py
                     └───── what is under way ─────┘

No picture has a deadline here, so none is left out or repaired: lost packets are sent again.
"""
