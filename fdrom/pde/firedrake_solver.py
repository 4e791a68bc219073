"""Firedrake's own solvers, for what needs the forms: multigrid, preconditioners in Python, and a user's `J` or `Jp`."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from fdrom.assembly.forms import Forms
from fdrom.assembly.patch import Values
from fdrom.assembly.terms import CompiledEquation
from fdrom.backend.meshes import coarser_meshes
from fdrom.base import COMPILATION, Array, destroy, stacked
from fdrom.pde.hierarchy import MovingLevels
from fdrom.pde.inverse import LINEAR, Inverse
from fdrom.pde.matrix import Matrix
from fdrom.pde.petsc_glue import Shell, blaming_the_parameters
from fdrom.statement.boundary import held_part, with_data
from fdrom.statement.points import without_points

Variational: TypeAlias = fd.NonlinearVariationalProblem
Solver: TypeAlias = fd.NonlinearVariationalSolver


class NativeSolvers:
    """They read the user's functions, so `install` must come first. They only approximate, and leave out points."""

    def __init__(self, forms: Forms, equation: CompiledEquation) -> None:
        self.forms = forms
        self.counters = forms.counters
        self.equation = equation
        self.stated = equation.stated
        self.layout = equation.layout
        self._levels: MovingLevels | None = None

    def install(self, values: Values) -> None:
        forms = self.forms
        forms.layout.write(stacked([values[e.state][: e.layout.owned] for e in forms.equations]))
        forms.install({terminal: values[terminal] for terminal in (*forms.controls, *forms.lags, *forms.changing)})
        self.follow()

    def follow(self) -> None:
        """Bring the coarser meshes, if they are in use, to the present shape."""
        if self._levels is not None:
            self._levels.follow()

    def _solver(self, variational: Variational, parameters: dict[str, Any], transpose: bool = False) -> Solver:
        kind = fd.LinearVariationalSolver if isinstance(variational, fd.LinearVariationalProblem) else Solver
        stated = self.stated
        mesh = self.forms.mesh
        appctx = self.stated.appctx or {}
        right = stated.nullspace
        left = stated.transpose_nullspace
        spaces = (right, left) if left is not None else (right, right)
        with self.counters.doing(COMPILATION), blaming_the_parameters():
            solver = kind(
                variational,
                solver_parameters=parameters,
                nullspace=spaces[transpose],
                transpose_nullspace=spaces[not transpose],
                near_nullspace=stated.near_nullspace,
                appctx={"state": stated.state, **appctx},
            )
        has_levels = any(key.endswith("_type") and value in ("mg", "fas") for key, value in parameters.items())
        if has_levels and coarser_meshes(mesh) and any(control is mesh.coordinates for control in self.forms.controls):
            self._levels = self._levels or MovingLevels(mesh)
            self.follow()
            solver.set_transfer_manager(self._levels)
        return solver

    def linear(self, right: fd.Cofunction, solution: fd.Function, options: dict[str, Any], transpose: bool) -> Solver:
        stated = self.stated
        forms = [
            fd.derivative(without_points(stated.residual), stated.state) if stated.J is None else stated.J,
            stated.Jp,
        ]
        exact, rough = (fd.adjoint(form) if transpose and form is not None else form for form in forms)
        zero = [with_data(condition, 0) for condition in stated.bcs]
        compiler = stated.form_compiler_parameters
        variational = fd.LinearVariationalProblem(
            exact, right, solution, zero, rough, form_compiler_parameters=compiler, constant_jacobian=True
        )
        return self._solver(variational, options, transpose)

    @cached_property
    def _installed(self) -> fd.Function:
        """The state before the user's solver runs, which has the boundary values."""
        return fd.Function(self.layout.space)

    @cached_property
    def _nonlinear(self) -> Solver:
        stated = self.stated
        variational = Variational(
            without_points(stated.residual),
            stated.state,
            [with_data(condition, held_part(self._installed, condition)) for condition in stated.bcs],
            J=stated.J,
            Jp=stated.Jp,
            form_compiler_parameters=stated.form_compiler_parameters,
        )
        return self._solver(variational, flatten_parameters(stated.solver_parameters))

    def approach(self, values: Values) -> Array:
        """The state at which the user's own nonlinear solver ends, whether or not it has converged."""
        self.install(values)
        self.layout.write(self._installed, self.layout.read(self.stated.state))
        with suppress(fd.ConvergenceError, PETSc.Error):
            self._nonlinear.solve()
        state = self.layout.read(self.stated.state)
        fixed = self.equation.dirichlet.dofs
        state[fixed] = values[self.stated.state][fixed]  # without what is handed over
        return state


