"""The problem as its user states it, and its validation."""
