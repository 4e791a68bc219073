"""Proper orthogonal decomposition, of more snapshots than memory holds. They are columns, distributed by rows."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fdrom.base import Array, Comm, destroy, on_root, optional, total
from fdrom.base.rounding import EPSILON, ROUND_OFF

Weighted = Callable[[Array], Array]  # the matrix of a norm, times columns


class Pod:
    """Brand's method, a batch at a time: an orthonormal frame of at most `rank` vectors, and coordinates in it.

    The norm may ignore some rows. Those then follow the others.
    """

    def __init__(self, comm: Comm, weighted: Weighted, length: int, rank: int) -> None:
        self.comm = comm
        self.weighted = weighted
        self.rank = rank
        self._frame = np.zeros((length, 0))
        self._coordinates = np.zeros((0, 0))
        self._waiting: list[Array] = []
        self._lost = 0.0  # the energy that the frame has left out

    @property
    def frame(self) -> Array:
        self._merge()
        return self._frame

    def add(self, snapshots: Array) -> None:
        self._waiting.append(snapshots)
        if sum(columns.shape[1] for columns in self._waiting) >= self.rank:
            self._merge()

    def keep_latest(self, count: int) -> None:
        self._merge()
        self._coordinates = self._coordinates[:, max(0, self._coordinates.shape[1] - count) :]
        self._compress()

    def modes(self, count: int, about_latest: bool = False) -> Array:
        """The leading modes of the snapshots, or of their differences from the latest one."""
        self._merge()
        coordinates = self._coordinates - self._coordinates[:, -1:] if about_latest else self._coordinates
        return self._frame @ self._singular(coordinates)[0][:, :count]

    def modes_within(self, tolerance: float, most: int) -> tuple[Array, float]:
        """The fewest modes that leave out no more than this share of the energy, and the share that they leave."""
        self._merge()
        vectors, values = self._singular(self._coordinates)
        left = self._lost + np.r_[np.cumsum(values[::-1] ** 2)[::-1], 0.0]
        count = min(most, int(np.count_nonzero(left[:-1] > tolerance * left[0])))
        return self._frame @ vectors[:, :count], float(left[count] / (left[0] or 1.0))

    def _merge(self) -> None:
        if not self._waiting:
            return
        frame = self._frame
        snapshots = np.hstack(self._waiting)
        self._waiting = []
        known = total(self.comm, frame.T @ self.weighted(snapshots))
        rest = snapshots - frame @ known
        weighted = self.weighted(rest)
        # A second pass removes the first one's round-off. It needs only small matrices.
        overlap = total(self.comm, frame.T @ weighted)
        gram = total(self.comm, rest.T @ weighted) - overlap.T @ overlap
        known += overlap
        is_new = np.diag(gram) > EPSILON * (known * known).sum(axis=0)
        mixture, own = on_root(self.comm, lambda: _orthonormalized(gram, is_new))
        self._lost += max(float(np.trace(gram) - (own * own).sum()), 0.0)
        # Inner products square the vectors' condition, so the weakest mixtures are made orthonormal once more.
        new = rest @ mixture
        overlap = overlap @ mixture
        again = total(self.comm, new.T @ (weighted @ mixture)) - overlap.T @ overlap
        polish, back = on_root(self.comm, lambda: _orthonormalized(again, np.diag(again) > 0))
        own = back @ own
        self._frame = np.hstack([frame, (new - frame @ overlap) @ polish])
        earlier = np.pad(self._coordinates, ((0, len(own)), (0, 0)))
        self._coordinates = np.hstack([earlier, np.vstack([known, own])])
        if self._frame.shape[1] > self.rank:
            self._compress()

    def _compress(self) -> None:
        vectors, values = self._singular(self._coordinates)
        self._lost += float(values[self.rank :] @ values[self.rank :])
        self._frame = self._frame @ vectors[:, : self.rank]
        self._coordinates = vectors[:, : self.rank].T @ self._coordinates

    def _singular(self, matrix: Array) -> tuple[Array, Array]:
        """On one rank, as unlike processors may disagree on a vector's sign."""
        return on_root(self.comm, lambda: _left_singular(matrix))


def _orthonormalized(gram: Array, is_used: Array) -> tuple[Array, Array]:
    """For vectors with these inner products: orthonormal mixtures of the used ones, and their coordinates in those."""
    lengths = np.sqrt(np.where(is_used, np.diag(gram), 0.0))
    inverses = np.divide(1, lengths, out=np.zeros_like(lengths), where=is_used)
    energies, vectors = np.linalg.eigh(gram * np.outer(inverses, inverses))
    kept = energies > ROUND_OFF * energies.max(initial=0.0)
    roots = np.sqrt(energies[kept])
    return inverses[:, None] * vectors[:, kept] / roots, (lengths[:, None] * vectors[:, kept] * roots).T


def _left_singular(matrix: Array) -> tuple[Array, Array]:
    """The vectors and the values, by SLEPc, the largest first."""
    if not matrix.any():
        return np.zeros((len(matrix), 0)), np.zeros(0)
    slepc = optional.slepc()
    square = np.asarray(np.linalg.qr(matrix.T, mode="r")).T  # which has the same, however many snapshots there are
    dense = PETSc.Mat().createDense(square.shape, array=square.flatten(order="F"), comm=PETSc.COMM_SELF)
    svd = slepc.SVD().create(PETSc.COMM_SELF)
    svd.setOperators(dense)
    svd.setType(slepc.SVD.Type.LAPACK)
    svd.solve()
    right, left = dense.createVecs()
    vectors = []
    values = []
    for i in range(svd.getConverged()):
        if (value := svd.getSingularTriplet(i, left, right)) > ROUND_OFF * svd.getValue(0):
            vectors.append(left.array_r.copy())
            values.append(value)
    destroy(svd, dense, left, right)
    return np.column_stack(vectors), np.array(values)
