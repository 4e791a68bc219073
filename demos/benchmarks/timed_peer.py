"""pyadjoint on a problem with time steps, with the help that an expert would give. It has one state and one control.

Its solver is built once, and keeps its factorization for many steps if that is faster. A signal is one field in each
step, so that one assembly gives all its derivatives, and the knots stay off the tape.
"""

import time

import numpy as np
import pyadjoint
import ufl
from firedrake import *
from firedrake.adjoint import continue_annotation, pause_annotation
from peer import LU

import fdrom
from fdrom.api.taped_gradients import taped_integral
from fdrom.pde.direct import UNPIVOTED

LAGGED = LU | {"ksp_type": "gmres", "ksp_rtol": 1e-7, "snes_lag_preconditioner_persists": True}
SOLVERS = [LU, *(LAGGED | {"snes_lag_preconditioner": lag} for lag in (3, 20))]
TRIAL_STEPS = 10  # on which the solvers are compared


class TimedPeer:
    def __init__(self, problem: fdrom.Problem, parameters: dict, count: int) -> None:
        (self.control,), own, steps = problem.controls, problem.controls[0].coefficient, problem.time
        self.times, ((old,),) = steps.times[1 : count + 1], steps.previous.values()
        is_signal = self.control.knots is not None
        now = Function(TensorFunctionSpace(problem.mesh, "DG", 0, shape=own.ufl_shape)) if is_signal else own
        self.leaves = [now.copy(deepcopy=True) for _ in self.times] if is_signal else [own]
        equation = NonlinearVariationalProblem(ufl.replace(problem.residual, {own: now}), problem.state, problem.bcs)
        summands, objective = [(s, ufl.replace(s.form, {own: now})) for s in problem.summands], 0.0
        with problem.restoring(), pyadjoint.set_working_tape() as self.tape:
            continue_annotation()
            marked = [pyadjoint.Control(leaf) for leaf in self.leaves]
            solver = NonlinearVariationalSolver(equation, solver_parameters=parameters)
            problem.state.assign(old.assign(steps.initial.get(problem.state, old.copy(deepcopy=True))))
            for n, length in enumerate(steps.lengths[:count].tolist(), start=1):
                if steps.update:
                    steps.update(n, steps.times[n])
                if is_signal:
                    now.assign(self.leaves[n - 1])
                solver.solve()
                factors = {"over_time": length, "last": float(n == count)}
                for summand, form in summands:
                    if summand.when == "at_every_step":
                        taped_integral(form)
                    elif factors[summand.when]:
                        objective += factors[summand.when] * taped_integral(form)
                old.assign(problem.state)
            pause_annotation()
        self.taped = pyadjoint.ReducedFunctional(objective, marked, tape=self.tape)

    def evaluate(self, x: np.ndarray) -> tuple[float, float]:
        """The objective, and the seconds that it and its gradient take."""
        started, knots, values = time.perf_counter(), self.control.knots, [x]
        if knots is not None:
            values = np.column_stack([np.interp(self.times, knots, entry) for entry in x.reshape(len(knots), -1).T])
        given = [Function(leaf.function_space()) for leaf in self.leaves]
        for function, own in zip(given, values, strict=True):
            function.dat.data[:] = own if knots is None else own.reshape(function.ufl_shape)
        with pyadjoint.set_working_tape(self.tape):
            objective = float(self.taped(given))
            self.taped.derivative()
        return objective, time.perf_counter() - started


def fastest_peer(problem: fdrom.Problem, x: np.ndarray) -> TimedPeer:
    """fdrom must have run the problem, whose steps are even, so that its `step` is set."""

    def seconds(parameters: dict) -> float:
        peer = TimedPeer(problem, parameters, min(TRIAL_STEPS, problem.time.count))
        return min(peer.evaluate(x)[1] for _ in range(3))

    is_scalar = not problem.state.ufl_shape
    choices = SOLVERS + [parameters | UNPIVOTED for parameters in SOLVERS if is_scalar]
    return TimedPeer(problem, min(choices, key=seconds), problem.time.count)
