"""Rewrites the user's equations into the kind that is assembled, and keeps the map back. `equations.py` is the pass."""
