"""Gram-Schmidt in a mass matrix, by SLEPc. Vectors are the columns of arrays distributed by rows."""

import numpy as np
from petsc4py import PETSc

from fdrom.base import Array, destroy, optional, total
from fdrom.base.rounding import HALF_PRECISION


def gram_schmidt(mass: PETSc.Mat, columns: Array, onto: Array | None = None) -> tuple[Array, Array]:
    """Extend the orthonormal basis `onto` by the columns. Returns it, and the columns' coordinates in it."""
    slepc = optional.slepc()
    onto = columns[:, :0] if onto is None else onto
    (vector, product) = mass.createVecs()
    comm = mass.comm.tompi4py()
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
    size = onto.shape[1]
    stored = basis.getMat()
    stored.getDenseArray()[:, :size] = onto
    basis.restoreMat(stored)
    for j, column in enumerate(columns.T):
        vector.array[:] = column
        basis.insertVec(size, vector)
        new, dependent = basis.orthogonalizeColumn(size)
        if new > HALF_PRECISION * lengths[j] and not dependent:
            basis.scaleColumn(size, 1 / new)
            size += 1
    stored = basis.getMat()
    vectors = stored.getDenseArray(readonly=True)[:, :size].copy(order="F")
    basis.restoreMat(stored)
    destroy(basis, vector, product)
    return vectors, total(comm, vectors.T @ weighted)
