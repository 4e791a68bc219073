"""Splits a mixed state whose fields can be solved in turn, such as a filtered density and then a displacement.

Each *piece* is an equation of its own, whose state shares its memory with those fields. A piece is often linear where
the whole is not, and may keep its factorization while the others change.
"""

from graphlib import TopologicalSorter
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from scipy.sparse.csgraph import connected_components
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fdrom.assembly.quadrature_degree import frozen
from fdrom.backend.coefficients import sharing_memory
from fdrom.backend.forms import by_test_field
from fdrom.statement.boundary import boundary_data, indices_of, with_data
from fdrom.statement.equations import NULL_SPACES, Equation
from fdrom.statement.points import point_integrals
from fdrom.statement.spaces import is_real, joined
from fdrom.statement.transfers import between_meshes

FOR_THE_WHOLE = ("J", "Jp", *NULL_SPACES, "appctx", "form_compiler_parameters")


class Piece(NamedTuple):
    equation: Equation
    fields: list[int]


def undivided(equation: Equation) -> Piece:
    return Piece(equation, list(range(len(equation.state.subfunctions))))


def pieces_of(equation: Equation) -> list[Piece]:
    """In the order of solving. There is one if the fields all depend on each other, or if the user chose a solver."""
    state = equation.state
    whole = undivided(equation)
    fields = whole.fields
    has_solver = equation.solver_parameters or any(getattr(equation, name) is not None for name in FOR_THE_WHOLE)
    reads_elsewhere = point_integrals(equation.residual) or between_meshes(equation.residual)
    if len(fields) == 1 or has_solver or any(map(is_real, state.function_space())) or reads_elsewhere:
        return [whole]
    blocks = by_test_field(equation.residual)
    if len(blocks) < len(fields) or not all(map(indices_of, equation.bcs)):
        return [whole]
    singles = [part_of(state, [field]) for field in fields]
    reads = [expand_derivatives(ufl.replace(blocks[i], {state: joined(singles)})).coefficients() for i in fields]
    needs = np.array([[any(single is read for read in own) for single in singles] for own in reads])
    count, labels = connected_components(needs, connection="strong")
    groups = [np.flatnonzero(labels == label).tolist() for label in range(count)]
    if count == 1 or not all(needs[np.ix_(group, group)].any() for group in groups):
        return [whole]
    order = TopologicalSorter({n: set(labels[needs[group].any(axis=0)]) - {n} for n, group in enumerate(groups)})
    parts = [(part_of(state, groups[n]), groups[n]) for n in order.static_order()]
    meaning = {state: put_together(parts)}
    return [Piece(_equation(equation, part, own, blocks, meaning), own) for part, own in parts]


def put_together(parts: list[tuple[fd.Function, list[int]]]) -> Expr:
    """The whole state, from the pieces' states and their fields."""
    by_field = {field: own for part, fields in parts for field, own in zip(fields, _by_field(part), strict=True)}
    return joined([by_field[field] for field in sorted(by_field)])


def _by_field(function: fd.Function | ufl.Argument) -> tuple[Expr, ...]:
    return fd.split(function) if len(function.function_space().subspaces) > 1 else (function,)


def part_of(state: fd.Function, fields: list[int]) -> fd.Function:
    """A function that has the memory of some fields."""
    return sharing_memory([state.subfunctions[field] for field in fields], state.name())


def _equation(
    whole: Equation, part: fd.Function, fields: list[int], blocks: dict[int, ufl.Form], meaning: dict[fd.Function, Expr]
) -> Equation:
    space = part.function_space()
    conditions = []
    forms = [
        ufl.replace(frozen(blocks[field]), meaning | {blocks[field].arguments()[0]: test})
        for field, test in zip(fields, _by_field(fd.TestFunction(space)), strict=True)
    ]
    for condition in (c for c in whole.bcs if indices_of(c)[0] in fields):
        held = space.sub(fields.index(indices_of(condition)[0])) if len(fields) > 1 else space
        for component in indices_of(condition)[1:]:
            held = held.sub(component)
        conditions.append(with_data(condition, boundary_data(condition), held))
    return Equation(expand_derivatives(sum(forms)), part, bcs=conditions, name=whole.name)
