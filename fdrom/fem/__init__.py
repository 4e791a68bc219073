"""Whole-mesh solves and per-cell contributions: the only user of Firedrake's internals."""
