"""A plain PDE solve, with the solver that the optimizers use."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from fdrom.api.cross_check import hold_against_firedrake
from fdrom.api.problem import Problem, check_is_problem
from fdrom.api.series import nearest_rows
from fdrom.base import Array, InputError
from fdrom.base.hints import called_as, check_takes
from fdrom.models.full.solver import FullModel
from fdrom.pde.trajectory import Trajectory
from fdrom.statement import validate
from fdrom.statement.risk_measures import Mean
from fdrom.statement.scenario_outputs import ScenarioOutputs
from fdrom.statement.scenarios import Quantity, Scenarios, measured


@called_as("fdrom.solve(problem)")
def solve(problem: Problem, *, cross_check: bool = True, each_step: Callable[[int, float], Any] | None = None) -> Array:
    """Solve the PDE at the present controls, into the states. Returns the objective, then the constraints.

    With time steps, `each_step(n, t)` is called for each, with that step in the states, the controls and the data.
    With scenarios, the states end as those of the last one.
    """
    check_is_problem(problem, "solve")
    check_takes(each_step, "each_step", "n", "t")
    if each_step is not None and problem.time is None:
        raise InputError("`each_step` needs a problem with time steps")
    with stop_annotating(), Trajectory(problem) as system:
        point = FullModel(system).start()
        try:
            if cross_check:
                hold_against_firedrake(point, "at the solution")
            if each_step is not None and problem.time is not None:
                for instant in point.solve.instants():
                    instant.install()
                    step = system.numbering.step(instant.number)
                    each_step(step, float(problem.time.times[step]))
        finally:
            system.scenario_states.write(point.states)
            system.install(point.u, point.x)
        return np.r_[point.outputs[0], point.outputs[1:][nearest_rows(problem, point.outputs[1:])]]


@called_as("fdrom.evaluate(problem, form)")
def evaluate(problem: Problem, x: Quantity, scenarios: Scenarios | None = None) -> Array:
    """The value of a form, a `Functional` or an `over_time` in each scenario, at the present controls.

    Other `scenarios` test a design on cases that it has not seen. A coefficient that they leave out has its present
    value. The problem's functions keep their values.
    """
    check_is_problem(problem, "evaluate")
    if problem.replay is not None:
        raise InputError("a replayed tape has no states that a form could read")
    if not isinstance(scenarios or problem.scenarios, Scenarios):
        raise InputError("evaluate needs an fdrom.Scenarios, either the problem's or as its third argument")
    asked = problem.restated(measured(Mean(), x, "evaluate"), scenarios or problem.scenarios)
    validate.check_restated(asked, problem)
    with stop_annotating(), asked.restoring(), Trajectory(asked, has_priors=False) as system:
        point = FullModel(system).start()
        hold_against_firedrake(point, "at the solution")
        assert isinstance(system.outputs, ScenarioOutputs)
        return system.outputs.quantities(point.integrals)[0]
