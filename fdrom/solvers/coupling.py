"""A block of the Jacobian below its diagonal: one equation's residual by an earlier equation's state."""

import numpy as np
from scipy import sparse

from fdrom.base import Array
from fdrom.elements.assembled import residual_by
from fdrom.elements.patch import Patch, Values
from fdrom.elements.terms import CompiledEquation


class Coupling:
    """It is only multiplied, so each rank keeps its own cells' share, between ghosted entries."""

    def __init__(self, patch: Patch, equation: CompiledEquation, earlier: CompiledEquation) -> None:
        self.patch, self.equation, self.earlier = patch, equation, earlier
        self.rows, self.columns = equation.layout, earlier.layout
        kernels = [(term, kernel) for term in equation.residual for kernel in patch.forms.kernels(term, earlier.state)]
        self.reads = {terminal for term, kernel in kernels for terminal in patch.bind(term, kernel).reads}
        self._values: Values | None = None
        self._matrix = sparse.csr_array((self.rows.size, self.columns.size))

    def _update(self, values: Values) -> None:
        known, self._values = self._values, values
        if known is values or (known is not None and all(np.array_equal(values[t], known[t]) for t in self.reads)):
            return
        with self.patch.forms.ledger.doing("assembly"):
            self._matrix = residual_by(self.patch, values, self.equation, self.earlier.state)

    def apply(self, values: Values | None, columns: Array, transpose: bool) -> Array:
        """The product with an owned array. Without `values`, the block stays where it last was."""
        if values is not None:
            self._update(values)
        if transpose:
            return self.columns.collect(self._matrix.T @ self.rows.expand(columns))
        return self.rows.collect(self._matrix @ self.columns.expand(columns))
