"""Proper orthogonal decomposition of more snapshots than memory holds."""

from collections.abc import Callable

import numpy as np

from fdrom.base import Array, Comm, on_root, total

NO_MODE = 1e-10  # of the largest mode's energy. Inner products resolve no less
SPARE = 1.5  # so many times the wanted modes are carried along


class StreamingPod:
    """Keeps the leading modes, each times its singular value, and merges new snapshots with them a batch at a time.

    `weighted` multiplies by the matrix of the norm, which may ignore some rows. Those then follow the others.
    """

    def __init__(self, comm: Comm, weighted: Callable[[Array], Array], count: int) -> None:
        self.comm, self.weighted, self.count, self.rank = comm, weighted, count, int(SPARE * count)
        self._columns, self._energies = list[Array](), np.zeros(0)

    def add(self, snapshots: Array) -> None:
        self._columns.append(snapshots)
        if sum(columns.shape[1] for columns in self._columns) >= 2 * self.rank:
            self._compress()

    def _compress(self) -> None:
        columns = np.hstack(self._columns)
        gram = total(self.comm, columns.T @ self.weighted(columns))
        energies, vectors = on_root(self.comm, lambda: np.linalg.eigh(gram))
        kept = np.flatnonzero(energies > NO_MODE * energies.max(initial=0.0))[::-1][: self.rank]
        self._columns, self._energies = [columns @ vectors[:, kept]], energies[kept]

    def modes(self) -> Array:
        """Orthonormal."""
        self._compress()
        return (self._columns[0] / np.sqrt(self._energies))[:, : self.count]
