"""Boundary data that hold another equation's state.

Such data become a state of their own: a function that has them on their nodes, and is zero elsewhere. The equation's
state is then zero on those nodes, and every form reads the sum of the two. Derivatives of any order follow from that.
"""

from copy import copy
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.assembly.lowering.interpolation import interpolation
from fdrom.base import Array, InputError
from fdrom.statement.boundary import boundary_data, holders, indices_of, with_data
from fdrom.statement.dependence import terminals
from fdrom.statement.equations import Equation
from fdrom.statement.nodal import is_nodal
from fdrom.statement.spaces import in_field, tensor_of


class Handover(NamedTuple):
    """`data` is added to one field of `state`. `held` marks this rank's entries of that field which it sets."""

    state: fd.Function
    field: int
    data: fd.Function
    held: Array


def with_handovers(equations: list[Equation], earlier: list[fd.Function]) -> tuple[list[Equation], list[Handover]]:
    """The equations to solve, in order; none has a state in its boundary data, or an `earlier` value of one."""
    states = {equation.state for equation in equations}.union(earlier)
    solved: list[Equation] = []
    handovers: list[Handover] = []
    for equation in equations:
        passed = {n: c for n, c in enumerate(equation.bcs, start=1) if states & set(terminals(boundary_data(c)))}
        for field in sorted({_field(condition) for condition in passed.values()}):
            data = {n: boundary_data(condition) for n, condition in passed.items() if _field(condition) == field}
            interpolating, handover = _handed_over(equation, field, data)
            solved.append(interpolating)
            handovers.append(handover)
        if passed:
            equation = copy(equation)
            equation.bcs = [with_data(c, 0) if n in passed else c for n, c in enumerate(equation.bcs, start=1)]
        solved.append(equation)
    return solved, handovers


def _field(condition: fd.DirichletBC) -> int:
    return int(indices_of(condition)[0]) if len(condition.parent_function_space.subspaces) > 1 else 0


def _handed_over(equation: Equation, field: int, data: dict[int, Expr]) -> tuple[Equation, Handover]:
    """`data` are those of the conditions, by their number from one."""
    space = equation.state.function_space().subspaces[field].collapse()
    if not is_nodal(space):
        raise InputError(
            f"the boundary data of {equation.label} hold another state, which needs a space whose entries are values"
            " at nodes, such as Lagrange's; impose them weakly"
        )
    holder = fd.Function(space)
    holder.dat.data_wo[...] = holders(equation.state.function_space(), equation.bcs).subfunctions[field].dat.data_ro

    def entry(index: tuple[int, ...]) -> Expr:
        choices = [(number, given[index] if given.ufl_shape else given) for number, given in data.items()]
        return sum(ufl.conditional(abs(holder[index] - number) < 0.5, value, 0) for number, value in choices)

    function = fd.Function(space, name=f"{equation.state.name()} on the boundary")
    handover = Handover(equation.state, field, function, np.isin(holder.dat.data_ro, list(data)))
    wanted = tensor_of([entry(index) for index in np.ndindex(space.value_shape)], space.value_shape)
    return interpolation(wanted, function), handover


def whole_states(handovers: list[Handover]) -> dict[fd.Function, Expr]:
    """What the forms read in the place of each state that has handovers."""
    sums: dict[fd.Function, Expr] = {}
    for state, field, data, _ in handovers:
        sums[state] = sums.get(state, state) + in_field(data, state, field)
    return sums
