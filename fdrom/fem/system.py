"""A problem on the whole mesh, as operations on plain arrays: owned states `u` and the flat controls `x`."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

from firedrake.petsc import PETSc

from fdrom.arrays import Array
from fdrom.errors import InvertedMeshError
from fdrom.fem import sums
from fdrom.fem.cells import CellSizes, Squeeze
from fdrom.fem.continuation import Continuation
from fdrom.fem.control_map import ControlMap
from fdrom.fem.dirichlet import Lifting
from fdrom.fem.jacobian import Jacobian
from fdrom.fem.matrix import Matrix
from fdrom.fem.native import NativeSolvers
from fdrom.fem.newton import VANISHED, Equations, Newton
from fdrom.fem.parameters import SolverChoice
from fdrom.fem.patch import Patch, Values
from fdrom.ledger import COMPILATION, Ledger
from fdrom.parallel import total

if TYPE_CHECKING:
    from fdrom.problem import Problem


class System:
    """Reads the problem's coefficients as they are now. Close it to free the PETSc objects."""

    def __init__(self, problem: "Problem") -> None:
        self.problem, self.forms, self.comm = problem, problem.forms, problem.comm
        self.layout, self.fixed = self.forms.layout, problem.dirichlet.dofs
        self.ledger = self.forms.ledger = Ledger()
        self.poll: Callable[[], None] = lambda: None  # raises, on all ranks at once, to end a solve early
        with self.ledger.doing("set-up"):
            self.guess = self.layout.read(problem.state)
            self.controls = ControlMap(self.forms, problem.controls)
            self.patch = Patch(self.forms, {})
            with self.ledger.doing(COMPILATION):
                is_moving = any(terminal is self.forms.mesh.coordinates for terminal in self.controls.terminals)
                self._cells = CellSizes(self.forms.mesh) if is_moving else None
            self._geometry = self.forms.present_geometry()
            self.lifting = Lifting(problem.dirichlet, self.controls)
            self._boundary_values = problem.dirichlet.values()
            self.choice = choice = SolverChoice.of(
                problem.solver_parameters, problem.J is not None, problem.Jp is not None
            )
            self.native = NativeSolvers(problem, self.ledger)
            self.jacobian = Jacobian(problem, self.patch, choice, self.native)
            self.newton = Newton(self.jacobian, choice.newton)
            self._own_iteration = self.native.approach if choice.has_own_iteration else None

    def __enter__(self) -> "System":
        return self

    def __exit__(self, *_: Any) -> None:
        self.newton.destroy()
        self.jacobian.destroy()
        if "mass" in vars(self):
            self.mass.destroy()
        self.tidy()

    def tidy(self) -> None:
        """Free the parallel PETSc objects that Python has dropped. Only all ranks together can."""
        PETSc.garbage_cleanup(self.comm)

    @cached_property
    def mass(self) -> Matrix:
        """The state's mass matrix on the starting mesh."""
        with self.ledger.doing("set-up"):
            matrix = Matrix(self.patch, self.forms.mass, "thin")
            matrix.assemble(self._geometry)
        return matrix

    def install(self, u: Array, x: Array) -> None:
        """Write a state and controls into the user's functions."""
        self.controls.install(x)
        self.layout.write(self.problem.state, u)
        self.native.follow()

    def values(self, u: Array, x: Array, adjoint: Array | None = None) -> Values:
        values = self.controls.values(x) | {self.forms.state: self.layout.expand(u)}
        return values if adjoint is None else values | {self.forms.adjoint: self.layout.expand(adjoint)}

    def directions(self, states: Array, steps: Array) -> Values:
        return self.controls.directions(steps) | {self.forms.state: self.layout.expand(states)}

    def homogeneous(self, columns: Array) -> Array:
        """Without Dirichlet entries and null vectors, as a basis must be."""
        columns = columns.copy()
        columns[self.fixed] = 0.0
        return self.jacobian.null.remove(columns)

    def check_mesh(self, x: Array) -> None:
        if self._cells is not None:
            self.controls.install(x)
            if self._cells.are_inverted():
                raise InvertedMeshError("the shape turns cells of the mesh inside out")

    def squeeze(self, x: Array) -> Squeeze | None:
        """None if the mesh does not move."""
        self.controls.install(x)
        return None if self._cells is None else self._cells.squeeze()

    def with_boundary_values(self, u: Array, x: Array) -> Array:
        if self.lifting.is_active:
            self.controls.install(x)
            self._boundary_values = self.problem.dirichlet.values()
        u = u.copy()
        u[self.fixed] = self._boundary_values
        return u

    def solve(self, x: Array, guess: Array, tolerance: float, pseudo_steps: int) -> tuple[Array, float]:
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

    def residual(self, values: Values) -> Array:
        with self.ledger.doing("assembly"):
            residual = self.layout.collect(sums.residual(self.patch, values))
        residual[self.fixed] = 0.0
        null = self.jacobian.null
        return null.remove(residual, left=True) if null.is_declared else residual

    def integrals(self, values: Values) -> Array:
        with self.ledger.doing("assembly"):
            return total(self.comm, sums.integrals(self.patch, values))

    def forcing(self, values: Values, x: Array, steps: Array) -> tuple[Array, Array]:
        """For each column of steps: the change in the boundary data, and in the residual at otherwise fixed state."""
        with self.ledger.doing("assembly"):
            lifted = self.lifting.apply(x, steps)
            directions = self.directions(lifted, steps) if self.lifting.is_active else self.controls.directions(steps)
            change = self.layout.collect(sums.residual_derivative(self.patch, values, directions))
        change[self.fixed] = 0.0
        return lifted, change

    def state_gradient(self, values: Values, factors: Array) -> Array:
        """The gradient by the state of Σ factorₖ · integralₖ, less adjoint · residual if `values` has an adjoint."""
        with self.ledger.doing("assembly"):
            return self.layout.collect(
                sums.gradients(self.patch, values, factors, [self.forms.state])[self.forms.state]
            )

    def control_gradient(self, values: Values, x: Array, factors: Array) -> Array:
        """The same function's gradient by the controls, through the boundary data too."""
        with self.ledger.doing("assembly"):
            gradient = self.controls.pull_back(sums.gradients(self.patch, values, factors, self.controls.terminals))
            if self.lifting.is_active:
                gradient += self.lifting.pull_back(x, self.state_gradient(values, factors))
        return gradient
