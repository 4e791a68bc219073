"""The outputs of a draw. They have a system of their own, so that one which is not finite cannot reject the draw."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from fdrom.api.cross_check import hold_against_firedrake
from fdrom.api.error_bars.centred import checked_output
from fdrom.api.problem import Problem
from fdrom.base import Array, InputError, SolveError
from fdrom.models.full.point import FullPoint
from fdrom.models.full.solution import Sums
from fdrom.models.full.solver import FullModel
from fdrom.pde.trajectory import Trajectory
from fdrom.statement import validate
from fdrom.statement.constraints import Constraint
from fdrom.statement.scenarios import Quantity


class DrawnOutputs:
    """They are stated as further constraints, without bounds."""

    def __init__(self, problem: Problem, outputs: Mapping[str, Quantity]) -> None:
        if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
            raise InputError('`outputs` must be a dictionary from names to forms, such as {"heat": u * dx}')
        self.names = list(outputs)
        free = []
        for name, x in outputs.items():
            if name in problem.control_names:
                raise InputError(f"the output {name!r} has the name of a control; give it another")
            free.append(Constraint(checked_output(problem, x, f"the output {name!r}"), lower=-math.inf, name=name))
        if free:
            self._problem = problem.restated(problem.objective, problem.scenarios, [*problem.constraints, *free])
            validate.check_restated(self._problem, problem)

    @contextmanager
    def reader(self, centre: FullPoint) -> Iterator[Callable[[FullPoint], Array]]:
        """Gives them from the states of a point."""
        if not self.names:
            yield lambda _: np.zeros(0)
            return
        with Trajectory(self._problem, has_priors=False) as system:
            check_same_unknowns(system, centre.x, "an output")
            try:
                point = FullModel(system).start(centre.x, centre.u)
            except SolveError as error:
                names = ", ".join(map(repr, self.names))
                raise InputError(f"one of the outputs {names} is not finite at the optimum") from error
            hold_against_firedrake(point, "at the optimum")

            def read(point: FullPoint) -> Array:
                with np.errstate(all="ignore"):
                    sums = Sums.over(system, (system.instant(point.x, point.states, n) for n in system.numbers), None)
                    return system.outputs.exact(sums.integrals(system))[-len(self.names) :]

            yield read


def check_same_unknowns(system: Trajectory, centre: Array, what: str) -> None:
    if len(system.controls.start) != len(centre):
        raise InputError(f"{what} reads a control at nodes where it has no prior, as it acts on a boundary alone")
