"""`from_pyadjoint`: the problem that a tape with one steady solve describes."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import ReducedFunctional, no_annotations

from fdrom.api.problem import Problem
from fdrom.base import InputError
from fdrom.statement.controls import Control, Limit
from fdrom.statement.dependence import is_nonlinear
from fdrom.statement.functionals import Constraint, Functional
from fdrom.statement.support import takes_one_step
from fdrom.tape.callbacks import honour_callbacks
from fdrom.tape.reading import Recording, refusal
from fdrom.tape.replay import hold_against_tape

NULL_SPACES = ("nullspace", "near_nullspace", "transpose_nullspace")
PASSED_ON = ("solver_parameters", "form_compiler_parameters", "appctx", *NULL_SPACES, "J", "Jp")
SAME_SOLUTION = ("options_prefix", "restrict", "pre_apply_bcs", "objective", "annotate")


@no_annotations
def from_pyadjoint(
    reduced_functional: ReducedFunctional,
    *,
    lower: Limit = None,
    upper: Limit = None,
    constraints: Iterable[Constraint] | Constraint = (),
    solver_parameters: dict[str, Any] | None = None,
    cross_check: bool = True,
) -> Problem:
    """A `Problem` on the tape's own state and controls. A bound serves all controls, or is a list with one for each.

    The tape may hold assignments, one solve, integrals, and arithmetic on them. With `cross_check`, the problem is
    held against the tape at its present controls and at a second point.
    """
    functional = reduced_functional
    _check_functional(functional)
    count = len(functional.controls)
    chosen = [range(count)[number] for number in functional.derivative_components or range(count)]
    lowers, uppers = (_each(bound, count, chosen) for bound in (lower, upper))
    variables = [functional.controls[number].block_variable for number in chosen]
    tape = Recording(functional.tape, functional.functional.block_variable, variables)
    residual = tape.residual()
    recorded = _settings(tape, residual)
    bounded = zip([variable.output for variable in variables], lowers, uppers, strict=True)
    controls = [Control(function, lower=low, upper=high, name=function.name()) for function, low, high in bounded]
    given = [constraints] if isinstance(constraints, Constraint) else constraints or ()
    stated: dict[str, Any] = recorded | ({"solver_parameters": solver_parameters} if solver_parameters else {})
    stated |= {"objective": tape.objective(float(functional.scale)), "constraints": [_restated(c, tape) for c in given]}
    problem = Problem(residual, tape.solve.func, controls=controls, bcs=tape.conditions(), **stated)
    for control in functional.controls:
        if isinstance(control.control, fd.Function):
            control.control.assign(control.tape_value())
    if cross_check:
        hold_against_tape(problem, tape, float(functional.scale), recorded.get("solver_parameters"))
    honour_callbacks(problem, functional, tape)
    return problem


def _check_functional(functional: ReducedFunctional) -> None:
    if not isinstance(functional, ReducedFunctional):
        raise InputError(f"from_pyadjoint needs a pyadjoint ReducedFunctional, not {type(functional).__name__}")
    for name in ("__call__", "derivative"):
        if getattr(type(functional), name) is not getattr(ReducedFunctional, name) or name in vars(functional):
            raise refusal(f"its {type(functional).__name__} has a {name} of its own, which is not on the tape")
    if functional.tape._checkpoint_manager is not None:
        raise refusal("it has a checkpoint schedule, and so does not keep its values; leave out enable_checkpointing")


def _each(bound: Limit, count: int, chosen: list[int]) -> list[Any]:
    if not isinstance(bound, list | tuple):
        return [bound] * len(chosen)
    if len(bound) not in (count, len(chosen)):
        raise InputError(f"a list of bounds needs one entry for each of the {count} controls")
    return [bound[number] for number in chosen] if len(bound) == count else list(bound)


def _settings(tape: Recording, residual: ufl.Form) -> dict[str, Any]:
    """The arguments of the tape's solve, for a `Problem`."""
    block = tape.solve
    given = {key: value for key, value in block.forward_kwargs.items() if value is not None}
    if others := [key for key in given if key not in PASSED_ON + SAME_SOLUTION]:
        raise refusal(f"its solver has a {others[0]}, whose effect on the solution fdrom cannot follow")
    if is_nonlinear(residual, block.func):
        if option := takes_one_step(given.get("solver_parameters")):
            raise refusal(f"with {option}, its solver stops before the nonlinear equation is solved")
        jacobian = getattr(block, "problem_J", None)
        if isinstance(jacobian, ufl.Form) and jacobian.signature() != fd.derivative(block.lhs, block.func).signature():
            given["J"] = jacobian
    forms = {key: tape.substituted(block, given[key]) for key in ("J", "Jp") if isinstance(given.get(key), ufl.Form)}
    return {key: given[key] for key in PASSED_ON if key in given} | forms


def _restated(constraint: Constraint, tape: Recording) -> Constraint:
    """A constraint may read functions that the tape assigns from the controls."""
    if not isinstance(constraint, Constraint):
        return constraint
    restated = copy(constraint)
    if isinstance(constraint.form, Functional):
        restated.form = copy(constraint.form)
        restated.form.forms = [tape.at_the_end(form) for form in constraint.form.forms]
        is_same = all(a is b for a, b in zip(restated.form.forms, constraint.form.forms, strict=True))
    else:
        restated.form = tape.at_the_end(constraint.form)
        is_same = restated.form is constraint.form
    return constraint if is_same else restated
