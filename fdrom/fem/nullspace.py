"""Null vectors of the Jacobian: those that the user names, and constants that it turns out to annihilate."""

from typing import Any

import firedrake as fd
import numpy as np

from fdrom.arrays import Array
from fdrom.errors import InputError
from fdrom.fem.layout import Layout, is_real
from fdrom.fem.matrix import Matrix
from fdrom.parallel import anywhere, norm, total

ROUND_OFF = 2e-14


def basis_vectors(layout: Layout, basis: Any) -> Array:
    """Orthonormal owned columns from a `VectorSpaceBasis` or a `MixedVectorSpaceBasis`."""
    if basis is None:
        return np.zeros((layout.owned, 0))
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        parts = [(at, part) for at, part in zip(layout.slices, basis, strict=True)]
    elif isinstance(basis, fd.VectorSpaceBasis):
        parts = [(slice(None), basis)]
    else:
        raise InputError(
            f"a null space must be a VectorSpaceBasis or a MixedVectorSpaceBasis, not {type(basis).__name__}"
        )
    columns = []
    for at, part in parts:
        if isinstance(part, fd.VectorSpaceBasis):
            vectors: list[Any] = [Layout(f.function_space(), layout.comm).read(f) for f in part._vecs]
            for entries in [*vectors, *[1.0] * bool(part._constant)]:
                columns.append(np.zeros(layout.owned))
                columns[-1][at] = entries
    matrix = np.column_stack(columns) if columns else np.zeros((layout.owned, 0))
    return matrix @ np.linalg.inv(np.linalg.cholesky(total(layout.comm, matrix.T @ matrix))).T


class NullSpace:
    def __init__(self, layout: Layout, declared: Any, fixed_dofs: Array) -> None:
        self.layout, self.comm = layout, layout.comm
        self.vectors = basis_vectors(layout, declared)
        self.is_declared = self.is_two_sided = declared is not None
        self.signs = np.random.default_rng(self.comm.rank).choice([-1.0, 1.0], layout.owned)
        self._candidates = [
            at
            for space, at in zip(layout.fields, layout.slices, strict=True)
            if not (is_real(space) or space.value_shape)
            and not anywhere(self.comm, ((fixed_dofs >= at.start) & (fixed_dofs < at.stop)).any())
        ]

    def __bool__(self) -> bool:
        return self.vectors.shape[1] > 0

    def detect(self, matrix: Matrix) -> None:
        if not self.is_declared:
            constants = np.zeros((self.layout.owned, len(self._candidates)))
            for column, at in enumerate(self._candidates):
                constants[at, column] = 1.0
            constants /= norm(self.comm, constants)
            self.vectors = constants[:, self._annihilated(matrix, constants, False, ROUND_OFF)]
        self.is_two_sided = bool(self._annihilated(matrix, self.vectors, True, 1e-10).all())

    def _annihilated(self, matrix: Matrix, vectors: Array, transpose: bool, tolerance: float) -> Array:
        typical = norm(self.comm, matrix.apply(vectors * self.signs[:, None], transpose))
        return norm(self.comm, matrix.apply(vectors, transpose)) < tolerance * typical

    def remove(self, values: Array) -> Array:
        return values - self.vectors @ total(self.comm, self.vectors.T @ values) if self else values

    def pins(self) -> Array:
        """Ones at entries that together fix every null vector, chosen by Gaussian elimination."""
        rest, pinned = self.vectors.copy(), np.zeros(self.layout.owned)
        for column in range(rest.shape[1]):
            sizes = np.abs(rest[:, column])
            rank = int(np.argmax(self.comm.allgather(sizes.max(initial=0.0))))
            if rank == self.comm.rank:
                pinned[sizes.argmax()] = 1.0
            row = self.comm.bcast(rest[sizes.argmax()] if rank == self.comm.rank else None, root=rank)
            rest = rest - np.outer(rest[:, column], row / row[column])
        return pinned
