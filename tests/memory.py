"""What a call allocates."""

import tracemalloc


def peak_megabytes(action):
    """Of Python's objects and NumPy's arrays."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()
