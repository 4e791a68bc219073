"""Bases that are orthonormal in a mass matrix, by SLEPc. Vectors are the columns of arrays distributed by rows."""

import numpy as np
from petsc4py import PETSc

from fdrom.base import Array, destroy, optional, total

DEPENDENT = 1e-9  # a vector is dropped when no more than this share of it is new
NO_MODE = 1e-12  # of the largest singular value


def gram_schmidt(mass: PETSc.Mat, columns: Array, onto: Array | None = None) -> tuple[Array, Array]:
    """Extend the orthonormal basis `onto` by the columns. Returns it, and the columns' coordinates in it."""
    slepc = optional.slepc()
    onto = columns[:, :0] if onto is None else onto
    (vector, product), comm = mass.createVecs(), mass.comm.tompi4py()
    weighted = np.empty(columns.shape, order="F")
    for j, column in enumerate(columns.T):
        vector.array[:] = column
        mass.mult(vector, product)
        weighted[:, j] = product.array_r
    lengths = np.sqrt(total(comm, np.einsum("ij,ij->j", columns, weighted)))
    basis = slepc.BV().create(mass.comm)
    basis.setSizesFromVec(vector, onto.shape[1] + columns.shape[1] + 1)
    basis.setType(slepc.BV.Type.SVEC)
    basis.setMatrix(mass, False)
    for j, column in enumerate(onto.T):
        vector.array[:] = column
        basis.insertVec(j, vector)
    size = onto.shape[1]
    for j, column in enumerate(columns.T):
        vector.array[:] = column
        basis.insertVec(size, vector)
        new, dependent = basis.orthogonalizeColumn(size)
        if new > DEPENDENT * lengths[j] and not dependent:
            basis.scaleColumn(size, 1 / new)
            size += 1
    vectors = np.empty((len(columns), size), order="F")
    for j in range(size):
        basis.copyVec(j, vector)
        vectors[:, j] = vector.array_r
    destroy(basis, vector, product)
    return vectors, total(comm, vectors.T @ weighted)


class Pod:
    """Proper orthogonal decomposition, updated one snapshot at a time (Brand's method).

    It keeps an orthonormal frame of at most `rank` vectors, and each snapshot's coordinates in it.
    """

    def __init__(self, mass: PETSc.Mat, rank: int) -> None:
        self.mass, self.rank = mass, rank
        self.frame, self.coordinates = np.zeros((mass.getLocalSize()[0], 0)), np.zeros((0, 0))

    def add(self, snapshots: Array) -> None:
        self.frame, new = gram_schmidt(self.mass, snapshots, self.frame)
        self.coordinates = np.hstack([np.pad(self.coordinates, ((0, len(new) - len(self.coordinates)), (0, 0))), new])
        if self.frame.shape[1] > self.rank:
            self._compress()

    def keep_latest(self, count: int) -> None:
        self.coordinates = self.coordinates[:, max(0, self.coordinates.shape[1] - count) :]
        self._compress()

    def modes(self, count: int, about_latest: bool = False) -> Array:
        """The leading modes of the snapshots, or of their differences from the latest one."""
        coordinates = self.coordinates - self.coordinates[:, -1:] if about_latest else self.coordinates
        return self.frame @ _left_vectors(coordinates, count)

    def _compress(self) -> None:
        left = _left_vectors(self.coordinates, self.rank)
        self.frame, self.coordinates = self.frame @ left, left.T @ self.coordinates


def _left_vectors(matrix: Array, count: int) -> Array:
    if not (count and matrix.any()):
        return np.zeros((len(matrix), 0))
    slepc = optional.slepc()
    dense = PETSc.Mat().createDense(matrix.shape, array=matrix.flatten(order="F"), comm=PETSc.COMM_SELF)
    svd = slepc.SVD().create(PETSc.COMM_SELF)
    svd.setOperators(dense)
    svd.setType(slepc.SVD.Type.LAPACK)
    svd.solve()
    right, left = dense.createVecs()
    vectors = []
    for i in range(min(count, svd.getConverged())):
        if svd.getSingularTriplet(i, left, right) > NO_MODE * svd.getValue(0):
            vectors.append(left.array_r.copy())
    destroy(svd, dense, left, right)
    return np.column_stack(vectors)
