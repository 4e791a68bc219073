"""Newton's method and linear solves on the whole mesh."""
