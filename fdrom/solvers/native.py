"""Firedrake's own solvers, for what needs the forms: multigrid, preconditioners in Python, and a user's `J` or `Jp`."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from fdrom.arrays import Array
from fdrom.base.ledger import COMPILATION, Ledger
from fdrom.elements.compiled import compiled
from fdrom.elements.patch import Values
from fdrom.solvers.hierarchy import MovingLevels
from fdrom.solvers.inverse import Inverse, Shell, blaming_the_parameters
from fdrom.solvers.matrix import Matrix
from fdrom.statement.boundary import with_data
from fdrom.statement.problem import Statement
from fdrom.statement.spaces import coarser_meshes

OUTER_ITERATIONS = 300
ROUGH = 1e-3  # with a user's J, the inner solve is of another matrix, and more digits than this are wasted
INNER_FAILURES = 3
RESTART, MARGIN = 100, 0.1  # later inner solves aim this far below what is still missing


class NativeSolvers:
    """They read the user's functions, so `install` must come first."""

    def __init__(self, problem: Statement, ledger: Ledger) -> None:
        self.problem, self.ledger, self.layout = problem, ledger, compiled(problem).forms.layout
        self._levels: MovingLevels | None = None

    def install(self, values: Values) -> None:
        forms = compiled(self.problem).forms
        for terminal in (forms.state, *forms.controls):
            if isinstance(terminal, fd.Constant):
                terminal.dat.data[...] = values[terminal].reshape(terminal.dat.data_ro.shape)
            else:
                layout = forms.layout_of(terminal)
                layout.write(terminal, values[terminal][: layout.owned])
        self.follow()

    def follow(self) -> None:
        """Bring the coarser meshes, if they are in use, to the present shape."""
        if self._levels is not None:
            self._levels.follow()

    def _solver(
        self,
        kind: type,
        variational: fd.NonlinearVariationalProblem,
        parameters: dict[str, Any],
        transpose: bool = False,
    ) -> fd.NonlinearVariationalSolver:
        problem, mesh = self.problem, self.problem.mesh
        right, left = problem.nullspace, problem.transpose_nullspace
        spaces = (right, left) if left is not None else (right, right)
        with self.ledger.doing(COMPILATION), blaming_the_parameters():
            solver = kind(
                variational,
                solver_parameters=parameters,
                nullspace=spaces[transpose],
                transpose_nullspace=spaces[not transpose],
                near_nullspace=problem.near_nullspace,
                appctx={"state": problem.state} | dict(problem.appctx or {}),
            )
        has_levels = any(key.endswith("_type") and value in ("mg", "fas") for key, value in parameters.items())
        if has_levels and coarser_meshes(mesh) and problem.moves_its_mesh:
            self._levels = self._levels or MovingLevels(mesh)
            self.follow()
            solver.set_transfer_manager(self._levels)
        return solver

    def linear(
        self, right: fd.Cofunction, solution: fd.Function, parameters: dict[str, Any], transpose: bool
    ) -> fd.NonlinearVariationalSolver:
        problem = self.problem
        forms = [fd.derivative(problem.residual, problem.state) if problem.J is None else problem.J, problem.Jp]
        if transpose:
            forms = [form if form is None else fd.adjoint(form) for form in forms]
        variational = fd.LinearVariationalProblem(
            forms[0],
            right,
            solution,
            bcs=[with_data(condition, 0) for condition in problem.bcs],
            aP=forms[1],
            form_compiler_parameters=problem.form_compiler_parameters,
            constant_jacobian=True,
        )
        return self._solver(fd.LinearVariationalSolver, variational, parameters, transpose)

    @cached_property
    def _nonlinear(self) -> fd.NonlinearVariationalSolver:
        problem = self.problem
        variational = fd.NonlinearVariationalProblem(
            problem.residual,
            problem.state,
            problem.bcs,
            J=problem.J,
            Jp=problem.Jp,
            form_compiler_parameters=problem.form_compiler_parameters,
        )
        return self._solver(fd.NonlinearVariationalSolver, variational, flatten_parameters(problem.solver_parameters))

    def approach(self, values: Values) -> Array:
        """The state at which the user's own nonlinear solver ends, whether or not it has converged."""
        self.install(values)
        with suppress(fd.ConvergenceError, PETSc.Error):
            self._nonlinear.solve()
        return self.layout.read(self.problem.state)


class NativeInverse(Inverse):
    """Firedrake's linear solver preconditions flexible GMRES on the exact Jacobian. One iteration is often enough."""

    def __init__(
        self, matrix: Matrix, solvers: NativeSolvers, parameters: dict[str, Any], values: Callable[[], Values]
    ) -> None:
        super().__init__(matrix, solvers.ledger)
        self.solvers, self.parameters, self.values = solvers, parameters, values
        self._right, self._solution = fd.Cofunction(self.layout.space.dual()), fd.Function(self.layout.space)
        self._built: dict[bool, fd.LinearVariationalSolver] = {}
        self._transpose, self._failures = False, 0
        self._shell = Shell(self._precondition)
        self._operators = {False: matrix.mat, True: PETSc.Mat().createTranspose(matrix.mat)}
        self.ksp = PETSc.KSP().create(self.layout.comm)
        self.ksp.setType("fgmres")
        self.ksp.setGMRESRestart(RESTART)
        self.ksp.setTolerances(max_it=OUTER_ITERATIONS)
        self._shell.precondition(self.ksp)

    def _set_up(self) -> None:
        for solver in self._built.values():
            solver.invalidate_jacobian()

    def _precondition(self, right: Array) -> Array:
        solver, tolerance = self._built[self._transpose], self.ksp.getTolerances()[0]
        if self._failures >= INNER_FAILURES:
            return 0 * right  # which ends the outer iteration
        if self.solvers.problem.J is not None:
            tolerance = max(tolerance, ROUGH)
        elif self.ksp.getIterationNumber():
            history = self.ksp.getConvergenceHistory()
            tolerance = MARGIN * min(1.0, tolerance * history[0] / history[-1])
        self.layout.write(self._right, right)
        self._solution.dat.zero()
        solver.snes.ksp.setTolerances(rtol=tolerance, atol=0.0)
        try:
            with blaming_the_parameters():
                solver.solve()
        except fd.ConvergenceError:
            self._failures += 1
            return -np.nan_to_num(solver.snes.getSolutionUpdate().array_r)
        return self.layout.read(self._solution)

    def apply(self, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        if not self.is_fresh:
            return None
        self.solvers.install(self.values())
        if transpose not in self._built:
            self._built[transpose] = self.solvers.linear(self._right, self._solution, self.parameters, transpose)
        self._transpose, self._failures = transpose, 0
        self.ksp.setOperators(self._operators[transpose])
        self.ksp.setConvergenceHistory(reset=True)
        with self._shell.raising():
            return self._krylov(self.ksp, columns, False, tolerances)

    def destroy(self) -> None:
        self._built.clear()
        self.ksp.destroy()
        self._operators[True].destroy()
