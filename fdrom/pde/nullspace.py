"""Null vectors of the Jacobian: those that the user names, and constants that it turns out to annihilate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from fdrom.assembly.dof_layout import Layout
from fdrom.backend.solver_arguments import null_vectors
from fdrom.base import Array, InputError, anywhere, norm, total
from fdrom.base.rounding import HALF_PRECISION
from fdrom.pde.matrix import Matrix
from fdrom.statement.spaces import NullBasis, is_real


@dataclass(frozen=True)
class Detection:
    null_product: float = 2e-14  # of a product with random signs; tight, as a weak Robin term must not pass for none


DETECTION = Detection()


def basis_vectors(layout: Layout, basis: NullBasis | None) -> Array:
    """Orthonormal owned columns from a `VectorSpaceBasis` or a `MixedVectorSpaceBasis`."""
    if basis is None:
        return np.zeros((layout.owned, 0))
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        parts = [(at, part) for at, part in zip(layout.slices, basis, strict=True)]
    elif isinstance(basis, fd.VectorSpaceBasis):
        parts = [(slice(None), basis)]
    else:
        raise InputError(f"a null space must be a VectorSpaceBasis, or a mixed one, not {type(basis).__name__}")
    columns = []
    for at, part in parts:
        if isinstance(part, fd.VectorSpaceBasis):
            functions, has_constant = null_vectors(part)
            vectors: list[Any] = [Layout(f.function_space(), layout.comm).read(f) for f in functions]
            for entries in [*vectors, 1.0] if has_constant else vectors:
                columns.append(np.zeros(layout.owned))
                columns[-1][at] = entries
    matrix = np.column_stack(columns) if columns else np.zeros((layout.owned, 0))
    return matrix @ np.linalg.inv(np.linalg.cholesky(total(layout.comm, matrix.T @ matrix))).T


class NullSpace:
    """`vectors` are those of the Jacobian, and `left` those of its transpose, if they are known."""

    def __init__(
        self, layout: Layout, declared: NullBasis | None, declared_left: NullBasis | None, fixed: Array
    ) -> None:
        self.layout = layout
        self.comm = layout.comm
        self.vectors = basis_vectors(layout, declared)
        self._declared_left = basis_vectors(layout, declared_left)
        self.is_declared = declared is not None or declared_left is not None
        self._is_sought = declared is None
        self.left = self.vectors if declared_left is None else self._declared_left
        self.signs = np.random.default_rng(self.comm.rank).choice([-1.0, 1.0], layout.owned)
        fields = zip(layout.fields, layout.slices, strict=True)
        is_fixed = np.isin(np.arange(layout.owned), fixed)
        scalars = [at for space, at in fields if not (is_real(space) or space.value_shape)]
        self._candidates = [at for at in scalars if not anywhere(self.comm, is_fixed[at].any())]

    def __bool__(self) -> bool:
        return self.vectors.shape[1] > 0

    def detect(self, matrix: Matrix, row_weights: Callable[[], Array]) -> None:
        if self._is_sought and self._candidates:
            constants = np.zeros((self.layout.owned, len(self._candidates)))
            for column, at in enumerate(self._candidates):
                constants[at, column] = 1.0
            constants /= norm(self.comm, constants)
            is_null = self._annihilated(matrix, constants, False, DETECTION.null_product, row_weights()[:, None])
            self.vectors = constants[:, is_null]
        self.left = self.vectors[:, :0]
        for left in (self._declared_left, self.vectors):
            # This test is looser, as a user's vectors may themselves be computed.
            if left.shape[1] == self.vectors.shape[1] and self._annihilated(matrix, left, True, HALF_PRECISION).all():
                self.left = left
                break

    def _annihilated(
        self, matrix: Matrix, vectors: Array, transpose: bool, tolerance: float, weights: Array | float = 1.0
    ) -> Array:
        typical = norm(self.comm, weights * matrix.apply(vectors * self.signs[:, None], transpose))
        return norm(self.comm, weights * matrix.apply(vectors, transpose)) < tolerance * typical

    @property
    def has_unlike_sides(self) -> bool:
        return bool(norm(self.comm, self.remove(self.left)).max(initial=0.0) > HALF_PRECISION)

    def remove(self, values: Array, *, left: bool = False) -> Array:
        vectors = self.left if left else self.vectors
        return values - vectors @ total(self.comm, vectors.T @ values) if vectors.shape[1] else values

    def pins(self) -> Array:
        """Ones at entries that together fix every null vector, on both sides, chosen by Gaussian elimination."""
        sides = [side for side in (self.vectors, self.left) if side.shape[1]]
        pinned = np.zeros(self.layout.owned)
        for _ in range(self.vectors.shape[1]):
            sizes = np.prod([np.abs(side).max(axis=1) for side in sides], axis=0)
            rank = int(np.argmax(self.comm.allgather(sizes.max(initial=0.0))))
            if rank == self.comm.rank:
                pinned[sizes.argmax()] = 1.0
            rows = self.comm.bcast([side[sizes.argmax()] for side in sides] if rank == self.comm.rank else None, rank)
            pivots = [(np.abs(row).argmax(), row) for row in rows]
            sides = [side - np.outer(side[:, j], row / row[j]) for side, (j, row) in zip(sides, pivots, strict=True)]
        return pinned
