"""A plain PDE solve, with the solver that the optimizers use."""

from pyadjoint import stop_annotating

from fdrom.api.cross_check import hold_against_firedrake
from fdrom.api.problem import Problem
from fdrom.base import Array
from fdrom.models.full import FullModel
from fdrom.solvers.system import System


def solve(problem: Problem, *, cross_check: bool = True) -> Array:
    """Solve the PDE at the present controls, into the states. Returns the objective, then the constraints."""
    with stop_annotating(), System(problem) as system:
        point = FullModel(system).start()
        if cross_check:
            hold_against_firedrake(system, point.u, point.x, "at the solution")
        system.install(point.u, point.x)
        return point.outputs
