"""The optimizers. They know only the model protocol, NumPy and SciPy."""
