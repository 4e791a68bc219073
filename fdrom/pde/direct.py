"""The Jacobian's inverse by LU."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fdrom.base import Array, Counters, destroy, norm
from fdrom.pde.factor_costs import LU, Prices
from fdrom.pde.inverse import LINEAR, Inverse
from fdrom.pde.matrix import Matrix
from fdrom.pde.petsc_glue import OptionsScope, blaming_the_parameters
from fdrom.statement.spaces import is_real

MUMPS_ENTRIES = 29  # places in its reports. A negative count is in millions
MUMPS_OPERATIONS = 3
# PETSc's own LU does not pivot, but it substitutes with sparse factors several times as fast as MUMPS.
UNPIVOTED = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}


@dataclass(frozen=True)
class Factoring:
    least_budget: float = 3.0  # a solve with old factors may cost this many passes in any case,
    above_mean: float = 1.5  # and so many times the mean since they were made
    extra_memory: int = 200  # per cent over MUMPS's estimate, which pivoting in a saddle point problem exceeds


FACTORING = Factoring()


class DirectInverse(Inverse):
    """LU. An outdated factorization preconditions GMRES, or refines many columns at once.

    If the user names no solver, each factorization is by the one that would have done the work so far for less:
    MUMPS, or PETSc's own. That does not pivot, and is given up for good if it fails.
    """

    is_direct = True

    def __init__(self, matrix: Matrix, counters: Counters, parameters: dict[str, Any]) -> None:
        super().__init__(matrix, counters)
        mumps = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": FACTORING.extra_memory}
        defaults = {"pc_type": "lu"} | (mumps if PETSc.Sys.hasExternalPackage("mumps") else {})
        # Around an exact factorization the user's Krylov method has nothing to do, but a misspelt one is an error.
        with blaming_the_parameters():
            trial = PETSc.KSP().create(PETSc.COMM_SELF)
            trial.setType(str(parameters.get("ksp_type", "preonly")))
            trial.destroy()
        factorization = {key: value for key, value in parameters.items() if not key.startswith("ksp_") or "view" in key}
        self._parameters = defaults | factorization | {"ksp_type": "preonly"}
        is_free = all(key == "pc_type" and value == "lu" for key, value in factorization.items())
        # PETSc's LU is serial, and its ordering cannot set the dense row of an `R` field aside.
        self._may_skip_pivoting = is_free and self.layout.comm.size == 1 and not any(map(is_real, self.layout.fields))
        self._is_quick = self.layout.owned < LU.quick
        # The fill is not known yet. That of a small plane mesh is too low for a wrong first choice to cost much.
        is_plane = self.layout.space.mesh().topological_dimension <= 2
        self._is_unpivoted = self._may_skip_pivoting and self._is_quick and is_plane
        self._pivoted = Prices(LINEAR.set_up_price, 1.0, 1 / LU.columns_for_one)  # until factors report their size
        self._unpivoted = self._pivoted
        self._unpivoted_passes = 0.0  # `passes` are at MUMPS's prices, whichever solver runs
        self._entries = 0.0
        self._create()
        # These are in back-substitutions by the solver that runs.
        self._spent = 0.0
        self._calls = 0
        self._per_digit = 0.0
        self._first_norm = 1.0
        self._allowed = 0.0  # to the solve under way
        self._wasted = 0.0  # what a new factorization would have saved on the matrix as it is now

    @property
    def entries(self) -> float:
        return max(self._entries, super().entries)

    @property
    def _prices(self) -> Prices:
        return self._unpivoted if self._is_unpivoted else self._pivoted

    @property
    def price(self) -> float:
        """Of the next factorization, in back-substitutions with the present one."""
        is_unpivoted = self._is_unpivoted != self._other_is_cheaper
        return (self._unpivoted if is_unpivoted else self._pivoted).factorization / self._prices.first_column

    @property
    def _other_is_cheaper(self) -> bool:
        """By more than a factorization, which pays for the change."""
        if self._is_unpivoted:
            return self.passes + self._pivoted.factorization < self._unpivoted_passes
        return self._may_skip_pivoting and self._unpivoted_passes + self._unpivoted.factorization < self.passes

    def _count_substitutions(self, columns: int, times: int = 1) -> None:
        self.passes += times * self._pivoted.substitution(columns)
        self._unpivoted_passes += times * self._unpivoted.substitution(columns)

    def _count_iterations(self, iterations: int, tolerance: float) -> None:
        self._count_substitutions(1, iterations)

    def matrix_changed(self) -> None:
        super().matrix_changed()
        self._wasted = 0.0

    def harden(self) -> bool:
        if not self._is_unpivoted:
            return False
        self._may_skip_pivoting = False
        self._change_solver()
        return True

    def _change_solver(self) -> None:
        self.destroy()
        self._is_unpivoted = not self._is_unpivoted
        self._create()

    def _create(self) -> None:
        unpivoted = {"pc_type": "lu", "ksp_type": "preonly"} | UNPIVOTED
        self.options = OptionsScope(unpivoted if self._is_unpivoted else self._parameters)
        self.ksp = PETSc.KSP().create(self.layout.comm)
        self.ksp.setOperators(self.matrix.mat)
        self.options.configure(self.ksp)
        self.gmres = PETSc.KSP().create(self.layout.comm)
        self.gmres.setPC(self.ksp.getPC())
        self.gmres.setType("fgmres")  # which needs no back-substitution after its last iteration
        self.gmres.setConvergenceTest(self._judge)

    def _set_up(self) -> None:
        if self._other_is_cheaper:
            self._change_solver()
        if not self._factor() and self.harden():
            self._factor()
        self._spent = 0.0
        self._calls = 0
        self._per_digit = 0.0
        self.passes += self._pivoted.factorization
        # Factors that will never be made again are no reason to change the solver.
        self._unpivoted_passes += (self._unpivoted if self.matrix.reads else self._pivoted).factorization
        self.cost = 0.0 if self._is_unpivoted and self._is_quick else self.price

    def _factor(self) -> bool:
        if self.ksp.getPC().getFailedReason():  # MUMPS does not recover from an analysis that failed
            self.destroy()
            self._create()
        pc = self.ksp.getPC()
        pc.setReusePreconditioner(False)
        self.ksp.setUp()
        pc.setReusePreconditioner(True)
        if pc.getFailedReason():
            return False
        if self._is_unpivoted:
            self._entries = pc.getFactorMatrix().getInfo()["nz_used"]
            fill = self._entries / self.layout.owned
            self._unpivoted = LU.unpivoted(fill)
            self._pivoted = LU.pivoted(fill)  # each entry takes about as many operations as its row has entries
        elif pc.getFactorSolverType() == "mumps":
            factor = pc.getFactorMatrix()
            reported = factor.getMumpsInfog(MUMPS_ENTRIES)
            self._entries = entries = max(reported, -1e6 * reported)
            self._unpivoted = LU.unpivoted(entries / self.layout.starts[-1])
            self._pivoted = LU.pivoted(factor.getMumpsRinfog(MUMPS_OPERATIONS) / entries)
        return True

    def expect(self, digits: float) -> None:
        if self.is_ready and not self.is_fresh and self._per_digit * digits > self.price:
            self.refresh()

    @property
    def _budget(self) -> float:
        """Back-substitutions that a solve may take. Well above their mean since the factorization, a new one pays."""
        mean = (self.price + self._spent) / (1 + self._calls)
        return min(self.price, FACTORING.least_budget + FACTORING.above_mean * mean)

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
        hopeless = iteration >= 2 and (residual / self._first_norm) ** (self._allowed / iteration) > tolerance
        return reasons.DIVERGED_MAX_IT if hopeless or iteration > self._allowed else reasons.CONVERGED_ITERATING

    def apply(self, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        if not self.matrix.reads and self._other_is_cheaper:  # no other factorization will ever be due
            self.refresh()
        if self.ksp.getPC().getFailedReason():
            return None
        if self.is_fresh:
            return self._substitute(columns, transpose)
        if self._wasted > self.price:
            return None
        if columns.shape[1] == 1:
            self._allowed = min(self._budget, self.price / self.equations)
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
        cost = self._prices.substitution(width) / self._prices.first_column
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
        self._count_substitutions(columns.shape[1])
        return solutions

    def destroy(self) -> None:
        destroy(self.gmres, self.ksp, self.options)
