"""A problem on the whole mesh, as operations on plain arrays: the owned states `u` and the flat controls `x`.

The equations are solved one after the other, each by its *stage*.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from fdrom.assembly.assembler import Assembler
from fdrom.assembly.cell_order import cell_places
from fdrom.assembly.cell_sizes import CellSizes, Squeeze
from fdrom.assembly.compiled import compiled
from fdrom.assembly.controls.control_map import ControlMap
from fdrom.assembly.dof_layout import Layout
from fdrom.assembly.patch import Values
from fdrom.base import (
    COMPILATION,
    WHOLE,
    Array,
    ControlLayout,
    Counters,
    SolveError,
    anywhere,
    destroy,
    norm,
    split,
    stacked,
    total,
)
from fdrom.pde.block_solver import BlockSolver
from fdrom.pde.control_blocks import ControlBlocks
from fdrom.pde.equation_solver import EquationSolver, SharedSolver
from fdrom.pde.matrix import Matrix
from fdrom.pde.recycling import RecentSpace, pays
from fdrom.statement.points import check_values
from fdrom.statement.problem import Statement
from fdrom.statement.validate import check_bounds, naming


class System:
    """Reads the problem's coefficients as they are now. Close it to free the PETSc objects."""

    def __init__(self, problem: Statement, counters: Counters | None = None, spread: ControlLayout = WHOLE) -> None:
        self.problem = problem
        self.comm = problem.comm
        self.outputs = copy(problem.outputs)
        self.forms = compiled(problem)
        self.layout = self.forms.layout
        self.counters = counters or Counters()
        self.forms.counters = self.counters
        self._masses: dict[Layout, Matrix] = {}
        self.poll: Callable[[], None] = lambda: None  # raises, on all ranks at once, to end a solve early
        with self.counters.doing("set-up"):
            check_values(problem.all_forms)
            check_bounds(problem)
            self.guess = self.layout.read()
            self.controls = ControlMap(self.forms, [control.instant for control in problem.controls], spread)
            self.patch = Assembler(self.forms, {})
            with self.counters.doing(COMPILATION):
                self._cells = CellSizes(problem.mesh) if problem.moves_its_mesh else None
            self._geometry = self.forms.present_geometry()
            self.stages: list[EquationSolver] = []
            for equation in self.forms.equations:
                with naming(equation.stated, problem):
                    self.stages.append(EquationSolver(self.patch, self.controls, equation, self.stages))
            self._solvers = list(dict.fromkeys(stage.solver for stage in self.stages))
            self.controlled_solvers = list(dict.fromkeys(stage.solver for stage in self.stages if stage.is_controlled))
            self._blocks = BlockSolver(problem, self.stages)
            self.has_lifting = any(stage.lifting.is_active for stage in self.stages)
            self.has_factorization = all(solver.choice.kind == "direct" for solver in self._solvers)
            self.has_control_blocks = not (self.has_lifting or problem.moves_its_mesh)
            self.is_linear = all(solver.jacobian.is_linear for solver in self._solvers)
            bounds = np.array([limit.checked_bounds() for limit in problem.limits]).reshape(-1, 2)
            floor, ceiling = np.repeat(bounds, [len(rows) for rows in problem.limit_rows], axis=0).T
            self.constraint_bounds = (floor, ceiling)

    def __enter__(self) -> "System":
        return self

    def __exit__(self, *_: object) -> None:
        destroy(*self._solvers, *self._masses.values())
        self.tidy()

    def tidy(self) -> None:
        """Free the parallel PETSc objects that Python has dropped. Only all ranks together can."""
        PETSc.garbage_cleanup(self.comm)

    def another_solver(self, solver: SharedSolver) -> SharedSolver:
        """For the same equations, and with the same matrix to begin with."""
        other = SharedSolver(self.patch, solver.native.equation)
        self._solvers.append(other)
        self.controlled_solvers.append(other)
        other.jacobian.inverse.equations = solver.jacobian.inverse.equations
        other.jacobian.update(solver.jacobian.values)
        return other

    def _pairs(self, owned: Array) -> list[tuple[EquationSolver, Array]]:
        """Each stage with a view of its rows."""
        return list(zip(self.stages, self.by_equation(owned), strict=True))

    def _mass(self, stage: EquationSolver) -> Matrix:
        if (layout := stage.layout) not in self._masses:
            with self.counters.doing("set-up"):
                terms = self.forms.state_mass_terms(stage.equation)
                self._masses[layout] = Matrix(self.patch, stage.equation, terms, "thin")
                self._masses[layout].assemble(self._geometry)
        return self._masses[layout]

    @property
    def masses(self) -> list[PETSc.Mat]:
        """Each state's mass matrix on the starting mesh."""
        return [self._mass(stage).mat for stage in self.stages]

    def mass_times(self, columns: Array) -> Array:
        return stacked([self._mass(stage).apply(rows) for stage, rows in self._pairs(columns)])

    def mass_times_one(self, number: int, columns: Array) -> Array:
        """For the rows of one equation."""
        return self._mass(self.stages[number]).apply(columns)

    @cached_property
    def cell_places(self) -> Array:
        return cell_places(self.forms, self._geometry[self.problem.mesh.coordinates])

    def install(self, u: Array, x: Array, given: Values | None = None) -> None:
        """Write the states and the controls into the user's functions, and what a time step is `given`."""
        self.controls.install(x)
        self.forms.install(given or {})
        self.layout.write(u)
        for solver in self._solvers:
            solver.native.follow()

    def values(self, u: Array, x: Array, adjoint: Array | None = None) -> Values:
        values = self.controls.values(x) | self.layout.ghosted(u)
        return values if adjoint is None else self.with_adjoint(values, adjoint)

    def with_adjoint(self, values: Values, adjoint: Array) -> Values:
        """An equation whose adjoint is zero gets none, and so drops out of the sums."""
        used = [(equation, rows) for equation, rows in self.layout.pairs(adjoint) if anywhere(self.comm, rows.any())]
        return values | {equation.adjoint: equation.layout.expand(rows) for equation, rows in used}

    def directions(self, states: Array, steps: Array) -> Values:
        return self.controls.directions(steps) | self.layout.ghosted(states)

    def by_equation(self, owned: Array) -> list[Array]:
        return split(owned, self.layout.lengths)

    def by_field(self, owned: Array) -> list[Array]:
        return [rows[at] for stage, rows in self._pairs(owned) for at in stage.layout.slices]

    def homogeneous(self, columns: Array) -> Array:
        """Without Dirichlet entries and null vectors, as a basis must be."""
        return stacked([stage.homogeneous(rows) for stage, rows in self._pairs(columns)])

    def check_mesh(self, x: Array) -> None:
        if self._cells is not None:
            self.controls.install(x)
            if self._cells.are_inverted():
                raise SolveError("the shape turns cells of the mesh inside out")

    def squeeze(self, x: Array) -> Squeeze | None:
        """None if the mesh does not move."""
        self.controls.install(x)
        return None if self._cells is None else self._cells.squeeze()

    def with_boundary_values(self, u: Array, x: Array) -> Array:
        if self.has_lifting:
            self.controls.install(x)
        return stacked([stage.with_boundary_values(rows) for stage, rows in self._pairs(u)])

    def solve(
        self, x: Array, guess: Array, tolerance: float, pseudo_steps: int, given: Values, is_rough: bool = False
    ) -> tuple[Array, float]:
        """The states at `x`, and their largest estimated relative error.

        A time step is `given` its previous values and its data.
        If it `is_rough`, the equations that `remember` has taken in are solved in their last solutions' span.
        """
        self.controls.install(x)
        values = self.values(guess, x) | given
        states = []
        errors = []
        for stage, rows in self._pairs(guess):
            with naming(stage.equation.stated, self.problem), self.counters.doing("Newton"):
                if is_rough and stage.solver.space:
                    state = stage.solve_roughly(values, rows, stage.solver.space)
                    error = 1.0
                else:
                    state, error = stage.solve(values, rows, tolerance, pseudo_steps, self.poll)
            values = values | {stage.equation.state: stage.layout.expand(state)}
            states.append(state)
            errors.append(error)
        return stacked(states), max(errors)

    @property
    def work(self) -> float:
        """Of the solves so far: each matrix's entries, times the passes over its factors or its preconditioner."""
        jacobians = [solver.jacobian for solver in self.controlled_solvers]
        return self.comm.bcast(sum(j.matrix.entries * j.inverse.passes for j in jacobians))

    def remember(self, u: Array, adjoints: Array) -> int:
        """Takes a solution in, for each equation that a reduced model could solve sooner. Returns their bases' size."""
        for (stage, state), (_, own) in zip(self._pairs(u), self._pairs(adjoints), strict=True):
            solver = stage.solver
            jacobian = stage.solver.jacobian
            # A matrix that never changes keeps its factors or its preconditioner, and its solutions are of any shape.
            if stage.is_controlled and jacobian.matrix.reads and pays(jacobian):
                if solver.space is None:
                    solver.space = RecentSpace(jacobian, self._mass(stage).apply)
                with self.counters.doing("basis"):
                    solver.space.remember(stage.homogeneous(state), own)
            else:
                solver.space = None
        return sum(solver.space.pod.frame.shape[1] for solver in self._solvers if solver.space)

    def tangents(self, values: Values | None, right: Array, tolerance: float, guess: Array | None = None) -> Array:
        return self._blocks.solve(values, right, tolerance, guess, transpose=False)

    def backward(
        self, values: Values, right: Array, tolerance: float, guess: Array | None = None, is_rough: bool = False
    ) -> Array:
        return self._blocks.solve(values, right, tolerance, guess, transpose=True, is_rough=is_rough)

    def jacobian_blocks(self, values: Values, number: int, columns: Array, transpose: bool = False) -> dict[int, Array]:
        """The Jacobian times columns that are zero in all states but one. The product's blocks, by their number."""
        jacobian = self.stages[number].solver.jacobian
        jacobian.update(values)
        diagonal = {number: jacobian.apply(columns, transpose)}
        return diagonal | self._blocks.off_diagonal(values, number, columns, transpose)

    def residual_sizes(self, x: Array, states: list[Array], given: Values) -> Array:
        """Norms that are free of units, near the state of the last Jacobian."""
        residuals = np.column_stack([self.residual(self.values(u, x) | given) for u in states])
        return norm(self.comm, stacked([stage.row_weights() for stage in self.stages])[:, None] * residuals)

    def residual(self, values: Values) -> Array:
        return stacked([stage.residual(values) for stage in self.stages])

    def integrals(self, values: Values) -> Array:
        with self.counters.doing("assembly"):
            return total(self.comm, self.patch.integrals(values))

    def reads_states(self, integrals: Array) -> bool:
        """Whether any of the marked summands reads one, or a previous value."""
        return any(self.patch.reads(integrals, state) for state in (*self.forms.states, *self.forms.lags))

    def forcing(self, values: Values, x: Array, steps: Array) -> tuple[Array, Array]:
        """For each column of steps: the change in the boundary data, and in the residual at otherwise fixed state."""
        with self.counters.doing("assembly"):
            lifted = self.lifted(x, steps)
            moved = [(stage, rows) for stage, rows in self._pairs(lifted) if stage.lifting.is_active]
            directions = self.controls.directions(steps) | {s.equation.state: s.layout.expand(r) for s, r in moved}
        return lifted, self.residual_change(values, directions)

    def residual_change(self, values: Values, directions: Values) -> Array:
        """To first order, along columns of directions."""
        width = next(iter(directions.values())).shape[1]
        changes = [np.zeros((length, width)) for length in self.layout.lengths]
        with self.counters.doing("assembly"):
            for number, change in self.patch.residual_derivative(values, directions).items():
                changes[number] = self.stages[number].layout.collect(change)
                changes[number][self.stages[number].fixed] = 0.0
        return stacked(changes)

    def state_gradient(self, values: Values, factors: Array) -> Array:
        """The gradient by the states of Σ factorₖ · integralₖ, less adjoint · residual if `values` has an adjoint."""
        with self.counters.doing("assembly"):
            return self.layout.collect(self.patch.gradients(values, factors, self.forms.states))

    def state_hessian(self, values: Values, states: Array, factors: Array, step: float) -> Array:
        """The change in `state_gradient` along each column of states."""
        with self.counters.doing("Hessian"):
            return self.layout.collect(self.patch.hessian_products(values, self.layout.ghosted(states), factors, step))

    def control_gradient(self, values: Values, x: Array, factors: Array, by_state: Array | None = None) -> Array:
        """The same function's gradient by the controls, through the boundary data too. `by_state` saves a sweep."""
        with self.counters.doing("assembly"):
            gradient = self.controls.pull_back(self.patch.gradients(values, factors, self.controls.terminals))
            if self.has_lifting:
                by_state = self.state_gradient(values, factors) if by_state is None else by_state
                gradient += sum(stage.lifting.pull_back(x, rows) for stage, rows in self._pairs(by_state))
        return gradient

    def control_blocks(self, values: Values, factors: Array, step_scales: Array) -> ControlBlocks | None:
        """None where the controls move the mesh or boundary data."""
        if not self.has_control_blocks:
            return None
        return ControlBlocks(self.patch, self.controls, values, factors, step_scales)

    def direct_hessian(self, values: Values, factors: Array, step_scales: Array) -> Callable[[Array], Array]:
        """Multiplies by the second derivatives of the forms by the controls, at fixed states and boundary values."""
        return ControlBlocks(self.patch, self.controls, values, factors, step_scales).direct

    def lifted(self, x: Array, steps: Array) -> Array:
        return stacked([stage.lifting.apply(x, steps) for stage in self.stages])
