"""The lifting: how Dirichlet data change with the controls."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fdrom.assembly.controls.control_map import ControlMap
from fdrom.assembly.controls.maps import Group
from fdrom.assembly.dirichlet import Dirichlet
from fdrom.assembly.terms import along_constants
from fdrom.assembly.tuning import DIFFERENCE_STEPS
from fdrom.base import COMPILATION, Array, anywhere, largest, total
from fdrom.statement.boundary import boundary_data, held_part, with_data
from fdrom.statement.dependence import reads_cells, reads_position, terminals
from fdrom.statement.shape.periodic import has_seams
from fdrom.statement.spaces import Terminal
from fdrom.statement.surfaces import resolution, width

# A control, a direction for it (None for a difference), and the conditions' derivatives along that, by their number.
Part = tuple[Group, Terminal | None, dict[int, fd.DirichletBC]]


class Lifting:
    """The derivative of the boundary data by the controls, at the installed controls `x`."""

    def __init__(self, dirichlet: Dirichlet, controls: ControlMap) -> None:
        self.dirichlet = dirichlet
        self.controls = controls
        self.forms = controls.forms
        self.is_affine = True
        self.moves_with_shape = False
        self._parts: list[Part] = []
        self._columns: dict[Group, tuple[Array, Array]] = {}
        self._transposes: dict[tuple[int, Terminal], tuple[fd.Cofunction, Any, fd.Cofunction]] = {}
        for group in controls.groups:
            data = dict(enumerate(map(boundary_data, dirichlet.conditions)))
            if group.terminal is self.forms.mesh.coordinates:
                moved = {n: c for n, c in enumerate(dirichlet.conditions) if self._moves_data(group, c)}
                self.moves_with_shape = bool(moved)
                if any(reads_cells(data[n], c.function_space()) for n, c in moved.items()):
                    self._parts.append((group, None, {}))
                    self.is_affine = False
                    continue
                position = {fd.SpatialCoordinate(self.forms.mesh): group.terminal}
                data = {number: ufl.replace(data[number], position) for number in moved}
            with self.forms.counters.doing(COMPILATION):
                self._differentiate(group, data)
        self.is_active = bool(self._parts)

    def _differentiate(self, group: Group, expressions: dict[int, Expr]) -> None:
        terminal = group.terminal
        uniform = group.terminal in self.forms.directions
        direction = self.forms.directions[terminal] if uniform else fd.Function(terminal.function_space())
        derivatives = {}
        for number, data in expressions.items():
            if terminal in terminals(data):
                if uniform:
                    derivative = along_constants(data, {terminal: direction}, self.forms.mesh)
                else:
                    derivative = expand_derivatives(ufl.derivative(data, terminal, direction))
                self.is_affine &= not set(terminals(derivative)) & set(self.controls.terminals)
                derivatives[number] = with_data(self.dirichlet.conditions[number], derivative)
        if derivatives:
            self._parts.append((group, direction, derivatives))
            self.dirichlet.values(derivatives)

    def _moves_data(self, group: Group, condition: fd.DirichletBC) -> bool:
        """Whether any change of shape can alter a condition's data."""
        data = boundary_data(condition)
        space = condition.function_space()
        mesh = self.forms.mesh
        is_copied = isinstance(data, fd.Function) and data.function_space() == space
        if not isinstance(data, ufl.classes.Zero) and not is_copied and reads_cells(data, space):
            return True
        if not reads_position(data, mesh):
            return False
        coordinates = mesh.coordinates.function_space()
        marks = condition.sub_domain
        if has_seams(mesh) or type(condition) is not fd.DirichletBC:
            return True
        by_node = group.moves()[self.forms.layout_of(group.terminal).places[0]].reshape(-1, coordinates.block_size)
        has_own_nodes = not np.array_equal(condition.nodes, fd.DirichletBC(space, 0, marks).nodes)
        moves = by_node[fd.DirichletBC(coordinates, 0, marks).nodes].any()
        return anywhere(self.forms.comm, has_own_nodes or moves)

    def _difference(self, group: Group, x: Array, step: Array) -> Array:
        """UFL has no shape derivative of an interpolant that reads the cells' shapes, so this is a central difference.

        A move by δ errs by (δ / cell)², and by the coordinates' round-off over δ. Its length balances the two.
        """
        mesh = self.forms.mesh
        largest_move = largest(mesh.comm, group.directions(step[group.at]))
        if largest_move == 0:
            return np.zeros(len(self.dirichlet.dofs))
        cell = width(mesh) / mesh.coordinates.function_space().dim() ** (1 / mesh.topological_dimension)
        length = np.cbrt(resolution(mesh) * cell**2) / largest_move
        ends = []
        for sign in (1, -1):
            self.controls.install(x + sign * length * step)
            ends.append(self.dirichlet.values())
        self.controls.install(x)
        return (ends[0] - ends[1]) / (2 * length)

    def _along(self, part: Part, x: Array, mu: Array) -> Array:
        group, direction, derivatives = part
        if direction is None:
            step = np.zeros_like(x)
            step[group.at] = mu
            return self._difference(group, x, step)
        self.forms.write(direction, group.directions(mu))
        change = self.dirichlet.values(derivatives)
        for piece in direction.subfunctions:  # the forms share a constant's direction, and expect it zero
            piece.dat.data[...] = 0.0
        return change

    def forget(self) -> None:
        """Other data than the controls have changed."""
        self._columns.clear()

    def _matrix(self, part: Part, x: Array) -> Array:
        group = part[0]
        if group not in self._columns or not (self.is_affine or group.spread.same(self._columns[group][0], x)):
            columns = [self._along(part, x, (group.numbers() == n).astype(float)) for n in range(group.count)]
            self._columns[group] = (x.copy(), np.column_stack(columns))
        return self._columns[group][1]

    def apply(self, x: Array, steps: Array) -> Array:
        """The change of the state's Dirichlet entries for each column of steps, as owned arrays."""
        lifted = np.zeros((self.dirichlet.layout.owned, steps.shape[1]))
        for part in self._parts:
            self.controls.install(x)
            mu = steps[part[0].at]
            if part[0].is_field:
                lifted[self.dirichlet.dofs] += np.column_stack([self._along(part, x, column) for column in mu.T])
            else:
                lifted[self.dirichlet.dofs] += self._matrix(part, x) @ part[0].spread.from_first(mu)
        return lifted

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """The gradient by the controls that comes from an owned gradient by the state's Dirichlet entries."""
        result = np.zeros(len(x))
        at_boundary = gradient[self.dirichlet.dofs]
        for part in self._parts:
            self.controls.install(x)
            group, direction, derivatives = part
            if group.is_field and direction is not None:
                for number, condition in derivatives.items():
                    result[group.at] += group.pull_back(self._transposed(number, condition, direction, at_boundary))
            else:
                result[group.at] += total(self.forms.comm, at_boundary @ self._matrix(part, x))[group.numbers()]
        return result

    def curvature(self, x: Array, gradient: Array, steps: Array) -> Array:
        """The derivative of `pull_back` along each column of steps."""
        here = self.pull_back(x, gradient)
        length = DIFFERENCE_STEPS.boundary_data
        return np.column_stack([self.pull_back(x + length * step, gradient) - here for step in steps.T]) / length

    def _transposed(self, number: int, condition: fd.DirichletBC, direction: Terminal, at_boundary: Array) -> Array:
        layout = self.dirichlet.layout
        held = self.dirichlet.holder == number
        weights = np.zeros(layout.owned)
        weights[self.dirichlet.dofs[held]] = at_boundary[held]
        layout.write(self.dirichlet.scratch, weights)
        part = held_part(self.dirichlet.scratch, condition)
        target = self.forms.layout_of(direction)
        if boundary_data(condition) is direction and target.space == condition.function_space().collapse():
            return np.pad(part.dat.data_ro.ravel(), (0, target.size - target.owned))
        if (number, direction) not in self._transposes:
            space = direction.function_space()
            dual = fd.Cofunction(condition.function_space().collapse().dual())
            linear = fd.interpolate(ufl.replace(boundary_data(condition), {direction: fd.TestFunction(space)}), dual)
            self._transposes[number, direction] = (dual, fd.get_interpolator(linear), fd.Cofunction(space.dual()))
        dual, interpolator, result = self._transposes[number, direction]
        dual.dat.data_wo[...] = part.dat.data_ro
        return np.pad(target.read(interpolator.assemble(tensor=result)), (0, target.size - target.owned))
