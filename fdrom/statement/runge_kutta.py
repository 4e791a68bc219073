"""Rewrites equations that hold Irksome's `Dt` as those of one Runge-Kutta step: its stages, and the new state."""

from copy import copy
from functools import reduce
from operator import mul
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import no_annotations
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from fdrom.base import Array, InputError, optional
from fdrom.statement.assignment import assignment, solver_beside
from fdrom.statement.boundary import boundary_data, indices_of, with_data
from fdrom.statement.controls import Control
from fdrom.statement.equations import NULL_SPACES, Equation, needs
from fdrom.statement.spaces import Terminal, joined
from fdrom.statement.tableau import Tableau
from fdrom.statement.time import TimeSteps


class RungeKutta:
    """`equations` and `time` take the place of the user's, which are given in the order of solving.

    An equation with the rate of its own state is *differential*. Any other is solved at the end of the step, and also
    at each stage if a differential one reads it and it changes within the step.
    """

    @no_annotations
    def __init__(self, equations: list[Equation], controls: list[Control], time: TimeSteps) -> None:
        self.irksome = optional.irksome()
        self.tableau = Tableau.of(time.scheme)
        self.time = copy(time)
        self.time.previous = dict(time.previous)
        self.time.initial = dict(time.initial)
        self.time.step = self.dt = fd.Constant(time.lengths[0]) if time.step is None else time.step
        reads = set().union(*(equation.reads for equation in equations))
        self.signals = [c.coefficient for c in controls if c.knots is not None and c.coefficient in reads]
        self._timed = (*(equation.state for equation in equations), *self.signals)
        self._residuals = {equation: self._expanded(equation.residual) for equation in equations}
        differential = [equation for equation in equations if equation.state in self._with_rates(equation)]
        if not differential:
            raise InputError("with a `scheme`, a residual must hold the rate of its state, as in inner(Dt(u), v) * dx")
        self._prepare_previous_values(differential, controls)
        self._at_stages = [self._given_at(share) for share in self.tableau.times]
        self._at_boundaries = [self._given_at(share) for share in self.tableau.boundary_times]
        algebraic = self._read_within_the_step(equations, differential)
        self.equations: list[Equation] = []
        for equation in equations:
            if equation in differential:
                self.equations += self._differential(equation)
                continue
            if equation in algebraic:
                self.equations += self._algebraic(equation)
            self.equations.append(equation)
        if any(extract_type(equation.residual, self._rate_type) for equation in self.equations):
            raise InputError(
                "Dt may only be a first derivative, of a state whose own equation holds it; write a higher one as a"
                " system, with a mixed state"
            )

    @property
    def _rate_type(self) -> type:
        return self.irksome.ufl.deriv.TimeDerivative

    def _expanded(self, expression: Any) -> Any:
        """With `Dt` on the states and the signals alone."""
        return self.irksome.expand_time_derivatives(expression, t=self.time.time, timedep_coeffs=self._timed)

    def _with_rates(self, equation: Equation) -> list[Expr]:
        return [rate.ufl_operands[0] for rate in extract_type(self._residuals[equation], self._rate_type)]

    def _prepare_previous_values(self, differential: list[Equation], controls: list[Control]) -> None:
        time = self.time
        moves = any(control.coefficient is differential[0].mesh.coordinates for control in controls)
        for state in (equation.state for equation in differential if equation.state not in time.previous):
            time.previous[state] = [state.copy(deepcopy=True)]
            if not moves:  # a value that moves with the mesh cannot be read from a state
                time.initial.setdefault(state, state)
        for signal in (signal for signal in self.signals if signal not in time.previous):
            is_constant = isinstance(signal, fd.Constant)
            time.previous[signal] = [fd.Constant(signal) if is_constant else signal.copy(deepcopy=True)]

    def _old(self, now: Terminal) -> Terminal:
        return self.time.previous[now][0]

    def _given_at(self, share: float) -> dict[Expr, Expr]:
        """The time and the signals, at this share of the step."""
        rest = float(1 - share)
        given = {} if self.time.time is None else {self.time.time: self.time.time - rest * self.dt}
        for signal in self.signals:
            given[signal] = float(share) * signal + rest * self._old(signal)
            given[self.irksome.Dt(signal)] = (signal - self._old(signal)) / self.dt
        return given

    def _read_within_the_step(self, equations: list[Equation], differential: list[Equation]) -> list[Equation]:
        changing = {self.time.time, *self.signals, *(equation.state for equation in differential)}
        for equation in equations:
            if equation.reads & changing and equation.state not in self.time.previous:
                changing.add(equation.state)
        read = set(differential)
        for equation in reversed(equations):
            if equation in read:
                read.update(other for other in needs(equation, equations) if other.state in changing)
        return [equation for equation in equations if equation in read and equation not in differential]

    def _stage_state(self, equation: Equation, stage: int) -> fd.Function:
        return fd.Function(equation.state, name=f"{equation.state.name()}, stage {stage + 1}").copy(deepcopy=True)

    def _algebraic(self, equation: Equation) -> list[Equation]:
        staged = []
        for stage, meanings in enumerate(self._at_stages):
            meanings[equation.state] = state = self._stage_state(equation, stage)
            conditions = [with_data(c, self._replaced(boundary_data(c), meanings)) for c in equation.bcs]
            staged.append(_like(equation, self._replaced(self._residuals[equation], meanings), state, conditions))
        return staged

    def _differential(self, equation: Equation) -> list[Equation]:
        tableau = self.tableau
        state = equation.state
        stages = range(tableau.count)
        is_direct = tableau.is_sequential and tableau.ends_with_the_state
        if tableau.is_sequential:
            unknowns = [state if is_direct and i == stages[-1] else self._stage_state(equation, i) for i in stages]
            functions = unknowns
        else:
            functions = [_all_stages(state, tableau.count)]
            unknowns = _by_stage(functions[0], tableau.count)
        if tableau.are_rates:
            for function in functions:
                function.zero()
        for stage in stages:
            self._at_stages[stage][state] = self._value(state, unknowns, tableau.values[stage])
            self._at_stages[stage][self.irksome.Dt(state)] = self._rate(state, unknowns, tableau.rates[stage])
            self._at_boundaries[stage][state] = unknowns[stage]
        staged = (
            self._one_by_one(equation, functions) if tableau.is_sequential else [self._coupled(equation, *functions)]
        )
        if is_direct:
            return staged
        new = self._value(state, unknowns, tableau.update)
        return [*staged, assignment(state, new, solver_beside([equation.solver_parameters]))]

    def _value(self, state: fd.Function, unknowns: list[Expr], weights: Array) -> Expr:
        summed = sum(float(weight) * unknown for weight, unknown in zip(weights, unknowns, strict=True) if weight)
        if self.tableau.are_rates:
            return self._old(state) + self.dt * summed if weights.any() else self._old(state)
        return float(1 - weights.sum()) * self._old(state) + summed

    def _rate(self, state: fd.Function, unknowns: list[Expr], weights: Array) -> Expr:
        increments = unknowns if self.tableau.are_rates else [(y - self._old(state)) / self.dt for y in unknowns]
        return sum(float(weight) * own for weight, own in zip(weights, increments, strict=True) if weight)

    def _replaced(self, expression: Any, meanings: dict[Expr, Expr]) -> Any:
        return self.irksome.tools.replace(expression, meanings)  # which leaves what is within `lag` as it is

    def _data(self, condition: fd.DirichletBC, stage: int) -> Expr:
        data = boundary_data(condition)
        if self.tableau.are_rates:
            return self._replaced(self._expanded(self.irksome.Dt(data)), self._at_stages[stage])
        return self._replaced(data, self._at_stages[stage] | self._at_boundaries[stage])

    def _one_by_one(self, equation: Equation, unknowns: list[fd.Function]) -> list[Equation]:
        staged = []
        for stage, unknown in enumerate(unknowns):
            residual = self._replaced(self._residuals[equation], self._at_stages[stage])
            conditions = [with_data(condition, self._data(condition, stage)) for condition in equation.bcs]
            staged.append(_like(equation, residual, unknown, conditions))
        return staged

    def _coupled(self, equation: Equation, unknown: fd.Function) -> Equation:
        count = self.tableau.count
        space = equation.state.function_space()
        whole = unknown.function_space()
        (test,) = equation.residual.arguments()
        residuals = []
        conditions = []
        for stage, own_test in enumerate(_by_stage(fd.TestFunction(whole), count)):
            residuals.append(self._replaced(self._residuals[equation], self._at_stages[stage] | {test: own_test}))
            for condition in equation.bcs:
                field, *components = indices_of(condition) if len(space) > 1 else (0, *indices_of(condition))
                held = reduce(lambda part, index: part.sub(index), components, whole.sub(stage * len(space) + field))
                conditions.append(with_data(condition, self._data(condition, stage), held))
        coupled = _like(equation, sum(residuals), unknown, conditions)
        for name in (name for name in NULL_SPACES if getattr(equation, name) is not None):
            basis = getattr(equation, name)
            fields = [basis] if isinstance(basis, fd.VectorSpaceBasis) else list(basis)
            bases = [b if isinstance(b, fd.VectorSpaceBasis) else whole.sub(i) for i, b in enumerate(fields * count)]
            setattr(coupled, name, fd.MixedVectorSpaceBasis(whole, bases))
        return coupled


def _like(equation: Equation, residual: ufl.Form, state: fd.Function, conditions: list[fd.DirichletBC]) -> Equation:
    if equation.J is not None or equation.Jp is not None:
        raise InputError("`J` and `Jp` cannot go with a `scheme`, whose stages have other Jacobians")
    if state not in residual.coefficients():
        raise InputError(f"this `scheme` has an explicit stage, which {equation.label} does not determine")
    staged = copy(equation)
    staged.residual = residual
    staged.state = state
    staged.bcs = conditions
    return staged


def _all_stages(state: fd.Function, count: int) -> fd.Function:
    """A mixed function that has the state's values in each stage."""
    stages = fd.Function(reduce(mul, [state.function_space()] * count), name=f"{state.name()}, stages")
    for part, values in zip(stages.subfunctions, state.subfunctions * count, strict=True):
        part.dat.data_wo[...] = values.dat.data_ro
    return stages


def _by_stage(stages: fd.Function | ufl.Argument, count: int) -> list[Expr]:
    fields = list(fd.split(stages))
    width = len(fields) // count
    return [joined(fields[stage * width :][:width]) for stage in range(count)]
