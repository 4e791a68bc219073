"""A tape's controls as fdrom's. Those that serve one after the other in a time loop become one signal."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from fdrom.api.problem import Problem
from fdrom.assembly.controls.control_map import group_of
from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.base import InputError
from fdrom.statement.controls import Control, Limit
from fdrom.statement.saved import copy_values
from fdrom.statement.shape.displacement_field import DisplacementField
from fdrom.statement.spaces import Terminal, name_of
from fdrom.tape.blocks import refusal
from fdrom.tape.taped_values import copier
from fdrom.tape.tolerances import LOOPS

Bounds = dict[BlockVariable, tuple[Limit, Limit]]


@dataclass(eq=False)
class TapedSignal:
    """`function` has the value of each of the controls from its turn, which is a pass, until that of the next."""

    controls: list[BlockVariable]
    turns: list[int]
    function: fd.Function

    def lag(self, control: BlockVariable, number: int) -> int | None:
        """How many passes before this one it last had its turn. None if that is too long ago, or is still to come."""
        present = max(bisect_right(self.turns, number) - 1, 0)
        for place in range(present, max(present - LOOPS.control_lags - 1, -1), -1):
            if self.controls[place] is control:
                lag = 0 if place == present else number + 1 - self.turns[place + 1]
                return lag if lag <= LOOPS.control_lags else None
        return None


class TapedControls:
    """`coefficients` has the script's own function for each control, or a stand-in where that cannot serve."""

    def __init__(self, bounds: Bounds, value_of: Callable[[BlockVariable], Any]) -> None:
        self.bounds = bounds
        self.signals: dict[BlockVariable, TapedSignal] = {}
        self.turns: dict[BlockVariable, int] = {}
        self.coefficients: dict[BlockVariable, Terminal] = {}
        self.meanings: dict[BlockVariable, Expr] = {}  # for those that the forms do not read as they are
        self._shapes: dict[BlockVariable, Control] = {}
        taken: set[int] = set()
        for variable in bounds:
            self.coefficients[variable] = _coefficient(variable.output, value_of(variable), taken)
            taken.add(id(variable.output))

    @property
    def moves_a_mesh(self) -> bool:
        return bool(self._shapes) or any(isinstance(variable.output, fd.MeshGeometry) for variable in self.bounds)

    def find_signals(self, reads: Iterable[tuple[Hashable, int, BlockVariable]], count: int) -> None:
        """From each read by a step: where it stands in the equations, its pass, and the control."""
        spots: dict[BlockVariable, Hashable] = {}
        passes = defaultdict(list)
        for spot, number, control in sorted(reads, key=lambda read: read[1]):
            spots.setdefault(control, spot)
            passes[control].append(number)
        in_turn: dict[Hashable, list[list[BlockVariable]]] = defaultdict(list)
        for control in sorted(passes, key=lambda own: (passes[own][0], -passes[own][-1])):
            first = passes[control][0]
            coefficient = self.coefficients[control]
            if first and passes[control][-1] - first < max(count // 2, 2) and isinstance(coefficient, fd.Function):
                lines = in_turn[spots[control], coefficient.function_space()]
                line = next((line for line in lines if passes[line[-1]][0] < first), [])
                lines += [] if line else [line]
                line.append(control)
        for line in (line for lines in in_turn.values() for line in lines if len(line) >= LOOPS.least_passes):
            self.turns |= {control: passes[control][0] for control in line}
            self._join(line)

    def _join(self, line: list[BlockVariable]) -> None:
        first = self.coefficients[line[0]]
        function = fd.Function(first.function_space(), name=first.name())
        self.signals |= dict.fromkeys(line, TapedSignal(line, [self.turns[control] for control in line], function))

    def drop_untimely(self, reads: list[tuple[int, BlockVariable]]) -> None:
        """A control that is read far from its turn stays one of its own."""
        untimely = {c for number, c in reads if c in self.signals and self.signals[c].lag(c, number) is None}
        lines = [[c for c in signal.controls if c not in untimely] for signal in dict.fromkeys(self.signals.values())]
        self.signals = {}
        for line in (line for line in lines if len(line) > 1):
            self._join(line)

    def move_the_mesh(self, variable: BlockVariable, at_rest: fd.Function, factor: float) -> None:
        """The control is a displacement."""
        field = self.coefficients[variable]
        shape = DisplacementField(field, at_rest, factor, *self.bounds[variable])
        shape.coefficient.assign(at_rest + factor * field)
        self._shapes[variable] = shape
        self.meanings[variable] = (shape.coefficient - at_rest) / factor

    def stated(self, count: int) -> list[Control]:
        """For a loop of so many passes. A signal stands where the first of its controls does."""
        controls: dict[Any, Control] = {}
        for variable, (lower, upper) in self.bounds.items():
            coefficient = self.coefficients[variable]
            if (signal := self.signals.get(variable)) is None:
                plain = partial(Control, coefficient, lower=lower, upper=upper, name=name_of(coefficient))
                controls[variable] = self._shapes.get(variable) or plain()
            elif signal not in controls:
                lower, upper = (self._bound(signal, side) for side in (0, 1))
                name = signal.function.name()
                controls[signal] = Control(signal.function, lower=lower, upper=upper, name=name, knots=signal.turns)
                controls[signal].is_stepwise = len(signal.turns) < count
        return list(controls.values())

    def _bound(self, signal: TapedSignal, side: int) -> Any:
        given = [self.bounds[control][side] for control in signal.controls]
        if all(own is given[0] for own in given):
            return given[0]
        size = Control(signal.function).size
        limited = (
            Control(signal.function, upper=own) if side else Control(signal.function, lower=own) for own in given
        )
        bounds = [control.bound("upper" if side else "lower") for control in limited]
        if any(isinstance(bound, fd.Function) for bound in bounds):
            raise InputError("the controls of all time steps must have the same bounds, unless those are numbers")
        return np.concatenate([np.broadcast_to(bound, size) for bound in bounds])

    def follow(self, problem: Problem) -> None:
        """Each signal starts at the values of its controls. Those get the values of each accepted point."""
        for signal in dict.fromkeys(self.signals.values()):
            control = next(control for control in problem.controls if control.coefficient is signal.function)
            group = group_of(problem.forms, control.instant)
            functions = [self.coefficients[variable] for variable in signal.controls]
            control.signal = np.array([group.read(function) for function in functions])
            copy_values(functions[-1], signal.function)
            problem.watchers.append(partial(_write_signal, control, group.write, functions))
        for variable, own in self.coefficients.items():
            if backend.whole_of(variable.output)[0] is not variable.output:
                problem.watchers.append(copier(own, variable.output))


def _write_signal(control: Control, write: Callable[..., None], functions: list[fd.Function], _: float) -> None:
    assert control.signal is not None
    for function, values in zip(functions, control.signal, strict=True):
        write(function, values)


def _coefficient(own: Any, value: Any, taken: set[int]) -> Terminal:
    """With the tape's value."""
    if isinstance(own, float):
        return fd.Constant(float(value))
    if isinstance(own, fd.Constant):
        coefficient = fd.Constant(value.dat.data_ro.reshape(own.ufl_shape)) if id(own) in taken else own
    elif isinstance(own, fd.MeshGeometry):
        coefficient = own.coordinates
    elif not isinstance(own, fd.Function):
        raise refusal(f"a control is a {type(own).__name__}; make it a Function, in the R space if a number")
    elif id(own) in taken or backend.is_view(own):
        coefficient = fd.Function(own.function_space().collapse(), name=own.name())
    else:
        coefficient = own
    if value is not coefficient:
        copy_values(value, coefficient)
    return coefficient
