"""A block of the Jacobian below its diagonal: one equation's residual by an earlier equation's state."""

import numpy as np
from scipy import sparse

from fdrom.base import Array
from fdrom.elements.patch import Patch, Values
from fdrom.elements.terms import CompiledEquation


class Coupling:
    """It is only multiplied, so each rank keeps its own cells' share, between ghosted entries."""

    def __init__(self, patch: Patch, equation: CompiledEquation, earlier: CompiledEquation) -> None:
        self.rows, self.columns, self.ledger = equation.layout, earlier.layout, patch.forms.ledger
        self.blocks = [
            (patch.bind(term, kernel), patch.rows(term), patch.axis(term, earlier.state, kernel.fields[1]))
            for term in equation.residual
            for kernel in patch.forms.kernels(term, earlier.state)
        ]
        self.reads = {terminal for bound, _, _ in self.blocks for _, terminal in bound.slots}
        self._values: Values | None = None
        self._matrix = sparse.csr_array((self.rows.size, self.columns.size))

    def _update(self, values: Values) -> None:
        known, self._values = self._values, values
        if known is values or (known is not None and all(np.array_equal(values[t], known[t]) for t in self.reads)):
            return
        self._matrix = sparse.csr_array(self._matrix.shape)
        with self.ledger.doing("assembly"):
            for bound, rows, columns in self.blocks:
                places = np.repeat(rows, columns.shape[1], axis=1), np.tile(columns, rows.shape[1])
                entries = (bound.evaluate(values).ravel(), tuple(place.ravel() for place in places))
                self._matrix += sparse.csr_array(entries, self._matrix.shape)

    def apply(self, values: Values | None, columns: Array, transpose: bool) -> Array:
        """The product with an owned array. Without `values`, the block stays where it last was."""
        if values is not None:
            self._update(values)
        if transpose:
            return self.columns.collect(self._matrix.T @ self.rows.expand(columns))
        return self.rows.collect(self._matrix @ self.columns.expand(columns))
