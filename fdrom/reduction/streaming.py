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
        self._lost = 0.0  # the energy of the modes that were not carried along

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
        self._lost += float(np.abs(np.delete(energies, kept)).sum())

    def modes(self, tolerance: float = 0.0) -> tuple[Array, float]:
        """Orthonormal modes, and the share of the energy that they leave. None is added to leave under `tolerance`."""
        self._compress()
        left = self._lost + np.r_[np.cumsum(self._energies[::-1])[::-1], 0.0]
        count = min(self.count, int(np.count_nonzero(left[:-1] > tolerance * left[0])))
        return self._columns[0][:, :count] / np.sqrt(self._energies[:count]), float(left[count] / (left[0] or 1.0))
