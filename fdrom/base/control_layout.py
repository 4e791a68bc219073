"""How the ranks hold a vector of controls, and sums over its entries."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdrom.arrays import Array
from fdrom.base.stored_matrix import row_blocks


@dataclass(frozen=True)
class ControlLayout:
    """Without `comm`, every rank holds all entries. With it, each holds its own, and all must make each call.

    The entries run along the last axis. Those that belong to no node, such as a constant's, are on the first rank.
    """

    comm: Any = None  # MPI's, which the optimizers need not import

    def __bool__(self) -> bool:
        return self.comm is not None

    def _each(self, part: Any) -> list[Any]:
        return self.comm.allgather(part) if self else [part]

    def total(self, part: Any) -> Any:
        return self.comm.allreduce(part) if self else part

    def dot(self, left: Array, right: Array) -> Any:
        return self.total(left @ right)

    def norm(self, values: Array) -> Any:
        """Of a vector, or of each row."""
        if values.ndim == 1:
            return np.sqrt(self.dot(values, values))
        squares = np.zeros(len(values))
        for numbers, block in row_blocks(values):
            squares[numbers] = (block * block).sum(axis=1)
        return np.sqrt(self.total(squares))

    def count(self, chosen: Array) -> int:
        return int(self.total(np.count_nonzero(chosen)))

    def any(self, chosen: Array) -> bool:
        return self.count(chosen) > 0

    def mostly(self, chosen: Array) -> bool:
        return 2 * self.count(chosen) > self.total(len(chosen))

    def same(self, one: Array, other: Array) -> bool:
        return not self.any(one != other)

    def is_finite(self, values: Array) -> bool:
        return not self.any(np.array([not np.isfinite(block).all() for _, block in row_blocks(values)]))

    def largest(self, values: Array) -> float:
        """Or zero, if that is larger."""
        return float(np.max(self._each(values.max(initial=0.0))))

    def extremes(self, values: Array) -> tuple[float, float]:
        """The least and the largest."""
        least, most = zip(*self._each((values.min(initial=np.inf), values.max(initial=-np.inf))), strict=True)
        return float(min(least)), float(max(most))

    def median(self, values: Array) -> float:
        parts = self.comm.gather(values) if self else [values]
        return self.from_first(parts and float(np.median(np.concatenate(parts))))

    def place(self, size: int) -> slice:
        """Of this rank's `size` entries, if those of all ranks stand in a row."""
        first = sum(self._each(size)[: self.comm.rank]) if self else 0
        return slice(first, first + size)

    def on_first(self, values: Array) -> Array:
        """This rank's rows of an array that belongs to the first."""
        return values[:0] if self and self.comm.rank else values

    def from_first(self, values: Any) -> Any:
        return self.comm.bcast(values) if self else values

    def key(self, x: Array) -> bytes:
        """Stands for a vector, alike on all ranks."""
        return b"".join(self._each(hashlib.sha256(x.tobytes()).digest()))


WHOLE = ControlLayout()