class NativeInverse(Inverse):
    """Firedrake's linear solver preconditions flexible GMRES on the exact Jacobian. One iteration is often enough."""

    def __init__(
        self, matrix: Matrix, solvers: NativeSolvers, options: dict[str, Any], values: Callable[[], Values]
    ) -> None:
        super().__init__(matrix, solvers.counters)
        self.solvers = solvers
        self.parameters = options
        self.values = values
        self._right = fd.Cofunction(self.layout.space.dual())
        self._solution = fd.Function(self.layout.space)
        self._built: dict[bool, fd.LinearVariationalSolver] = {}
        self._transpose = False
        self._failures = 0
        self._shell = Shell(self._precondition)
        self._operators = {False: matrix.mat, True: PETSc.Mat().createTranspose(matrix.mat)}
        self.ksp = PETSc.KSP().create(self.layout.comm)
        self.ksp.setType("fgmres")
        self.ksp.setGMRESRestart(LINEAR.restart)
        self.ksp.setTolerances(max_it=LINEAR.most_iterations)
        self._shell.precondition(self.ksp)

    def _set_up(self) -> None:
        for solver in self._built.values():
            solver.invalidate_jacobian()

    def _precondition(self, right: Array) -> Array:
        solver = self._built[self._transpose]
        tolerance = self.ksp.getTolerances()[0]
        if self._failures >= LINEAR.inner_failures:
            return 0 * right  # which ends the outer iteration
        if self.solvers.stated.J is not None:
            tolerance = max(tolerance, LINEAR.rough)
        elif self.ksp.getIterationNumber():
            history = self.ksp.getConvergenceHistory()
            tolerance = LINEAR.margin * min(1.0, tolerance * history[0] / history[-1])
        self.layout.write(self._right, right)
        self._solution.dat.zero()
        solver.snes.ksp.setTolerances(rtol=tolerance, atol=0.0)
        try:
            with blaming_the_parameters():
                solver.solve()
        except fd.ConvergenceError:
            self._failures += 1
            return -np.nan_to_num(solver.snes.getSolutionUpdate().array_r)
        super()._count_iterations(solver.snes.ksp.getIterationNumber(), tolerance)
        return self.layout.read(self._solution)

    def _count_iterations(self, iterations: int, tolerance: float) -> None:
        """The outer ones say nothing of a solve's cost."""
        self.passes += iterations

    def precondition(self, right: Array, transpose: bool) -> Array:
        """One iteration of the user's solver."""
        solver = self._built.get(transpose) or self._built[False]
        self.layout.write(self._right, right)
        self._solution.dat.zero()
        most = solver.snes.ksp.getTolerances()[3]
        solver.snes.ksp.setTolerances(max_it=1)
        with suppress(fd.ConvergenceError), blaming_the_parameters():
            solver.solve()
        solver.snes.ksp.setTolerances(max_it=most)
        return -np.nan_to_num(solver.snes.getSolutionUpdate().array_r)

    def apply(self, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        if not self.is_fresh:
            return None
        self.solvers.install(self.values())
        if transpose not in self._built:
            self._built[transpose] = self.solvers.linear(self._right, self._solution, self.parameters, transpose)
        self._transpose = transpose
        self._failures = 0
        self.ksp.setOperators(self._operators[transpose])
        self.ksp.setConvergenceHistory(reset=True)
        with self._shell.raising():
            return self._krylov(self.ksp, columns, False, tolerances)

    def destroy(self) -> None:
        self._built.clear()
        destroy(self.ksp, self._operators[True])
