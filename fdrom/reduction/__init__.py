"""Reduced bases and empirical quadrature weights, on plain distributed arrays."""
