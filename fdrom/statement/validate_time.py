"""Validates the time steps of a statement, or that it needs none."""

import ufl
from ufl.algorithms.analysis import extract_type
from ufl.domain import extract_domains

from fdrom.backend.coefficients import storage
from fdrom.base import InputError
from fdrom.base.rounding import HALF_PRECISION
from fdrom.statement.dependence import terminals
from fdrom.statement.functionals import Functional, integrals_of
from fdrom.statement.problem import Statement
from fdrom.statement.spaces import Terminal, name_of
from fdrom.statement.time import TimeSteps, kinds

NEEDS_TIME = "needs time steps; give the Problem `time=fdrom.TimeSteps(...)`"


def check_time(problem: Statement, present: set[Terminal]) -> None:
    """`present` is all that the equations and the outputs read."""
    if any(kinds(equation.residual) - {"last"} for equation in problem.equations):
        raise InputError("a residual is that of one step, and cannot hold over_time or at_every_step")
    rates = (node for form in problem.all_forms for node in extract_type(form, ufl.classes.Derivative))
    if any(type(node).__name__ == "TimeDerivative" for node in rates):
        raise InputError("Dt may stand only in a residual, and needs time=fdrom.TimeSteps(times, scheme=tableau)")
    if problem.time is None:
        for summand in problem.summands:
            if summand.when != "last":
                raise InputError(f"{summand.when} {NEEDS_TIME}")
        for control in problem.controls:
            if control.knots is not None:
                raise InputError(f"{control.label} has knots, and so {NEEDS_TIME}")
        return
    _check_outputs(problem)
    _check_roles(problem, problem.time, present)
    _check_initial(problem, problem.time)
    times = problem.time.times
    slack = HALF_PRECISION * (times[-1] - times[0])  # the round-off of summed steps
    for control in problem.controls:
        knots = None if control.is_stepwise else control.knots
        if knots is not None and (knots[0] > times[1] + slack or knots[-1] < times[-1] - slack):
            raise InputError(
                f"the knots of {control.label} run from {knots[0]:g} to {knots[-1]:g}, but must cover the steps, from"
                f" {times[1]:g} to {times[-1]:g}"
            )


def _check_outputs(problem: Statement) -> None:
    for output in problem.stated_outputs:
        found = set().union(*map(kinds, integrals_of(output)))
        if "at_every_step" not in found:
            continue
        if output is problem.objective:
            raise InputError("the objective is one number, and cannot hold at_every_step; use over_time")
        if isinstance(output, Functional) or len(found) > 1:
            raise InputError("at_every_step must hold a constraint's whole form, and cannot go into a Functional")


def _check_roles(problem: Statement, time: TimeSteps, present: set[Terminal]) -> None:
    controls = [control.coefficient for control in problem.controls]
    signals = [control.coefficient for control in problem.controls if control.knots is not None]
    for state, functions in time.previous.items():
        if state not in {*problem.states, *signals}:
            raise InputError(
                f"`previous` has the key {name_of(state)!r}, which is no state and no control with knots; write"
                " {u: u_old}"
            )
        if set(functions) & set(controls):
            raise InputError(
                f"a previous value of {name_of(state)!r} is a control. To control the initial state, make a Function u0"
                " for that, and pass initial={u: u0}"
            )
    if not problem.previous:
        raise InputError("`previous` has no state; map one to the function that holds its last value")
    roles = [*problem.states, *controls, *time.earlier, *time.clocks]
    for own in (*time.earlier, *time.clocks):
        if sum(bool(storage(other) & storage(own)) for other in roles) > 1:
            raise InputError("each function in `previous`, `time` and `step` must be its own, and no state or control")
    for state, functions in time.previous.items():
        if any(other is not own and storage(other) & storage(own) for own in functions for other in present):
            raise InputError(
                f"a form reads a previous value of {name_of(state)!r} through .sub() or .subfunctions, which UFL cannot"
                " differentiate; use split() or an index"
            )
        if not set(functions) & present:
            raise InputError(f"the previous value of {name_of(state)!r} appears in no form and no boundary condition")
    if set(problem.function_reads) & set(time.clocks):
        raise InputError("`time` or `step` is in a Functional's function; pass it in through one of the forms")


def _check_initial(problem: Statement, time: TimeSteps) -> None:
    changed = storage(*problem.states, *time.earlier)
    controls = {control.coefficient for control in problem.controls}
    for state, start in time.initial.items():
        what = f"the initial value of {name_of(state)!r}"
        reads = set(terminals(start))
        if state not in time.previous:
            raise InputError(f"{what} would have no effect, as no equation holds that state's Dt")
        if state in controls:
            raise InputError(f"{what} cannot be given, as that is a control; its previous values follow its knots")
        if set(extract_domains(start)) - {problem.mesh}:
            raise InputError(
                f"{what} is on another mesh; interpolate it into the state's space first, and a control in a form"
            )
        if (reads & controls or problem.moves_its_mesh) and any(storage(read) & changed for read in reads):
            raise InputError(f"{what} reads a state or a previous value, which the run changes; pass a copy")
