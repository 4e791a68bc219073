"""Shapes: how a mesh may move, and what keeps its cells sound."""
