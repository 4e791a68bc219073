"""A tape's solves, projections and interpolations, each as an equation."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import Block
from ufl.core.expr import Expr

from fdrom.assembly.lowering.interpolation import interpolation, is_nodal
from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.statement.boundary import boundary_data, with_data
from fdrom.statement.dependence import is_nonlinear
from fdrom.statement.equations import Equation
from fdrom.statement.validate import takes_one_step
from fdrom.tape.blocks import is_linear, refusal
from fdrom.tape.reading import WRITE_IT_IN, Recording

NULL_SPACES = ("nullspace", "near_nullspace", "transpose_nullspace")
PASSED_ON = ("solver_parameters", "form_compiler_parameters", "appctx", *NULL_SPACES, "J", "Jp")
SAME_SOLUTION = ("options_prefix", "restrict", "pre_apply_bcs", "objective", "annotate")


def equation_of(tape: Recording, step: Block, solver_parameters: dict[str, Any] | None) -> Equation:
    """`solver_parameters` take the place of a solve's own. A projection keeps fdrom's default."""
    state = tape.states[step]
    if not isinstance(step, backend.SolveBlock):
        if not is_nodal(state.function_space()):
            raise refusal(
                f"it interpolates into {state.name()!r}, whose entries are not values at nodes, or whose space is"
                f" mixed; use project, or {WRITE_IT_IN}"
            )
        return interpolation(tape.interpolated(step), state)
    left = backend.solve_of(step).left
    right = tape.right_side(step)
    if not isinstance(left, ufl.Form) or not isinstance(right, ufl.Form | None):
        raise refusal("a solve takes an assembled matrix or vector; solve with the forms")
    residual = tape.substituted(step, left)
    if is_linear(step):
        residual = fd.action(residual, state)
    if right is not None:
        residual -= tape.substituted(step, right)
    settings = _settings(tape, step, residual)
    if solver_parameters and not isinstance(step, backend.ProjectBlock):
        settings["solver_parameters"] = solver_parameters
    return Equation(residual, state, bcs=conditions(tape, step, tape.field), **settings)


def conditions(tape: Recording, solve: Block, value: Callable[[BlockVariable], Expr]) -> list[fd.DirichletBC]:
    """`value` gives what stands for each variable in the data."""
    found = []
    for variable in solve.get_dependencies():
        if isinstance(condition := variable.output, fd.DirichletBC):
            maker = tape.maker(variable)
            if recorded := maker.get_dependencies():
                data = value(recorded[0])
            else:
                data = ufl.replace(
                    boundary_data(condition), tape.constants(maker) | {v.output: value(v) for v in tape.inputs(maker)}
                )
            found.append(with_data(condition, data))
    return found + [
        condition for condition in backend.solve_of(solve).conditions if not isinstance(condition, fd.DirichletBC)
    ]


def _settings(tape: Recording, solve: Block, residual: ufl.Form) -> dict[str, Any]:
    """The solve's further arguments."""
    recorded = backend.solve_of(solve)
    given = {key: value for key, value in recorded.settings.items() if value is not None}
    if others := [key for key in given if key not in PASSED_ON + SAME_SOLUTION]:
        raise refusal(f"its solver has a {others[0]}, whose effect on the solution fdrom cannot follow")
    if is_nonlinear(residual, tape.states[solve]):
        if option := takes_one_step(given.get("solver_parameters")):
            raise refusal(f"with {option}, its solver stops before the nonlinear equation is solved")
        jacobian = recorded.jacobian
        exact = fd.derivative(recorded.left, recorded.unknown)
        if isinstance(jacobian, ufl.Form) and jacobian.signature() != exact.signature():
            given["J"] = jacobian
    forms = {key: tape.substituted(solve, given[key]) for key in ("J", "Jp") if isinstance(given.get(key), ufl.Form)}
    return {key: given[key] for key in PASSED_ON if key in given} | forms
