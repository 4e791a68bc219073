"""One equation within a system: its boundary data, its solver, and its coupling to the states before it."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from fdrom.assembly.assembler import Assembler
from fdrom.assembly.controls.control_map import ControlMap
from fdrom.assembly.lifting import Lifting
from fdrom.assembly.patch import Values
from fdrom.assembly.terms import CompiledEquation
from fdrom.base import COMPILATION, Array, SolveError, anywhere, destroy, norm
from fdrom.base.rounding import EPSILON, HALF_PRECISION
from fdrom.pde.coupling import Coupling
from fdrom.pde.firedrake_solver import NativeSolvers
from fdrom.pde.jacobian import Jacobian
from fdrom.pde.newton import Equations, Newton, full_steps
from fdrom.pde.nonlinear_solve import Globalization, Solution
from fdrom.pde.parameters import SolverChoice
from fdrom.pde.recycling import RECYCLING, RecentSpace
from fdrom.pde.sharing import have_one_operator
from fdrom.statement.boundary import boundary_data
from fdrom.statement.dependence import terminals

LAST_DIGITS = 16 * EPSILON  # a margin over one rounding, as a kernel takes several


class SharedSolver:
    """An equation's matrix, with its factorization and Newton's method. Equations with one operator share it."""

    def __init__(self, patch: Assembler, equation: CompiledEquation) -> None:
        stated = equation.stated
        self.choice = SolverChoice.of(stated.solver_parameters, stated.J is not None, stated.Jp is not None)
        self.native = NativeSolvers(patch.forms, equation)
        self.jacobian = Jacobian(self.native, patch, self.choice)
        self.newton = Newton(self.jacobian, self.choice.newton)
        self.space: RecentSpace | None = None  # for rough solves, while those save time

    def destroy(self) -> None:
        destroy(self.newton, self.jacobian)


class EquationSolver:
    """`couplings` has the residual's derivative by each earlier state that the controls change, by its number."""

    def __init__(
        self, patch: Assembler, controls: ControlMap, equation: CompiledEquation, earlier: list["EquationSolver"]
    ) -> None:
        forms = patch.forms
        self.patch = patch
        self.equation = equation
        self.counters = forms.counters
        self.layout = equation.layout
        self.fixed = equation.dirichlet.dofs
        self.lifting = Lifting(equation.dirichlet, controls)
        self._boundary_values = equation.dirichlet.values()
        linear = [other for other in earlier if other.solver.jacobian.is_linear]
        with self.counters.doing(COMPILATION):
            twin = next((other for other in linear if have_one_operator(forms, other.equation, equation)), None)
        self.solver: SharedSolver = SharedSolver(patch, equation) if twin is None else twin.solver
        self.solver.jacobian.inverse.equations += twin is not None
        read = [s.equation for s in earlier if s.is_controlled and forms.depends(equation, [s.equation.state])]
        self.couplings: dict[int, Coupling] = {other.number: Coupling(patch, equation, other.state) for other in read}
        data = {terminal for condition in equation.stated.bcs for terminal in terminals(boundary_data(condition))}
        self.boundary_changes = bool(data.intersection(forms.changing))
        is_read = bool(read or forms.lags) or forms.depends(equation, [*controls.terminals, *forms.changing])
        # An equation that differs between the instants counts as that too.
        self.is_controlled: bool = is_read or self.lifting.is_active or self.boundary_changes
        self._solution: Solution | None = None

    def with_boundary_values(self, u: Array) -> Array:
        """At the installed controls and data."""
        if self.lifting.is_active or self.boundary_changes:
            self._boundary_values = self.equation.dirichlet.values()
        u = u.copy()
        u[self.fixed] = self._boundary_values
        return u

    def homogeneous(self, columns: Array) -> Array:
        columns = columns.copy() if self.is_controlled else np.zeros_like(columns)
        columns[self.fixed] = 0.0
        return self.solver.jacobian.null.remove(columns)

    def residual(self, values: Values) -> Array:
        with self.counters.doing("assembly"):
            residual = self.layout.collect(self.patch.residual_of(values, self.equation))
        residual[self.fixed] = 0.0
        null = self.solver.jacobian.null
        return null.remove(residual, left=True) if null.is_declared else residual

    def row_weights(self) -> Array:
        return self.solver.jacobian.row_weights() if self.is_controlled else np.zeros(self.layout.owned)

    def _equations(self, given: Values, tolerance: float, poll: Callable[[], None]) -> Equations:
        last: tuple[Array, Array] | None = None  # each way of solving begins with the guess's residual

        def values(u: Array) -> Values:
            return given | {self.equation.state: self.layout.expand(u)}

        def residual(u: Array) -> Array:
            nonlocal last
            poll()
            if last is None or anywhere(self.layout.comm, not np.array_equal(u, last[0])):
                last = (u.copy(), self.residual(values(u)))
            return last[1].copy()

        def noise(u: Array) -> Array:
            random = np.random.default_rng(0)
            moved = {key: own * (1 + LAST_DIGITS * random.uniform(-1, 1, own.shape)) for key, own in given.items()}
            return self.residual(moved | {self.equation.state: self.layout.expand(u)}) - residual(u)

        return Equations(residual, values, tolerance, noise)

    def solve_roughly(self, given: Values, guess: Array, space: RecentSpace) -> Array:
        """Newton's method, with each step from the `space`."""
        jacobian = self.solver.jacobian
        equations = self._equations(given, RECYCLING.trusted, poll=lambda: None)
        start = self.with_boundary_values(guess)
        wanted = equations.tolerance * norm(self.layout.comm, equations.residual(start))
        if wanted == 0:
            return start
        steps = full_steps(jacobian, equations, start, lambda residual, _: space.solve(residual))
        for state, _ in islice(steps, RECYCLING.steps):
            if jacobian.is_linear or norm(self.layout.comm, equations.residual(state)) <= wanted:
                return state
        raise SolveError("Newton's method on the reduced model is slow")

    def solve(
        self, given: Values, guess: Array, tolerance: float, pseudo_steps: int, poll: Callable[[], None]
    ) -> Solution:
        """`given` has the installed controls and the earlier states. A state that no control reaches is kept."""
        if self._solution is not None and self._solution[1] <= tolerance:
            return self._solution
        solver = self.solver
        layout = self.layout
        own_iteration = solver.native.approach if solver.choice.has_own_iteration else None
        globalization = Globalization(solver.newton, self._equations(given, tolerance, poll), own_iteration)
        u, error = globalization.solve(self.with_boundary_values(guess), pseudo_steps)
        sizes = layout.part_sizes(u)
        floors = HALF_PRECISION * layout.part_sizes(guess)
        vanished = (sizes > 0) & (sizes < floors)
        if vanished.any() and (solver.jacobian.equilibration.scales(sizes) < floors)[vanished].any():
            # Perhaps only the guess's round-off is left there.
            u, error = globalization.solve(self.with_boundary_values(u * ~vanished[layout.parts]), pseudo_steps)
        self._solution = None if self.is_controlled else (u, error)
        return u, error
