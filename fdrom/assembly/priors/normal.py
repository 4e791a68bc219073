"""A Gaussian over all unknowns of one control, of which each rank holds the whole."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import firedrake as fd
import ufl
from scipy import sparse

from fdrom.base import Array, Comm, InputError
from fdrom.base.sparse_cholesky import Cholesky, Dissection
from fdrom.statement.assignment import OWN_ASSEMBLY

MOST_FACTOR_ENTRIES = 500_000_000  # 4 GB


class Covariance(Protocol):
    """R Rᵀ, where the `root` R turns white noise into a draw. Its inverse is the precision. All take columns.

    The noise is for the unknowns in this `order`, which is the same on any partition.
    """

    @property
    def order(self) -> Array: ...

    @property
    def variances(self) -> Array: ...

    @property
    def precision(self) -> sparse.csr_array: ...

    def precision_times(self, columns: Array) -> Array: ...

    def squared_length(self, change: Array) -> float:
        """In the precision's norm."""

    def root(self, noise: Array) -> Array: ...

    def root_transposed(self, gradients: Array) -> Array: ...


@dataclass(frozen=True)
class Normal:
    """Minus its logarithm is `least` at the mean."""

    mean: Array
    covariance: Covariance
    least: float = 0.0


class InverseOfMatrix:
    """The `Covariance` with this precision. Raises `LinAlgError` unless that is positive definite."""

    def __init__(self, precision: sparse.csr_array, places: Array) -> None:
        self.precision = precision
        self._factors = Cholesky(precision, dissected(precision, places))
        self.order = self._factors.order
        self.root = self._factors.root
        self.root_transposed = self._factors.root_transposed

    @cached_property
    def variances(self) -> Array:
        return self._factors.inverse_diagonal()

    def precision_times(self, columns: Array) -> Array:
        return self.precision @ columns

    def squared_length(self, change: Array) -> float:
        return float(change @ (self.precision @ change))


def dissected(matrix: sparse.csr_array, places: Array) -> Dissection:
    dissection = Dissection(matrix, places)
    if dissection.entries > MOST_FACTOR_ENTRIES:
        raise InputError(
            f"the factors of a prior with {len(places):,} unknowns would have {dissection.entries:,} entries, and at"
            f" most {MOST_FACTOR_ENTRIES:,} are allowed. Put the control on a coarser mesh than the state"
        )
    return dissection


def whole_matrix(form: ufl.Form, comm: Comm) -> sparse.csr_array:
    """On every rank, in Firedrake's global order."""
    mat = fd.assemble(form, mat_type="aij", form_compiler_parameters=OWN_ASSEMBLY).petscmat
    starts, columns, values = mat.getValuesCSR()
    own = sparse.csr_array((values, columns, starts), (len(starts) - 1, mat.getSize()[1]))
    return sparse.vstack(comm.allgather(own), format="csr")
