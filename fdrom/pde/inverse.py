"""The base class of the Jacobian's inverses, and the rules that all linear solves share."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from fdrom.base import Array, Counters, destroy
from fdrom.pde.matrix import Matrix
from fdrom.pde.petsc_glue import blaming_the_parameters


@dataclass(frozen=True)
class LinearSolves:
    """Residuals are relative."""

    contraction: float = 0.5  # an iteration that leaves more than this share of the residual has stalled
    rough: float = 1e-2  # enough for a step with a matrix that is itself only near the right one
    worst_residual: float = 1e-6  # accepted where round-off keeps a solve from its tolerance
    margin: float = 0.1  # an inner solve aims this far below what is missing, so that no further one is needed
    own_norm: float = 0.9  # on a solver's tolerance, as it judges by another norm; saves a fifth of the calls
    reweighings: int = 2  # so many iterates set the scales of the norm; later ones would move the target
    set_up_price: float = 10.0  # applications that a preconditioner's set-up costs, unless it reports its work
    slower: float = 1.5  # a preconditioner is rebuilt once the iterations for each digit have grown by this factor
    typical_digits: int = 7  # of a full solve, whose cost is estimated from any solve
    most_iterations: int = 1000  # of fdrom's own GMRES, whose preconditioner may be as weak as Jacobi's,
    restart: int = 200  # which also needs long runs
    inner_failures: int = 3  # of Firedrake's solver; its last iterates may still precondition, but not for long


LINEAR = LinearSolves()


class Inverse:
    """`apply` may be approximate. `is_fresh` tells whether it was set up for the matrix as it is now."""

    is_direct = False

    def __init__(self, matrix: Matrix, counters: Counters) -> None:
        self.matrix = matrix
        self.layout = matrix.layout
        self.counters = counters
        self.is_fresh = False
        self.is_ready = False
        self.equations = 1  # so many have this matrix
        self.has_converged = False  # by the Krylov method's own norm, at least once
        self.cost = 0.0  # of a solve with a new matrix, in applications of the preconditioner or of the factors
        self.passes = 0.0  # all such applications so far, and as many as the factorizations were worth

    @property
    def is_exact(self) -> bool:
        return self.is_direct and self.is_fresh

    @property
    def entries(self) -> float:
        """About those that it stores, on all ranks."""
        return self.matrix.entries

    def matrix_changed(self) -> None:
        self.is_fresh = False

    def refresh(self) -> None:
        self.counters.counts["factorizations"] += 1
        with self.counters.doing("factorization"), blaming_the_parameters():
            self._set_up()
        self.is_fresh = True
        self.is_ready = True

    def _set_up(self) -> None:
        raise NotImplementedError

    def harden(self) -> bool:
        """After a failure: turns to a more robust method, which needs a `refresh`, and says whether there was one."""
        return False

    def expect(self, digits: float) -> None:
        """The matrix will now change little, and solves for about this many digits in all will follow."""

    def apply(self, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        """Solutions to about these relative residuals, or None if that fails or a `refresh` would be cheaper."""
        raise NotImplementedError

    def precondition(self, right: Array, transpose: bool) -> Array:
        raise NotImplementedError

    def _count_iterations(self, iterations: int, tolerance: float) -> None:
        self.passes += iterations
        if tolerance < LINEAR.rough:  # a rough solve takes too few iterations to tell
            self.cost = iterations * LINEAR.typical_digits / -np.log10(tolerance)

    def destroy(self) -> None:
        raise NotImplementedError

    def _krylov(self, ksp: PETSc.KSP, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        solutions = np.zeros(columns.shape, order="F")
        for j, tolerance in enumerate(tolerances):
            ksp.setTolerances(rtol=min(tolerance, LINEAR.contraction), atol=0.0)
            right = self.layout.vector(columns[:, j].copy())
            solution = self.layout.vector(solutions[:, j])
            with blaming_the_parameters():
                (ksp.solveTranspose if transpose else ksp.solve)(right, solution)
            destroy(right, solution)
            self._count_iterations(ksp.getIterationNumber(), tolerance)
            self.has_converged |= ksp.getConvergedReason() > 0
            # With a new preconditioner there is nothing better to try, and the caller checks what was reached.
            if ksp.getConvergedReason() < 0 and not self.is_fresh:
                return None
        return solutions
