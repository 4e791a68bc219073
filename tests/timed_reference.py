"""A problem with time steps, run as a user's own loop of Firedrake's `solve` on pyadjoint's tape. On one rank."""

import numpy as np
import pyadjoint
import ufl
from firedrake import *
from firedrake.adjoint import compute_derivative, continue_annotation, pause_annotation

from fdrom.statement.boundary import boundary_data
from fdrom.statement.functionals import Functional, integrals_of
from fdrom.statement.points import observations

TIGHT = {"snes_rtol": 1e-12, "snes_atol": 1e-13, "snes_stol": 1e-12}


def copied(terminal):
    if isinstance(terminal, Constant):
        return Constant(terminal.values().reshape(terminal.ufl_shape).copy())
    return terminal.copy(deepcopy=True)


class Loop:
    """`rows` are the objective, and then each constraint, step by step if it holds at every step."""

    def __init__(self, problem, x):
        self.problem, self.time, self.leaves = problem, problem.time, []
        with pyadjoint.set_working_tape() as self.tape:
            entries = iter(x)
            self.knots = [self._at_knots(control, entries) for control in problem.controls]
            data = self._data()
            continue_annotation()
            try:
                self.marked = [pyadjoint.Control(leaf) for leaf in self.leaves]
                self.rows = self._run(data)
            finally:
                pause_annotation()

    def _leaf(self, space, entries):
        self.leaves.append(Function(space))
        self.leaves[-1].dat.data[...] = [next(entries) for _ in range(space.dim())]
        return self.leaves[-1]

    def _at_knots(self, control, entries):
        own, real = control.coefficient, FunctionSpace(self.problem.mesh, "R", 0)

        def value():
            if control.basis is not None:
                return sum(self._leaf(real, entries) * member for member in control.basis)
            if isinstance(own, Function):
                return self._leaf(own.function_space(), entries)
            return as_vector([self._leaf(real, entries) for _ in own]) if own.ufl_shape else self._leaf(real, entries)

        return [value() for _ in ([0] if control.knots is None else control.knots)]

    def _data(self):
        """For each step, a copy of all that is neither a state nor a control."""
        time, copies = self.time, []
        unknown = {*self.problem.states, *time.earlier, *(control.coefficient for control in self.problem.controls)}
        for n, now in enumerate(time.times):
            for clock, value in ((time.time, now), (time.step, now - time.times[n - 1])):
                if clock is not None:
                    clock.assign(value)
            if n and time.update:
                time.update(n, now)
            copies.append({t: copied(t) for t in self.problem.reads if t not in unknown})
        return copies

    def _controls(self, now):
        values = {}
        for control, knots in zip(self.problem.controls, self.knots, strict=True):
            if control.coefficient is self.problem.mesh.coordinates:
                continue
            shares = [1] if control.knots is None else [np.interp(now, control.knots, e) for e in np.eye(len(knots))]
            values[control.coefficient] = sum(Constant(share) * knot for share, knot in zip(shares, knots, strict=True))
        return values

    def _run(self, data):
        problem, time, known = self.problem, self.time, data[0] | self._controls(self.time.times[0])
        if problem.moves_its_mesh:  # the cases' one shape has no other control
            nodes = problem.mesh.coordinates
            nodes.assign(Function(nodes.function_space()).interpolate(problem.controls[0].origin + self.knots[0][0]))
        earlier, values = {}, {id(summand): [] for summand in problem.summands}
        for state, functions in problem.previous.items():
            start = time.initial.get(state)
            first = start is not None and Function(state.function_space()).interpolate(ufl.replace(start, known))
            earlier[state] = [copied(f) if start is None else first for f in functions]
        for n, now in enumerate(time.times[1:], start=1):
            known = (
                data[n] | self._controls(now) | {state: Function(state.function_space()) for state in problem.states}
            )
            for key, own in time.previous.items():
                signal = (self._controls(time.times[max(n - ago, 0)])[key] for ago in range(1, len(own) + 1))
                known |= dict(zip(own, earlier.get(key, signal), strict=True))
            for equation in problem.equations:
                conditions = [self._condition(condition, known) for condition in equation.bcs]
                solve(
                    ufl.replace(equation.residual, known) == 0,
                    known[equation.state],
                    conditions,
                    solver_parameters=TIGHT,
                )
            earlier = {state: [known[state], *old[:-1]] for state, old in earlier.items()}
            for summand in problem.summands:
                values[id(summand)].append(sum(self._integral(i, known) for i in summand.form.integrals()))
        return [row for output in problem.stated_outputs for row in self._rows(output, values)]

    @staticmethod
    def _condition(condition, known):
        space = condition.function_space()
        data = Function(space.collapse()).interpolate(ufl.replace(boundary_data(condition), known))
        return DirichletBC(space, data, condition.sub_domain)

    @staticmethod
    def _integral(integral, known):
        form = ufl.Form([integral])
        seen = {o: (o.ufl_function_space(), ufl.replace(o.ufl_operands[0], known)) for o in observations(form)}
        form = ufl.replace(form, {o: Function(space).interpolate(operand) for o, (space, operand) in seen.items()})
        return assemble(ufl.replace(form, known))

    def _rows(self, output, values):
        numbers = []
        for form in integrals_of(output):
            numbers.append(0.0)
            for summand in (summand for summand in self.problem.summands if summand.source is form):
                own = values[id(summand)]
                if summand.when == "at_every_step":
                    return own
                lengths = np.diff(self.time.times).tolist()
                numbers[-1] += own[-1] if summand.when == "last" else sum(map(lambda a, b: a * b, own, lengths))
        return [numbers[0] / numbers[1] if isinstance(output, Functional) else numbers[0]]  # the cases' one Functional

    def gradient(self, factors):
        """Of a sum of the rows."""
        with pyadjoint.set_working_tape(self.tape):
            continue_annotation()
            try:
                summed = sum(float(factor) * row for factor, row in zip(factors, self.rows, strict=True))
            finally:
                pause_annotation()
            return np.concatenate(
                [d.dat.data_ro.ravel() for d in compute_derivative(summed, self.marked, tape=self.tape)]
            )
