"""Arrays whose rows come in blocks, one for each equation."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from fdrom.arrays import Array


def stacked(blocks: Sequence[Array]) -> Array:
    """One below the other. A single block is not copied."""
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def side_by_side(blocks: Sequence[Array]) -> Array:
    """Of vectors or of columns. A single block is not copied."""
    return blocks[0] if len(blocks) == 1 else np.column_stack(blocks)


def split(array: Array, lengths: Sequence[int]) -> list[Array]:
    """Views of blocks with so many rows."""
    return [array[end - length : end] for length, end in zip(lengths, accumulate(lengths), strict=True)]
