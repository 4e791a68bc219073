"""The base of the Jacobian's inverses, and the helpers with which they drive PETSc."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fdrom.base import Array, Counters, FdromError, InputError, destroy
from fdrom.pde.matrix import Matrix

_prefixes = itertools.count()


@dataclass(frozen=True)
class KrylovRules:
    loosest: float = 0.5  # a relative residual that still takes one iteration
    typical_digits: int = 7  # of a full solve, whose cost is estimated from any solve
    informative: float = 1e-3  # with a tolerance below this; looser ones take too few iterations to tell
    slower: float = 1.5  # a preconditioner is rebuilt once the iterations for each digit have grown by this factor
    hopeless: float = 3.0  # and a solve with an old one is given up at this factor,
    grace: int = 10  # and so many iterations more, for a slow start
    outer_iterations: int = 300  # around Firedrake's solver, of which one is often enough
    restart: int = 100  # long, as a stand-in for the Jacobian may be poor
    stand_in_tolerance: float = (
        1e-3  # with a user's J, the inner solve is of another matrix, and more digits are wasted
    )
    inner_margin: float = 0.1  # later inner solves aim this far below what is still missing
    inner_failures: int = 3  # their last iterates may still precondition, but not for long
    preconditioner_iterations: int = 1000  # around a user's `preonly`, which may be as weak as Jacobi's
    weighted_iterations: int = 200  # on the weighted residual, without a restart, as it is the last resort
    weighted_round_off: float = 1e-12  # the relative residual at which that has nothing more to gain


KRYLOV = KrylovRules()


@contextmanager
def blaming_the_parameters() -> Iterator[None]:
    """PETSc's errors, and those of a preconditioner in Python, become one that names the cause."""
    try:
        yield
    except PETSc.Error as error:
        cause = error.__cause__
        if cause is not None and (isinstance(cause, FdromError) or not isinstance(cause, Exception)):
            raise cause from None
        lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
        said = [line for line in lines[1:] if "() at " not in line] or lines[-1:]
        reason = " ".join(said) if cause is None else f"{type(cause).__name__}: {cause}"
        raise InputError(f"the solver that solver_parameters describes cannot be set up or run: {reason}") from error


class Shell:
    """Runs Python inside a PETSc solver. An exception must not cross PETSc, which would leave its vectors locked."""

    def __init__(self, inverse: Callable[[Array], Array]) -> None:
        self.inverse = inverse
        self._failure: BaseException | None = None
        self._preconditioner: Any = None

    def precondition(self, ksp: PETSc.KSP) -> None:
        self._preconditioner = ksp.getPC()
        self._preconditioner.setType("python")
        self._preconditioner.setPythonContext(self)

    def apply(self, _: object, right: PETSc.Vec, output: PETSc.Vec) -> None:
        output.array[:] = self.guarded(lambda: self.inverse(right.array_r.copy()))

    def guarded(self, action: Callable[[], Any]) -> Any:
        """After a failure this gives NaN, which ends the solver."""
        if self._failure is None:
            try:
                return action()
            except BaseException as failure:
                self._failure = failure
        return np.nan

    @contextmanager
    def raising(self) -> Iterator[None]:
        """Around a solve: raises what was held back in it."""
        self._preconditioner.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        yield
        failure = self._failure
        self._failure = None
        if failure is not None:
            raise failure


class OptionsScope:
    """PETSc options under a prefix of their own, so that two problems do not see each other's."""

    def __init__(self, parameters: dict[str, Any]) -> None:
        self.prefix = f"fdrom{next(_prefixes)}_"
        self._keys = list(parameters)
        for key, value in parameters.items():
            PETSc.Options(self.prefix)[key] = value
            PETSc.Options(self.prefix).getString(key)  # or PETSc may call it unused when the process ends

    def configure(self, solver: PETSc.KSP | PETSc.SNES) -> None:
        solver.setOptionsPrefix(self.prefix)
        with blaming_the_parameters():
            solver.setFromOptions()

    def destroy(self) -> None:
        for key in self._keys:
            del PETSc.Options(self.prefix)[key]


class Inverse:
    """`apply` may be approximate. `is_fresh` tells whether it was set up for the matrix as it is now."""

    is_direct = False

    def __init__(self, matrix: Matrix, counters: Counters) -> None:
        self.matrix = matrix
        self.layout = matrix.layout
        self.counters = counters
        self.is_fresh = self.is_ready = False
        self.equations = 1  # so many have this matrix
        self.has_converged = False  # by the Krylov method's own norm, at least once
        self.cost = 0.0  # of a solve with a new matrix, in applications of the preconditioner or of the factors
        self.passes = 0.0  # all such applications so far, and as many as the factorizations were worth

    @property
    def is_exact(self) -> bool:
        return self.is_direct and self.is_fresh

    def matrix_changed(self) -> None:
        self.is_fresh = False

    def refresh(self) -> None:
        self.counters.counts["factorizations"] += 1
        with self.counters.doing("factorization"), blaming_the_parameters():
            self._set_up()
        self.is_fresh = self.is_ready = True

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

    def _count(self, iterations: int, tolerance: float) -> None:
        if tolerance < KRYLOV.informative:
            self.cost = iterations * KRYLOV.typical_digits / -np.log10(tolerance)

    def destroy(self) -> None:
        raise NotImplementedError

    def _krylov(self, ksp: PETSc.KSP, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        solutions = np.zeros(columns.shape, order="F")
        for j, tolerance in enumerate(tolerances):
            ksp.setTolerances(rtol=min(tolerance, KRYLOV.loosest), atol=0.0)
            right = self.layout.vector(columns[:, j].copy())
            solution = self.layout.vector(solutions[:, j])
            with blaming_the_parameters():
                (ksp.solveTranspose if transpose else ksp.solve)(right, solution)
            destroy(right, solution)
            self.passes += ksp.getIterationNumber()
            self.has_converged |= ksp.getConvergedReason() > 0
            # With a new preconditioner there is nothing better to try, and the caller checks what was reached.
            if ksp.getConvergedReason() < 0 and not self.is_fresh:
                return None
        return solutions
