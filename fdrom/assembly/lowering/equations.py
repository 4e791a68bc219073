"""The lowering pass: from the user's equations to those that are solved, with the map back to the user's states.

1. Boundary data that hold another state become an equation of their own (`coupled_bcs`, by an `interpolation`).
2. A block-triangular mixed state is split into an equation for each block (`block_split`).
3. Previous values are rewritten as their states were.
4. Initial values become Dirichlet conditions on every node (`initial_values`).
"""

from collections.abc import Container
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from fdrom.assembly.lowering.block_split import part_of, pieces_of, put_together, undivided
from fdrom.assembly.lowering.coupled_bcs import Handover, whole_states, with_handovers
from fdrom.assembly.lowering.initial_values import conditions_everywhere
from fdrom.statement.dependence import terminals
from fdrom.statement.problem import Statement
from fdrom.statement.spaces import Terminal
from fdrom.statement.time import TimeSteps


class Lag(NamedTuple):
    """The state of the lowered equation with this `number`, so many `steps` ago."""

    number: int
    steps: int


class Lowering:
    """`equations` are in the order of solving, and none has a state in its boundary data.

    It makes every function that their kernels read in the place of the user's. `pieces` has the equations that stand
    for each whole state, `adjoints` a stand-in for each equation's adjoint, and `lags` the previous values.
    """

    def __init__(self, problem: Statement) -> None:
        earlier = [function for functions in problem.previous.values() for function in functions]
        equations, self.handovers = with_handovers(problem.equations, earlier)
        # With few controls there are few solves, and one basis for all fields serves them well.
        may_split = any(control.is_field for control in problem.controls) and not self.handovers
        self.pieces = {e.state: pieces_of(e) if may_split else [undivided(e)] for e in equations}
        self.equations = [piece.equation for pieces in self.pieces.values() for piece in pieces]
        self.adjoints = [fd.Function(equation.state.function_space()) for equation in self.equations]
        self._numbers = {equation.state: number for number, equation in enumerate(self.equations)}

        self._coordinates = {problem.mesh.coordinates: fd.SpatialCoordinate(problem.mesh)}
        # For each of the user's functions that the kernels do not read as it is, what they read.
        self.meanings: dict[fd.Function, Expr] = whole_states(self.handovers)
        for state, pieces in self.pieces.items():
            if len(pieces) > 1:
                self.meanings[state] = put_together([(piece.equation.state, piece.fields) for piece in pieces])

        self.lags: dict[fd.Function, Lag] = {}
        self._lagged_handovers: list[Handover] = []
        for state, functions in problem.previous.items():
            for steps, function in enumerate(functions, start=1):
                self._lower_previous(state, function, steps)

    def _lower_previous(self, state: fd.Function, function: fd.Function, steps: int) -> None:
        pieces = self.pieces[state]
        parts = [part_of(function, piece.fields) for piece in pieces] if len(pieces) > 1 else [function]
        for piece, part in zip(pieces, parts, strict=True):
            self.lags[part] = Lag(self._numbers[piece.equation.state], steps)
        if len(pieces) > 1:
            self.meanings[function] = put_together([(p, own.fields) for p, own in zip(parts, pieces, strict=True)])
        lagged = []
        for handover in self.handovers:
            if handover.state is state:
                data = fd.Function(handover.data.function_space())
                self.lags[data] = Lag(self._numbers[handover.data], steps)
                lagged.append(handover._replace(state=function, data=data))
        self.meanings |= whole_states(lagged)
        self._lagged_handovers += lagged

    def lowered(self, form: Any) -> Any:
        """A form or an expression of the user's, in the lowered states."""
        meanings = self.meanings | self._coordinates
        changes = {terminal: meanings[terminal] for terminal in terminals(form) if terminal in meanings}
        return ufl.replace(form, changes) if changes else form

    def initial_values(self, time: TimeSteps, controls: list[Terminal]) -> dict[int, Any]:
        """By the equation's number: a function to copy, or Dirichlet conditions, whose derivatives a lifting has."""
        values = {}
        for state, start in time.initial.items():
            space = state.function_space()
            is_copied = isinstance(start, fd.Function) and start.function_space() == space and start not in {*controls}
            for equation, fields in self.pieces[state]:
                number = self._numbers[equation.state]
                if not is_copied:
                    values[number] = conditions_everywhere(start, space, fields, equation.state.function_space())
                else:
                    values[number] = start if equation.state is state else part_of(start, fields)
        return values

    def is_handed_over(self, state: fd.Function) -> bool:
        """Whether a lowered state is another's boundary data."""
        return any(handover.data is state for handover in self.handovers)

    def fields_of(self, state: fd.Function) -> list[tuple[int, int]]:
        """For each field of a whole state, the number of its equation, and its place in that equation's state."""
        places = {
            field: (self._numbers[piece.equation.state], place)
            for piece in self.pieces[state]
            for place, field in enumerate(piece.fields)
        }
        return [places[field] for field in sorted(places)]

    def make_whole(self, written: Container[Terminal]) -> None:
        """These functions have just been given their lowered values. Give the user's among them their own again.

        Pieces share the memory of their whole, so only what was handed over is missing.
        """
        for state, field, data, _ in (*self.handovers, *self._lagged_handovers):
            if state in written:
                state.subfunctions[field].dat.data[...] += data.dat.data_ro
