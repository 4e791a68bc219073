"""`from_pyadjoint`: the problem that a tape describes."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import firedrake as fd
from pyadjoint import ReducedFunctional, no_annotations

from fdrom.api.problem import Problem
from fdrom.backend import tape as backend
from fdrom.base import InputError
from fdrom.statement.constraints import Constraint
from fdrom.statement.controls import Control, Limit
from fdrom.statement.functionals import Functional, integrals_of
from fdrom.statement.names import given_name
from fdrom.statement.time import kinds
from fdrom.tape.blocks import refusal
from fdrom.tape.callbacks import honour_callbacks
from fdrom.tape.loop import Loop, has_loop
from fdrom.tape.reading import Recording
from fdrom.tape.refusals import refuse_accumulation, refuse_long_expressions, refuse_running_sums, refuse_unlike_steps
from fdrom.tape.repeats import Repeats
from fdrom.tape.replay import hold_against_tape
from fdrom.tape.steps import equation_of
from fdrom.tape.timed import Bounds, controls_of, follow_signals, hold_against_loop
from fdrom.tape.tolerances import LOOPS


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
    """A `Problem` on the tape's own states and controls. A bound serves all controls, or is a list with one for each.

    The tape may hold solves, `assign`, `interpolate`, `project`, integrals, and arithmetic on those. Each solve keeps
    its solver, unless `solver_parameters` are given for all. With `cross_check`, the problem is held against the
    tape at its present controls and at a second point. A time loop becomes `TimeSteps`, with step n at the time n,
    and is held against the tape's states at its present controls alone.
    """
    functional = reduced_functional
    _check_functional(functional)
    count = len(functional.controls)
    chosen = [range(count)[number] for number in functional.derivative_components or range(count)]
    lowers, uppers = (_each(bound, count, chosen) for bound in (lower, upper))
    variables = [functional.controls[number].block_variable for number in chosen]
    given = [constraints] if isinstance(constraints, Constraint) else list(constraints or ())
    limited = [form for c in given if isinstance(c, Constraint) for form in integrals_of(c.form)]
    tape = Recording(functional.tape, functional.functional.block_variable, variables, limited)
    bounds = dict(zip(variables, zip(lowers, uppers, strict=True), strict=True))
    scale = float(functional.scale)
    if len(bounds) < len(variables):
        raise InputError("a control is listed twice; join the two into one control")
    refuse_long_expressions(tape)
    repeats = Repeats(tape)
    loop = None
    if has_loop(repeats):
        refuse_running_sums(repeats)
        try:
            loop = Loop(repeats)
            problem = _with_time(loop, bounds, given, solver_parameters, scale)
        except InputError:
            if len(tape.states) > LOOPS.longest_chain or any(kinds(form) - {"last"} for form in limited):
                refuse_accumulation(tape, len(repeats.passes))
                raise
            loop = None
    if loop is None:
        refuse_unlike_steps(tape)
        problem = _as_a_chain(tape, bounds, given, solver_parameters, scale)
    if len(problem.equations) == 1:  # as in Problem(F, u)
        problem.state_names = [given_name(problem.state) or "state"]
    for control in functional.controls:
        if isinstance(control.control, fd.Function):
            control.control.assign(control.tape_value())
    if loop is not None:
        follow_signals(problem, loop)
        if cross_check:
            hold_against_loop(problem, loop, scale)
    elif cross_check:
        hold_against_tape(problem, tape, scale)
    honour_callbacks(problem, functional, tape)
    return problem


def _as_a_chain(
    tape: Recording, bounds: Bounds, given: list[Constraint], parameters: dict[str, Any] | None, scale: float
) -> Problem:
    return Problem(
        [equation_of(tape, step, parameters) for step in tape.states],
        objective=tape.objective(scale),
        controls=[Control(v.output, lower=low, upper=high, name=v.output.name()) for v, (low, high) in bounds.items()],
        constraints=[_restated(constraint, tape) for constraint in given],
    )


def _with_time(
    loop: Loop, bounds: Bounds, given: list[Constraint], parameters: dict[str, Any] | None, scale: float
) -> Problem:
    equations = loop.equations(parameters)
    objective = loop.objective(scale)
    constraints = [_restated(constraint, loop) for constraint in given]
    controls = controls_of(loop, bounds)
    return Problem(equations, objective=objective, controls=controls, constraints=constraints, time=loop.time_steps())


def _check_functional(functional: ReducedFunctional) -> None:
    if not isinstance(functional, ReducedFunctional):
        raise InputError(f"from_pyadjoint needs a pyadjoint ReducedFunctional, not {type(functional).__name__}")
    for name in ("__call__", "derivative"):
        if getattr(type(functional), name) is not getattr(ReducedFunctional, name) or name in vars(functional):
            raise refusal(f"its {type(functional).__name__} has a {name} of its own, which is not on the tape")
    if backend.has_checkpoint_schedule(functional.tape):
        raise refusal("it has a checkpoint schedule, and so does not keep its values; leave out enable_checkpointing")


def _each(bound: Limit, count: int, chosen: list[int]) -> list[Any]:
    if not isinstance(bound, list | tuple):
        return [bound] * len(chosen)
    if len(bound) not in (count, len(chosen)):
        raise InputError(f"a list of bounds needs one entry for each of the {count} controls")
    return [bound[number] for number in chosen] if len(bound) == count else list(bound)


def _restated(constraint: Constraint, tape: Recording | Loop) -> Constraint:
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
