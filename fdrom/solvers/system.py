"""A problem on the whole mesh, as operations on plain arrays: owned states `u` and the flat controls `x`."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from fdrom.base import COMPILATION, Array, Ledger, SolveError, destroy, norm, total
from fdrom.elements.cells import CellSizes, Squeeze
from fdrom.elements.compiled import compiled
from fdrom.elements.control_map import ControlMap
from fdrom.elements.dirichlet import Lifting
from fdrom.elements.patch import Values
from fdrom.elements.summing import Sums
from fdrom.solvers.continuation import Continuation
from fdrom.solvers.jacobian import Jacobian
from fdrom.solvers.matrix import Matrix
from fdrom.solvers.native import NativeSolvers
from fdrom.solvers.newton import VANISHED, Equations, Newton
from fdrom.solvers.parameters import SolverChoice
from fdrom.statement.problem import Statement


class System:
    """Reads the problem's coefficients as they are now. Close it to free the PETSc objects."""

    def __init__(self, problem: Statement) -> None:
        self.problem, self.comm, self.outputs = problem, problem.comm, problem.outputs
        self.forms, self._dirichlet = compiled(problem)
        self.layout, self.fixed = self.forms.layout, self._dirichlet.dofs
        self.ledger = self.forms.ledger = Ledger()
        self._mass: Matrix | None = None
        self.poll: Callable[[], None] = lambda: None  # raises, on all ranks at once, to end a solve early
        with self.ledger.doing("set-up"):
            self.guess = self.layout.read(problem.state)
            self.controls = ControlMap(self.forms, problem.controls)
            self.patch = Sums(self.forms, {})
            with self.ledger.doing(COMPILATION):
                self._cells = CellSizes(problem.mesh) if problem.moves_its_mesh else None
            self._geometry = self.forms.present_geometry()
            self.lifting = Lifting(self._dirichlet, self.controls)
            self._boundary_values = self._dirichlet.values()
            choice = SolverChoice.of(problem.solver_parameters, problem.J is not None, problem.Jp is not None)
            self.choice, self.native = choice, NativeSolvers(problem, self.forms)
            self.jacobian = Jacobian(self.native, self.patch, choice, self.fixed)
            self.newton = Newton(self.jacobian, choice.newton)
            self.has_lifting, self.has_factorization = self.lifting.is_active, choice.kind == "direct"
            floor, ceiling = np.array([(c.lower, c.upper) for c in problem.constraints]).reshape(-1, 2).T
            self.constraint_bounds, self.null = (floor, ceiling), self.jacobian.null
            self._own_iteration = self.native.approach if choice.has_own_iteration else None

    def __enter__(self) -> "System":
        return self

    def __exit__(self, *_: object) -> None:
        destroy(self.newton, self.jacobian, self._mass)
        self.tidy()

    def tidy(self) -> None:
        """Free the parallel PETSc objects that Python has dropped. Only all ranks together can."""
        PETSc.garbage_cleanup(self.comm)

    @property
    def _mass_matrix(self) -> Matrix:
        if self._mass is None:
            with self.ledger.doing("set-up"):
                self._mass = Matrix(self.patch, self.forms.mass, "thin")
                self._mass.assemble(self._geometry)
        return self._mass

    @property
    def mass(self) -> PETSc.Mat:
        """The state's mass matrix on the starting mesh."""
        return self._mass_matrix.mat

    def mass_times(self, columns: Array) -> Array:
        return self._mass_matrix.apply(columns)

    def install(self, u: Array, x: Array) -> None:
        """Write a state and controls into the user's functions."""
        self.controls.install(x)
        self.layout.write(self.problem.state, u)
        self.native.follow()

    def values(self, u: Array, x: Array, adjoint: Array | None = None) -> Values:
        values = self.controls.values(x) | {self.forms.state: self.layout.expand(u)}
        return values if adjoint is None else self.with_adjoint(values, adjoint)

    def with_adjoint(self, values: Values, adjoint: Array) -> Values:
        return values | {self.forms.adjoint: self.layout.expand(adjoint)}

    def directions(self, states: Array, steps: Array) -> Values:
        return self.controls.directions(steps) | {self.forms.state: self.layout.expand(states)}

    def homogeneous(self, columns: Array) -> Array:
        """Without Dirichlet entries and null vectors, as a basis must be."""
        columns = columns.copy()
        columns[self.fixed] = 0.0
        return self.null.remove(columns)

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
            self._boundary_values = self._dirichlet.values()
        u = u.copy()
        u[self.fixed] = self._boundary_values
        return u

    def forward(self, x: Array, guess: Array, tolerance: float, pseudo_steps: int) -> tuple[Array, float]:
        """The state at `x`, and its estimated relative error."""
        self.controls.install(x)
        self.ledger.counts["full_solves"] += 1
        controls = self.controls.values(x)

        def values(u: Array) -> Values:
            return controls | {self.forms.state: self.layout.expand(u)}

        def residual(u: Array) -> Array:
            self.poll()
            return self.residual(values(u))

        solver = Continuation(self.newton, Equations(residual, values, tolerance), self._own_iteration)
        with self.ledger.doing("Newton"):
            u, error = solver.solve(self.with_boundary_values(guess, x), pseudo_steps)
            sizes = self.layout.part_sizes(u)
            floors = VANISHED * self.layout.part_sizes(guess)
            vanished = (sizes > 0) & (sizes < floors)
            if vanished.any() and (self.jacobian.units.scales(sizes) < floors)[vanished].any():
                # Perhaps only the guess's round-off is left there.
                return solver.solve(self.with_boundary_values(u * ~vanished[self.layout.parts], x), pseudo_steps)
        return u, error

    def tangents(self, values: Values | None, right: Array, tolerance: float, guess: Array | None = None) -> Array:
        if values is not None:
            self.jacobian.update(values)
        return self.jacobian.solve(right, tolerance, guess=guess)

    def backward(self, values: Values, right: Array, tolerance: float, guess: Array | None = None) -> Array:
        self.jacobian.update(values)
        return self.jacobian.solve(right, tolerance, transpose=True, guess=guess)

    def jacobian_times(self, values: Values, columns: Array, transpose: bool = False) -> Array:
        self.jacobian.update(values)
        return self.jacobian.apply(columns, transpose)

    def jacobian_diagonal(self, values: Values) -> Array:
        self.jacobian.update(values)
        return self.jacobian.matrix.diagonal()

    def residual_sizes(self, x: Array, states: list[Array]) -> Array:
        """Norms that are free of units, near the state of the last Jacobian."""
        residuals = np.column_stack([self.residual(self.values(u, x)) for u in states])
        return norm(self.comm, self.jacobian.row_weights()[:, None] * residuals)

    def residual(self, values: Values) -> Array:
        with self.ledger.doing("assembly"):
            residual = self.layout.collect(self.patch.residual(values))
        residual[self.fixed] = 0.0
        return self.null.remove(residual, left=True) if self.null.is_declared else residual

    def integrals(self, values: Values) -> Array:
        with self.ledger.doing("assembly"):
            return total(self.comm, self.patch.integrals(values))

    def forcing(self, values: Values, x: Array, steps: Array) -> tuple[Array, Array]:
        """For each column of steps: the change in the boundary data, and in the residual at otherwise fixed state."""
        with self.ledger.doing("assembly"):
            lifted = self.lifting.apply(x, steps)
            directions = self.directions(lifted, steps) if self.has_lifting else self.controls.directions(steps)
            change = self.layout.collect(self.patch.residual_derivative(values, directions))
        change[self.fixed] = 0.0
        return lifted, change

    def state_gradient(self, values: Values, factors: Array) -> Array:
        """The gradient by the state of Σ factorₖ · integralₖ, less adjoint · residual if `values` has an adjoint."""
        state = self.forms.state
        with self.ledger.doing("assembly"):
            return self.layout.collect(self.patch.gradients(values, factors, [state])[state])

    def control_gradient(self, values: Values, x: Array, factors: Array, by_state: Array | None = None) -> Array:
        """The same function's gradient by the controls, through the boundary data too. `by_state` saves a sweep."""
        with self.ledger.doing("assembly"):
            gradient = self.controls.pull_back(self.patch.gradients(values, factors, self.controls.terminals))
            if self.has_lifting:
                by_state = self.state_gradient(values, factors) if by_state is None else by_state
                gradient += self.lifting.pull_back(x, by_state)
        return gradient

    def curvature(self, values: Values, states: Array, steps: Array, factors: Array, step: float) -> Array:
        """`sums.curvature` between steps whose changes of state are `states`."""
        with self.ledger.doing("Hessian"):
            return total(self.comm, self.patch.curvature(values, self.directions(states, steps), factors, step))

    def lifted(self, x: Array, steps: Array) -> Array:
        return self.lifting.apply(x, steps)

    def lifting_curvature(self, values: Values, x: Array, steps: Array, factors: Array) -> Array:
        """What the curvature of the boundary data adds to the Hessian times each column of steps."""
        if self.lifting.is_affine:
            return np.zeros(steps.shape)
        return self.lifting.curvature(x, self.state_gradient(values, factors), steps)
