"""Arrays for each time step. They stay in memory within a budget, and go to a temporary file past it."""

import tempfile
import weakref
from collections.abc import Hashable
from contextlib import ExitStack
from typing import IO

import numpy as np

from fdrom.arrays import Array
from fdrom.base.errors import StorageError

MEGABYTE = 2**20


class Store:
    """One rank's budget. `held` are the bytes now in memory, and `written` all that have gone to disk."""

    def __init__(self, megabytes: float) -> None:
        self.budget = megabytes * MEGABYTE
        self.held = 0
        self.written = 0

    def release(self, arrays: dict[Hashable, Array]) -> None:
        self.held -= sum(array.nbytes for array in arrays.values())


class Track:
    """Each key is set once, and its array is not to be changed. Dropping a track frees its share and its file."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._held: dict[Hashable, Array] = {}
        self._places: dict[Hashable, tuple[int, tuple[int, ...]]] = {}
        self._file: IO[bytes] | None = None
        self._ending = ExitStack()
        self._ending.callback(store.release, self._held)
        weakref.finalize(self, self._ending.close)

    def __setitem__(self, key: Hashable, array: Array) -> None:
        assert key not in self._held and key not in self._places
        store = self._store
        array = np.array(array, dtype=float, order="C")  # a view would keep more than it counts
        if store.held + array.nbytes <= store.budget or not array.size:
            self._held[key] = array
            store.held += array.nbytes
            return
        try:
            self._file = self._file or self._ending.enter_context(tempfile.TemporaryFile(prefix="fdrom-"))  # noqa: SIM115
            self._places[key] = (self._file.seek(0, 2), array.shape)
            self._file.write(array.data)
            self._file.flush()
        except OSError as error:
            raise StorageError(
                f"a trajectory cannot be written to {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a folder"
                " with room, or raise memory_budget"
            ) from error
        store.written += array.nbytes

    def __getitem__(self, key: Hashable) -> Array:
        if key in self._held:
            return self._held[key]
        place, shape = self._places[key]
        assert self._file is not None
        array = np.empty(shape)
        self._file.seek(place)
        self._file.readinto(array.data)  # type: ignore[attr-defined]
        return array
