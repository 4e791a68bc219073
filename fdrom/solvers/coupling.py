"""An equation's residual by a variable that it reads: an earlier equation's state, a previous value, or a control."""

import numpy as np
from scipy import sparse

from fdrom.base import Array
from fdrom.elements.patch import Patch, Values
from fdrom.elements.terms import CompiledEquation
from fdrom.statement.spaces import Terminal


class Coupling:
    """It is only multiplied, so each rank keeps its own cells' share, between ghosted entries."""

    def __init__(self, patch: Patch, equation: CompiledEquation, variable: Terminal) -> None:
        self.forms, self.equation, self.variable = patch.forms, equation, variable
        self._blocks = [
            (patch.bind(term, kernel), patch.rows(term), patch.axis(term, variable, kernel.fields[1]))
            for term in equation.residual
            for kernel in patch.forms.kernels(term, variable)
        ]
        self.reads = {terminal for bound, _, _ in self._blocks for terminal in bound.reads}
        self._values: Values | None = None
        width = len(self.forms.read(variable))
        keys = [
            (rows[:, :, None].astype(np.int64) * width + columns[:, None]).ravel() for _, rows, columns in self._blocks
        ]
        # Where each entry of the local tensors stands among the matrix's entries.
        positions, self._places = np.unique(np.concatenate([np.zeros(0, int), *keys]), return_inverse=True)
        self._matrix = sparse.csr_array(
            (np.ones(len(positions)), np.divmod(positions, max(width, 1))), (equation.layout.size, width)
        )

    def matrix(self, values: Values | None) -> sparse.csr_array:
        """Without `values`, it stays where it last was."""
        known = self._values
        if values is None or values is known:
            return self._matrix
        self._values = values
        if known is None or not all(np.array_equal(values[t], known[t]) for t in self.reads):
            with self.forms.ledger.doing("assembly"):
                entries = np.concatenate([[], *(bound.evaluate(values).ravel() for bound, _, _ in self._blocks)])
                self._matrix.data[:] = np.bincount(self._places, entries, self._matrix.nnz)
        return self._matrix

    def apply(self, values: Values | None, columns: Array, transpose: bool) -> Array:
        """The product with an owned array, if the variable is a function."""
        rows, own, matrix = self.equation.layout, self.forms.layout_of(self.variable), self.matrix(values)
        return own.collect(matrix.T @ rows.expand(columns)) if transpose else rows.collect(matrix @ own.expand(columns))
