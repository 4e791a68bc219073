"""The Galerkin model of time steps, which solves a window of them at once."""
