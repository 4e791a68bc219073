"""Validates the scenarios of a statement."""

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from fdrom.backend.coefficients import storage
from fdrom.base import InputError, anywhere
from fdrom.base.members import Members
from fdrom.statement.dependence import terminals
from fdrom.statement.functionals import Measured, inputs_of
from fdrom.statement.problem import Statement
from fdrom.statement.risk_measures import WeightedSum
from fdrom.statement.scenarios import Scenarios
from fdrom.statement.spaces import Terminal, name_of


def check_scenarios(problem: Statement, read: list[Terminal]) -> None:
    """Each coefficient that varies must be among those that are `read`."""
    if problem.scenarios is None:
        return
    _check_coefficients(problem, problem.scenarios, read)
    _check_states(problem, problem.scenarios, read)
    _check_ensemble(problem, problem.scenarios)
    _check_entries(problem, problem.scenarios)
    _check_outputs(problem, problem.scenarios)


def _check_coefficients(problem: Statement, scenarios: Scenarios, read: list[Terminal]) -> None:
    time = problem.time
    controls = [control.coefficient for control in problem.controls]
    roles = {
        "is a state, which the equations determine": problem.states,
        "is a control, and a design is the same in all of them. Draws of a fit need a Problem without it": controls,
        "holds the mesh's coordinates": [problem.mesh.coordinates],
        "is a previous value. Make a Function u0 that varies, and pass initial={u: u0}": time.earlier if time else [],
        "is the `time` or the `step`": time.clocks if time else [],
        "is in `continuation`": list(problem.stages.values),
        "is in a bound. Put the difference into the form of a Constraint": problem.bound_reads,
        "is in a Functional's function. Pass it in through one of the forms": problem.function_reads,
    }
    for coefficient in scenarios.values:
        what = f"{name_of(coefficient)!r} cannot vary between the scenarios, as it"
        for role, variables in roles.items():
            if storage(coefficient) & storage(*variables):
                raise InputError(f"{what} {role}")
        if any(other is not coefficient and storage(other) & storage(coefficient) for other in read):
            raise InputError(f"{what} is read through .sub() or .subfunctions; use split() or an index")
        if coefficient not in read:
            raise InputError(
                f"{what} is in no form, boundary condition or initial value. If it was used in interpolate, project,"
                " assign or float(), only its value at that moment was kept; write the expression into the form instead"
            )


def _check_states(problem: Statement, scenarios: Scenarios, read: list[Terminal]) -> None:
    """A run writes into their functions, so nothing else may need those."""
    if not scenarios.states:
        return
    entries = [entry for entries in scenarios.values.values() for entry in entries if isinstance(entry, Expr)]
    taken = storage(*read, *problem.states, *problem.bound_reads, *(t for entry in entries for t in terminals(entry)))
    for state, functions in scenarios.states.items():
        if not any(state is equation.state for equation in problem.stated_equations):
            raise InputError(f"{name_of(state)!r} is a key of `states`, but no equation's state")
        for number, function in enumerate(functions):
            if storage(function) & taken and not (function is state and number == len(functions) - 1):
                raise InputError(
                    f"the function for {name_of(state)!r} in scenario {number} is read by the problem, or stands in"
                    " `states` twice; give each scenario a Function of its own"
                )
            taken |= storage(function)


def _check_ensemble(problem: Statement, scenarios: Scenarios) -> None:
    if scenarios.ensemble is not None:
        check_members(problem, scenarios.ensemble)


def check_members(problem: Statement, ensemble: fd.Ensemble) -> None:
    if problem.comm.size != ensemble.comm.size:
        raise InputError("with an ensemble, each member needs a mesh of its own; make it with comm=ensemble.comm")
    members = Members(ensemble.ensemble_comm)
    weights = np.ones(1) if problem.scenarios is None else problem.scenarios.weights
    nodes = problem.mesh.coordinates.dat.data_ro
    differs = [not np.array_equal(own, members.from_first(own)) for own in (nodes, weights)]
    if anywhere(problem.comm, members.total(differs).any()):
        raise InputError("the members of the ensemble must have the same mesh, and the same list of all scenarios")


def _check_entries(problem: Statement, scenarios: Scenarios) -> None:
    controls = [
        control.coefficient for control in problem.controls if control.coefficient is not problem.mesh.coordinates
    ]
    changing = storage(*problem.states, *controls, *scenarios.values)
    for coefficient, entries in scenarios.values.items():
        for number, entry in enumerate(entries):
            if isinstance(entry, Expr) and storage(*terminals(entry)) & changing:
                raise InputError(
                    f"the value of {name_of(coefficient)!r} in scenario {number} reads a state, a control or a"
                    " coefficient that varies, which a run changes; pass a copy, or write that into the form"
                )


def _check_outputs(problem: Statement, scenarios: Scenarios) -> None:
    earlier = [function for functions in problem.previous.values() for function in functions]
    varying = {*problem.states, *earlier, *scenarios.values}
    plain = [(c.label, c.form) for c in problem.constraints if not c.is_in_every_scenario]
    for what, output in [("the objective", problem.objective), *plain]:
        measures = [own.measure for own in inputs_of(output) if isinstance(own, Measured)]
        numbers = [number for own in measures if isinstance(own, WeightedSum) for number, _ in own.terms]
        if max(numbers, default=0) >= len(scenarios):
            raise InputError(f"{what} reads scenario {max(numbers)}, but the last is {len(scenarios) - 1}")
        forms = [own for own in inputs_of(output) if not isinstance(own, Measured)]
        for read in (read for form in forms for read in terminals(form) if read in varying):
            advice = "" if output is problem.objective else ", or write Constraint(fdrom.in_every_scenario(form), ...)"
            raise InputError(
                f"a form in {what} reads {name_of(read)!r}, and so has a value in each scenario. Put it into"
                f" fdrom.mean, variance, std, cvar or worst{advice}"
            )
