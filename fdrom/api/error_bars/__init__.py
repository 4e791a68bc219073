"""Error bars: `laplace` and `sample`, and what they return."""
