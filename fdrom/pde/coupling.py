"""An equation's residual by a variable that it reads: an earlier equation's state, a previous value, or a control."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fdrom.assembly.assemble import gradients
from fdrom.assembly.patch import Patch, Values, differ
from fdrom.assembly.terms import CompiledEquation
from fdrom.base import Array, anywhere, norm
from fdrom.statement.spaces import Terminal


class Coupling:
    """It is only multiplied, so each rank keeps its own cells' share, between ghosted entries."""

    def __init__(self, patch: Patch, equation: CompiledEquation, variable: Terminal) -> None:
        self.patch = patch
        self.forms = patch.forms
        self.equation = equation
        self.variable = variable
        self._blocks = [
            (patch.bind(term, kernel), patch.rows(term), patch.axis(term, variable, kernel.fields[1]))
            for term in equation.residual
            for kernel in patch.forms.kernels(term, variable)
        ]
        self.reads = {terminal for bound, _, _ in self._blocks for terminal in bound.reads}
        # The matrix costs about a sweep for each column of a local tensor.
        self._sweeps = max((columns.shape[1] for _, _, columns in self._blocks), default=0)
        self._values: Values | None = None
        self._swept: Values | None = None
        width = len(self.forms.read(variable))
        keys = [
            (rows[:, :, None].astype(np.int64) * width + columns[:, None]).ravel() for _, rows, columns in self._blocks
        ]
        # Where each entry of the local tensors stands among the matrix's entries.
        positions, self._places = np.unique(np.concatenate([np.zeros(0, int), *keys]), return_inverse=True)
        self._matrix = sparse.csr_array(
            (np.ones(len(positions)), np.divmod(positions, max(width, 1))), (equation.layout.size, width)
        )

    @cached_property
    def _transpose(self) -> sparse.csc_array:
        """A view, which SciPy takes longer to make than to multiply by."""
        return self._matrix.T

    def matrix(self, values: Values | None) -> sparse.csr_array:
        """Without `values`, it stays where it last was."""
        values = values or self._swept
        self._swept = None
        if values is None or values is self._values:
            return self._matrix
        is_outdated = self._is_outdated(values)
        self._values = values
        if is_outdated:
            with self.forms.counters.doing("assembly"):
                entries = np.concatenate([[], *(bound.evaluate(values).ravel() for bound, _, _ in self._blocks)])
                self._matrix.data[:] = np.bincount(self._places, entries, self._matrix.nnz)
        return self._matrix

    def transpose(self, values: Values | None) -> sparse.csc_array:
        self.matrix(values)
        return self._transpose

    def _is_outdated(self, values: Values) -> bool:
        return self._values is None or differ(values, self._values, self.reads)

    def _by_a_sweep(self, values: Values, adjoints: Array) -> Array:
        """The transposed product. A gradient needs only one, so the matrix waits for a second."""
        self._swept = values
        none = np.zeros(self.forms.integral_count)
        products = np.zeros((len(values[self.variable]), adjoints.shape[1]))
        with self.forms.counters.doing("assembly"):
            for j in np.flatnonzero(norm(self.forms.comm, adjoints)):
                inputs = values | {self.equation.adjoint: adjoints[:, j].copy()}
                products[:, j] = -gradients(self.patch, inputs, none, [self.variable])[self.variable]
        return products

    def apply(self, values: Values | None, columns: Array, transpose: bool) -> Array:
        """The product with an owned array, if the variable is a function."""
        rows = self.equation.layout
        own = self.forms.layout_of(self.variable)
        is_first = transpose and columns.ndim == 2 and columns.shape[1] <= self._sweeps and values is not self._swept
        if is_first and values and anywhere(self.forms.comm, self._is_outdated(values)):
            return own.collect(self._by_a_sweep(values, rows.expand(columns)))
        if transpose:
            return own.collect(self.transpose(values) @ rows.expand(columns))
        return rows.collect(self.matrix(values) @ own.expand(columns))
