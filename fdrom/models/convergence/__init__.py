"""The test of convergence, for every method and model."""
