"""The members of an ensemble, which share out the scenarios. Each has the whole mesh, on the same partition."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from fdrom.arrays import Array
from fdrom.base.parallel import Comm, sharing_failures, total

T = TypeVar("T")


@dataclass(frozen=True)
class Members:
    """`comm` joins the ranks that hold the same part of the mesh. Without one, there is a single member."""

    comm: "Comm | None" = None

    @property
    def size(self) -> int:
        return 1 if self.comm is None else self.comm.size

    @property
    def is_first(self) -> bool:
        return self.comm is None or self.comm.rank == 0

    def share_of(self, count: int) -> range:
        """This member's scenarios. The first has the last ones, as it writes the files."""
        place = 0 if self.comm is None else self.size - 1 - self.comm.rank
        return range(count * place // self.size, count * (place + 1) // self.size)

    def total(self, values: Any) -> Array:
        return np.asarray(values) if self.comm is None else total(self.comm, values)

    def merged(self, items: Iterable[T]) -> Iterable[T]:
        """Those of all members."""
        return items if self.comm is None else [item for own in self.comm.allgather(list(items)) for item in own]

    def from_first(self, value: T) -> T:
        return value if self.comm is None else self.comm.bcast(value)

    def agreeing(self) -> AbstractContextManager[None]:
        """A block in which each works alone. If it fails on one, it fails on all."""
        return nullcontext() if self.comm is None else sharing_failures(self.comm)


ALONE = Members()
