"""What the ways of applying the Jacobian's inverse share. Each keeps its set-up for as long as that serves."""

import itertools
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fdrom.arrays import Array
from fdrom.errors import InputError
from fdrom.fem.matrix import Matrix
from fdrom.ledger import Ledger

_prefixes = itertools.count()


class OptionsScope:
    """PETSc options under a prefix of their own, so that two problems do not see each other's."""

    def __init__(self, parameters: dict[str, Any]) -> None:
        self.prefix, self._keys = f"fdrom{next(_prefixes)}_", list(parameters)
        for key, value in parameters.items():
            PETSc.Options(self.prefix)[key] = value
            PETSc.Options(self.prefix).getString(key)  # or PETSc may call it unused when the process ends

    def configure(self, solver: Any) -> None:
        solver.setOptionsPrefix(self.prefix)
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc refuses the solver_parameters: {str(error).splitlines()[-1]}") from error

    def close(self) -> None:
        for key in self._keys:
            del PETSc.Options(self.prefix)[key]


class Inverse:
    """`apply` may be approximate. `is_fresh` tells whether it was set up for the matrix as it is now."""

    is_direct = False

    def __init__(self, matrix: Matrix, ledger: Ledger) -> None:
        self.matrix, self.layout, self.ledger = matrix, matrix.layout, ledger
        self.is_fresh = self.is_ready = False

    @property
    def is_exact(self) -> bool:
        return self.is_direct and self.is_fresh

    def matrix_changed(self) -> None:
        self.is_fresh = False

    def refresh(self) -> None:
        self.ledger.counts["factorizations"] += 1
        with self.ledger.doing("factorization"):
            self._set_up()
        self.is_fresh = self.is_ready = True

    def _set_up(self) -> None:
        raise NotImplementedError

    def expect(self, digits: float) -> None:
        """The matrix will now change little, and solves for about this many digits in all will follow."""

    def apply(self, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        """Solutions to about these relative residuals, or None if that fails or a `refresh` would be cheaper."""
        raise NotImplementedError

    def destroy(self) -> None:
        raise NotImplementedError

    def _krylov(self, ksp: Any, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        solutions = np.zeros(columns.shape, order="F")
        for j, tolerance in enumerate(tolerances):
            ksp.setTolerances(rtol=min(tolerance, 0.5), atol=0.0)
            right, solution = self.layout.vector(columns[:, j].copy()), self.layout.vector(solutions[:, j])
            (ksp.solveTranspose if transpose else ksp.solve)(right, solution)
            right.destroy()
            solution.destroy()
            # With a new preconditioner there is nothing better to try, and the caller checks what was reached.
            if ksp.getConvergedReason() < 0 and not self.is_fresh:
                return None
        return solutions
