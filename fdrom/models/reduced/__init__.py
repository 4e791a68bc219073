"""The reduced models, which propose steps between two full solves."""
