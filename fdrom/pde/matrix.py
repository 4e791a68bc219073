"""PETSc matrices filled from local tensors, always as one block matrix, `R` fields included."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from ufl import L2

from fdrom.assembly.dof_layout import Layout
from fdrom.assembly.patch import Patch, Values
from fdrom.assembly.terms import CompiledEquation, Term
from fdrom.base import Array, anywhere, destroy
from fdrom.statement.spaces import is_real

HAS_PARALLEL_PRODUCT = PETSc.Sys.getVersion() >= (3, 26)  # of a block matrix with a dense one


@dataclass(frozen=True)
class Presumming:
    """PETSc searches a row for each single entry. Adding them up first is faster, but needs a table."""

    largest_table: int = 4_000_000  # entries, which bounds its memory


PRESUMMING = Presumming()


class _Presummed:
    """Where each entry of some local tensors stands among their distinct global positions."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        keys = rows[:, :, None].astype(np.int64) * size + columns[:, None, :]
        positions, places = np.unique(keys, return_inverse=True)
        self.places = places.reshape(keys.shape)
        self.columns = (positions % size).astype(PETSc.IntType)
        distinct, starts = np.unique(positions // size, return_index=True)
        self.rows, self.starts = (part.astype(PETSc.IntType) for part in (distinct, np.r_[starts, len(positions)]))

    def insert(self, mat: PETSc.Mat, tensors: Array) -> None:
        sums = np.bincount(self.places.ravel(), tensors.ravel(), len(self.columns))
        mat.setValuesIJV(self.starts, self.columns, sums, PETSc.InsertMode.ADD_VALUES, self.rows)


class Matrix:
    """The derivative of residual terms by their equation's state.

    `kind` is "baij", "aij", or "thin" for a matrix that couples no two components, whose zeros are then not stored.
    """

    def __init__(self, patch: Patch, equation: CompiledEquation, terms: list[Term], kind: str) -> None:
        forms = patch.forms
        state = equation.state
        layout = equation.layout
        self.layout = layout
        node_size = layout.fields[0].block_size if len(layout.fields) == 1 and not is_real(layout.fields[0]) else 1
        self.blocks: list[tuple[Any, ...]] = [
            (patch.bind(term, kernel), patch.rows(term), patch.axis(term, state, kernel.fields[1]))
            for term in terms
            for kernel in forms.kernels(term, state)
        ]
        self.reads = {terminal for bound, _, _ in self.blocks for terminal in bound.reads}
        if kind == "baij" and _is_cellwise(patch, layout):
            node_size = forms.entities("cell").dofs(layout).shape[1]
        counts = self._count_nonzeros(node_size)
        size = ((layout.owned, layout.starts[-1]),) * 2
        self.block_size = 1 if kind == "thin" else node_size
        entries = sum(rows.size * columns.shape[1] for _, rows, columns in self.blocks)
        is_large = anywhere(layout.comm, entries > PRESUMMING.largest_table)
        # Without that table, it is twice as fast to fill a block matrix and to copy it.
        is_copied = kind == "aij" and node_size > 1 and is_large
        if is_copied or (kind == "baij" and node_size > 1):
            create = PETSc.Mat().createBAIJ
            block_size = node_size
            room = list(counts)
        else:
            create = PETSc.Mat().createAIJ
            block_size = self.block_size
            room = [np.repeat(count * block_size, node_size) for count in counts]
        # Given empty arrays, a rank without rows would assemble in another way than the rest, and all would hang.
        self.mat = create(size, block_size, nnz=tuple(room) if layout.owned else (0, 0), comm=layout.comm)
        self._filled = self.mat
        if kind == "thin":
            self.mat.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
            self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        # Boundary conditions and pseudo-time steps need the whole diagonal, even where the form has none.
        diagonal = self._numbers(np.arange(layout.owned).reshape(-1, self.block_size))
        self._insert(diagonal, diagonal, np.zeros((len(diagonal), self.block_size**2)))
        if is_copied:
            self.mat = self._with_the_same_pattern()
        self.mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        has_single_entries = kind == "aij" or (kind == "baij" and node_size == 1)
        self._may_presum = has_single_entries and not is_large
        self._is_assembled = False
        self._presummed: dict[tuple[int, int], _Presummed] = {}
        self._input = layout.vector()
        self._output = layout.vector()

    def _with_the_same_pattern(self) -> PETSc.Mat:
        for bound, rows, columns in self.blocks:
            for chunk in bound.chunks():
                zeros = np.zeros((len(rows[chunk]), *bound.kernel.shape))
                self._insert(self._numbers(rows[chunk]), self._numbers(columns[chunk]), zeros)
        self._filled.assemble()
        return self._filled.convert("aij", PETSc.Mat())

    def _numbers(self, table: Array) -> Array:
        return self.layout.numbers[table[:, :: self.block_size]] // self.block_size

    def _insert(self, rows: Array, columns: Array, tensors: Array) -> None:
        if len(rows):
            self._filled.setValuesBlockedRCV(rows, columns, tensors.reshape(len(rows), -1), PETSc.InsertMode.ADD_VALUES)

    def _add(self, batch: tuple[int, int], rows: Array, columns: Array, tensors: Array) -> None:
        if not (self._may_presum and self._is_assembled):  # the table needs a sort, which one assembly does not repay
            self._insert(self._numbers(rows), self._numbers(columns), tensors)
            return
        if batch not in self._presummed:
            numbers = self.layout.numbers
            self._presummed[batch] = _Presummed(numbers[rows], numbers[columns], self.layout.starts[-1])
        self._presummed[batch].insert(self.mat, tensors)

    def _count_nonzeros(self, node_size: int) -> tuple[Array, Array]:
        """For each owned node, bounds on how many owned and foreign nodes it couples to."""
        layout = self.layout
        nodes = layout.size // node_size
        owned = layout.owned // node_size

        def incidence(table: Array) -> sparse.csr_array:
            table = table[:, ::node_size] // node_size
            starts = np.arange(len(table) + 1) * table.shape[1]
            return sparse.csr_array((np.ones(table.size, bool), table.ravel(), starts), (len(table), nodes))

        pattern = sparse.eye_array(nodes, dtype=bool, format="csr")
        for _, rows, columns in self.blocks:
            pattern = pattern + incidence(rows).T.tocsr() @ incidence(columns)
        counts = np.repeat(np.diff(pattern.indptr)[:, None], 2, axis=1).astype(float)
        # Of a ghost row's entries, we cannot tell here which its owner will find local.
        counts[:owned, 1] = np.diff(pattern[:owned, owned:].indptr)
        counts[:owned, 0] -= counts[:owned, 1]
        counts = layout.collect(np.repeat(counts, node_size, axis=0))[::node_size]
        most = (owned, layout.starts[-1] // node_size - owned)
        local, foreign = np.minimum(counts, most).astype(PETSc.IntType).T
        return local.copy(), foreign.copy()

    def assemble(self, values: Values) -> Array:
        """Returns, for each owned row, the sum of the local tensors' magnitudes in the columns of each part."""
        if self._filled.assembled:
            self._filled.zeroEntries()
        layout = self.layout
        magnitudes = np.zeros((layout.part_count, layout.size))
        for number, (bound, rows, columns) in enumerate(self.blocks):
            field = bound.kernel.fields[1]
            components = layout.fields[field].block_size
            selector = np.eye(components)[np.arange(columns.shape[1]) % components]
            sums = np.empty((*rows.shape, components))
            for chunk, tensors in bound.tensors(values):
                self._add((number, chunk.start), rows[chunk], columns[chunk], tensors)
                sizes = np.abs(tensors, out=tensors).reshape(-1, len(selector))
                np.dot(sizes, selector, out=sums[chunk].reshape(-1, components))
            for part, column in enumerate(sums.reshape(-1, components).T, start=layout.first_parts[field]):
                magnitudes[part] += np.bincount(rows.ravel(), column, layout.size)
        self._filled.assemble()
        self._is_assembled = True
        if self._filled is not self.mat:
            self._filled.copy(self.mat, PETSc.Mat.Structure.SUBSET)
        return layout.collect(magnitudes.T)

    def apply(self, columns: Array, transpose: bool = False) -> Array:
        """The matrix times an owned array."""
        has_product = not transpose and (HAS_PARALLEL_PRODUCT or self.layout.comm.size == 1)
        if columns.ndim == 2 and columns.shape[1] > 2 and has_product:
            right = self.layout.block(np.asfortranarray(columns))
            product = self.mat.matMult(right)  # reads the matrix once
            products = product.getDenseArray().copy(order="F")
            destroy(right, product)
            return products
        if columns.ndim == 2:
            products = np.empty(columns.shape, order="F")
            for j in range(columns.shape[1]):
                products[:, j] = self.apply(columns[:, j], transpose)
            return products
        self._input.array[:] = columns
        (self.mat.multTranspose if transpose else self.mat.mult)(self._input, self._output)
        return self._output.array_r.copy()

    @property
    def entries(self) -> float:
        """Those stored, on all ranks."""
        return float(self.mat.getInfo()["nz_used"])

    def diagonal(self) -> Array:
        return self.mat.getDiagonal(self._output).array_r.copy()

    def add_to_diagonal(self, values: Array) -> None:
        self._input.array[:] = values
        self.mat.setDiagonal(self._input, PETSc.InsertMode.ADD_VALUES)

    def destroy(self) -> None:
        destroy(self.mat, self._filled, self._input, self._output)


def _is_cellwise(patch: Patch, layout: Layout) -> bool:
    """Whether each cell has its own run of entries, as in DG, so that a block can be a whole cell."""
    if len(layout.fields) > 1 or layout.space.ufl_element().sobolev_space != L2 or is_real(layout.space):
        return False
    table = patch.forms.entities("cell").dofs(layout)
    return not anywhere(layout.comm, (table % table.shape[1] != np.arange(table.shape[1])).any())
