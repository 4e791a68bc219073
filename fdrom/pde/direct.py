"""The Jacobian's inverse by LU."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fdrom.assembly.layout import Layout
from fdrom.base import Array, Counters, destroy, norm
from fdrom.pde.inverse import Inverse, OptionsScope, blaming_the_parameters
from fdrom.pde.matrix import Matrix
from fdrom.statement.spaces import is_real

MUMPS_MINIMUM_FILL = 2  # the number of that ordering
MUMPS_ENTRIES = 29  # places in its reports. A negative count is in millions
MUMPS_OPERATIONS = 3
# PETSc's own LU does not pivot, but on a small plane mesh it substitutes several times as fast as MUMPS.
UNPIVOTED = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}


@dataclass(frozen=True)
class FactorCosts:
    """In back-substitutions, and the same on any number of ranks, as they decide which steps a run takes."""

    first_price: float = 10.0  # of a factorization, until one has reported its work
    overhead: float = 4.0  # of any factorization, beyond its operations
    operations_per_entry: float = 20.0  # its operations run ten times as fast as a substitution's two for each entry
    unpivoted_price: float = 0.35  # of PETSc's own factorization, for each entry in a row of its factors
    columns_for_one: int = 8  # MUMPS substitutes so many further columns in the time of the first
    least_budget: float = 3.0  # a solve with old factors may take this,
    above_mean: float = 1.5  # and so many times the mean cost of the solves since they were made
    small: int = 20_000  # below so many unknowns, a better ordering than minimum fill takes longer than it saves
    unpivoted_scalars: int = 200_000  # PETSc's LU factors slowly: it serves up to this over the components squared
    quick: int = 10_000  # with fewer unknowns, its solves take less time than Python does
    extra_memory: int = 200  # per cent over MUMPS's estimate, which pivoting in a saddle point problem exceeds


LU = FactorCosts()


class DirectInverse(Inverse):
    """LU. An outdated factorization preconditions GMRES, or refines many columns at once.

    With `may_skip_pivoting`, a small one is first tried without.
    """

    is_direct = True

    def __init__(self, matrix: Matrix, counters: Counters, parameters: dict[str, Any], may_skip_pivoting: bool) -> None:
        super().__init__(matrix, counters)
        mumps = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": LU.extra_memory}
        if self.layout.starts[-1] < LU.small and not any(map(is_real, self.layout.fields)):
            mumps["mat_mumps_icntl_7"] = MUMPS_MINIMUM_FILL
        defaults = {"pc_type": "lu"} | (mumps if PETSc.Sys.hasExternalPackage("mumps") else {})
        # Around an exact factorization the user's Krylov method has nothing to do, but a misspelt one is an error.
        with blaming_the_parameters():
            trial = PETSc.KSP().create(PETSc.COMM_SELF)
            trial.setType(str(parameters.get("ksp_type", "preonly")))
            trial.destroy()
        factorization = {key: value for key, value in parameters.items() if not key.startswith("ksp_") or "view" in key}
        self._pivoted = defaults | factorization | {"ksp_type": "preonly"}
        is_free = all(key == "pc_type" and value == "lu" for key, value in factorization.items())
        self._is_unpivoted = may_skip_pivoting and is_free and _is_small_and_plane(self.layout)
        self.options = OptionsScope(
            {"pc_type": "lu", "ksp_type": "preonly"} | UNPIVOTED if self._is_unpivoted else self._pivoted
        )
        self._create()
        self.price = LU.first_price  # of a factorization
        self._spent = 0.0
        self._calls = 0
        self._per_digit = 0.0
        self._first_norm = 1.0
        self._wasted = 0.0  # what a new factorization would have saved on the matrix as it is now

    def matrix_changed(self) -> None:
        super().matrix_changed()
        self._wasted = 0.0

    def harden(self) -> bool:
        if not self._is_unpivoted:
            return False
        self.destroy()
        self.options = OptionsScope(self._pivoted)
        self._is_unpivoted = False
        self._create()
        return True

    def _create(self) -> None:
        self.ksp = PETSc.KSP().create(self.layout.comm)
        self.ksp.setOperators(self.matrix.mat)
        self.options.configure(self.ksp)
        self.gmres = PETSc.KSP().create(self.layout.comm)
        self.gmres.setPC(self.ksp.getPC())
        self.gmres.setType("fgmres")  # which needs no back-substitution after its last iteration
        self.gmres.setConvergenceTest(self._judge)

    def _set_up(self) -> None:
        if self.ksp.getPC().getFailedReason():  # MUMPS does not recover from an analysis that failed
            destroy(self.gmres, self.ksp)
            self._create()
        pc = self.ksp.getPC()
        pc.setReusePreconditioner(False)
        self.ksp.setUp()
        pc.setReusePreconditioner(True)
        self._spent = 0.0
        self._calls = 0
        self._per_digit = 0.0
        if pc.getFactorSolverType() == "mumps" and not pc.getFailedReason():
            factor = pc.getFactorMatrix()
            entries = factor.getMumpsInfog(MUMPS_ENTRIES)
            operations = factor.getMumpsRinfog(MUMPS_OPERATIONS)
            self.price = LU.overhead + operations / (LU.operations_per_entry * max(entries, -1e6 * entries))
        elif self._is_unpivoted:
            self.price = (
                LU.overhead + LU.unpivoted_price * pc.getFactorMatrix().getInfo()["nz_used"] / self.layout.owned
            )
        self.passes += self.price
        self.cost = 0.0 if self._is_unpivoted and self.layout.owned < LU.quick else self.price

    def expect(self, digits: float) -> None:
        if self.is_ready and not self.is_fresh and self._per_digit * digits > self.price:
            self.refresh()

    @property
    def _budget(self) -> float:
        """Back-substitutions that a solve may take. Well above their mean since the factorization, a new one pays."""
        return min(self.price, LU.least_budget + LU.above_mean * (self.price + self._spent) / (1 + self._calls))

    def _judge(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        reasons = PETSc.KSP.ConvergedReason
        tolerance = ksp.getTolerances()[0]
        if iteration == 0:
            self._first_norm = residual
        if residual <= tolerance * self._first_norm:
            return reasons.CONVERGED_RTOL
        if not np.isfinite(residual):
            return reasons.DIVERGED_DTOL
        # Give up as soon as the rate so far shows that a new factorization is the cheaper way.
        budget = min(self._budget, self.price / self.equations)
        hopeless = iteration >= 2 and (residual / self._first_norm) ** (budget / iteration) > tolerance
        return reasons.DIVERGED_MAX_IT if hopeless or iteration > budget else reasons.CONVERGED_ITERATING

    def apply(self, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        if self.ksp.getPC().getFailedReason():
            return None
        if self.is_fresh:
            return self._substitute(columns, transpose)
        if self._wasted > self.price:
            return None
        if columns.shape[1] == 1:
            solutions = self._krylov(self.gmres, columns, transpose, tolerances)
            count = self.gmres.getIterationNumber()
            self._spent += count
            self._wasted += count - 1
            self._per_digit = (count - 1) / max(1.0, -np.log10(tolerances[0]))
        else:
            solutions = self._refine(columns, transpose, tolerances)
        self._calls += 1
        return solutions

    def _refine(self, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        comm = self.layout.comm
        width = columns.shape[1]
        cost = width if self._is_unpivoted else 1 + width / LU.columns_for_one
        sweeps = 1 + int(self._budget / cost)
        solutions = np.zeros_like(columns)
        rest = columns
        sizes = norm(comm, columns)
        for sweep in range(1, sweeps + 1):
            solutions += self._substitute(rest, transpose)
            self._spent += cost * (sweep > 1)
            self._wasted += cost * (sweep > 1)
            rest = columns - self.matrix.apply(solutions, transpose)
            reached = norm(comm, rest) / sizes
            if (reached <= tolerances).all():
                return solutions
            if not (np.minimum(reached, 1) ** (sweeps / sweep) <= tolerances).all():
                break
        return None

    def precondition(self, right: Array, transpose: bool) -> Array:
        return self._substitute(right[:, None], transpose)[:, 0]

    def _substitute(self, columns: Array, transpose: bool) -> Array:
        solutions = np.zeros(columns.shape, order="F")
        if columns.shape[1] == 1:  # PETSc keeps its plan to send one vector home, but makes it anew for each block
            right = self.layout.vector(columns[:, 0].copy())
            solution = self.layout.vector(solutions[:, 0])
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(right, solution)
        else:
            right = self.layout.block(np.array(columns, order="F"))
            solution = self.layout.block(solutions)
            (self.ksp.matSolveTranspose if transpose else self.ksp.matSolve)(right, solution)
        destroy(right, solution)
        self.passes += 1 + (columns.shape[1] - 1) / LU.columns_for_one
        return solutions

    def destroy(self) -> None:
        destroy(self.gmres, self.ksp, self.options)


def _is_small_and_plane(layout: Layout) -> bool:
    is_plane = layout.space.mesh().topological_dimension <= 2
    is_small = layout.owned < max(LU.small, LU.unpivoted_scalars / layout.part_count**2)
    return is_plane and is_small and layout.comm.size == 1 and not any(map(is_real, layout.fields))
