"""A tape's time loop, as the equations of one step with `TimeSteps`. A tape has no times, so step n is at time n."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block
from ufl.core.expr import Expr

from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.base import InputError
from fdrom.statement.dependence import terminals
from fdrom.statement.equations import Equation
from fdrom.statement.functionals import Functional
from fdrom.statement.spaces import Terminal, name_of
from fdrom.statement.time import TimeSteps, kinds, over_time
from fdrom.tape.blocks import refusal
from fdrom.tape.linear import by_step, weighted_integrals
from fdrom.tape.reading import Recording, copy_values
from fdrom.tape.repeats import Reads, Repeats, Source
from fdrom.tape.steps import equation_of
from fdrom.tape.tolerances import LOOPS


@dataclass
class _Pattern:
    """A block of the pass `home`, and what it reads in each pass that has one like it."""

    block: Block
    home: int
    passes: dict[int, Reads]


def has_loop(repeats: Repeats) -> bool:
    """Whether a repeated step reads the result of an earlier pass, as load cases do not."""
    last = len(repeats.passes)
    read = {repeats.tape.makers.get(v) for step in repeats.passes.get(last, []) for v in repeats.sources(step)}
    return any(repeats.place.get(step, (last,))[0] < last for step in read)


class Loop:
    """`signals` has, for each function that stands for another control in each step, those controls in order."""

    def __init__(self, repeats: Repeats) -> None:
        self.repeats = repeats
        self.tape = repeats.tape
        self.count = len(repeats.passes)
        self.steps = repeats.passes[self.count]
        self.states = [self.tape.states[step] for step in self.steps]
        self.signals: dict[fd.Function, list[BlockVariable]] = {}
        self.previous: dict[fd.Function, list[fd.Function]] = {}
        self._before: dict[tuple[int, int], BlockVariable] = {}
        self._data: dict[tuple[tuple[int, int], ...], tuple[Terminal, dict[int, Any]]] = {}
        self._patterns = [_Pattern(step, self.count, {}) for step in self.steps]
        for n, steps in repeats.passes.items():
            for pattern, step in zip(self._patterns, steps, strict=True):
                self._add(pattern, step, n)
        for pattern in self._patterns:
            self._find_signals(pattern)

    def _add(self, pattern: _Pattern, block: Block, n: int) -> None:
        reads = Reads(before=dict(self._before))
        self.repeats.match(pattern.block, pattern.home, block, n, reads)
        pattern.passes[n] = reads
        self._before = reads.before

    def _find_signals(self, pattern: _Pattern) -> None:
        for variable in pattern.passes[self.count].controls:
            controls = [reads.controls[variable] for reads in pattern.passes.values()]
            if len(set(controls)) == 1 or controls in self.signals.values():
                continue
            if len(set(controls)) < self.count or any(set(controls) & set(own) for own in self.signals.values()):
                raise refusal(
                    "a control serves in some steps of its time loop but not in all. Give each step its own, or state"
                    " the problem with fdrom.TimeSteps and Control(knots=...)"
                )
            self.signals[fd.Function(variable.output.function_space(), name=variable.output.name())] = controls

    def _lagged(self, now: fd.Function, ago: int) -> fd.Function:
        """A state or a signal, as it was so many steps ago."""
        if not ago:
            return now
        earlier = self.previous.setdefault(now, [])
        while len(earlier) < ago:
            earlier.append(fd.Function(now.function_space()))
        return earlier[ago - 1]

    def _control(self, variable: BlockVariable, read: dict[int, BlockVariable]) -> fd.Function:
        """What stands for a control, in whose place each pass has `read` one."""
        signal = next((signal for signal, own in self.signals.items() if variable in own), None)
        if signal is None and len(set(read.values())) == 1:
            return variable.output
        steps = {control: n for n, control in enumerate(self.signals.get(signal, []), start=1)}
        ago, *others = {n - steps.get(control, -LOOPS.control_lags) for n, control in read.items()}
        if others or not 0 <= ago <= LOOPS.control_lags:
            raise refusal(
                f"an integral reads the control {variable.output.name()!r} beside those of other time steps, which are"
                f" more than {LOOPS.control_lags} steps later, or not alike in all steps"
            )
        return self._lagged(signal, ago)

    def _changing(self, like: Terminal, values: dict[int, Any]) -> Terminal:
        """A coefficient that `update` gives these values."""
        key = tuple((n, id(value)) for n, value in values.items())
        if key not in self._data:
            is_constant = isinstance(like, fd.Constant)
            new = fd.Constant(np.zeros(like.ufl_shape)) if is_constant else fd.Function(like.function_space())
            self._data[key] = (new, values)
            _assign(new, values[min(values)])
        return self._data[key][0]

    def _view(self, pattern: _Pattern) -> Recording:
        """The tape, on which what the pattern reads is that of any one step."""
        own = pattern.passes[pattern.home]
        view = copy(self.tape)
        view.stand_ins = {v: self._lagged(self.states[place], ago) for v, (place, ago) in own.results.items()}
        for variable in own.controls:
            read = {n: reads.controls[variable] for n, reads in pattern.passes.items()}
            view.stand_ins[variable] = self._control(variable, read)
        for source in own.data:
            values = {n: reads.data[source] for n, reads in pattern.passes.items()}
            if any(value is not source for value in values.values()):
                view.stand_ins[source] = self._changing(_value(source), values)
        return view

    def equations(self, solver_parameters: dict[str, Any] | None) -> list[Equation]:
        return [equation_of(self._view(pattern), pattern.block, solver_parameters) for pattern in self._patterns]

    def at_the_end(self, form: ufl.Form) -> ufl.Form:
        """A form of the user's, with each function as it is after a step."""
        if kinds(form) - {"last"} and (data := self.tape.rewritten_data(form, LOOPS.least_passes)):
            raise refusal(
                f"a constraint over its time loop reads {name_of(data[0])!r}, which changes from step to step; state"
                " the problem with fdrom.TimeSteps and its `update`"
            )
        view = copy(self.tape)
        view.stand_ins = {controls[-1]: signal for signal, controls in self.signals.items()}
        for n, steps in self.repeats.passes.items():
            for place, step in enumerate(steps):
                if self.count - n <= len(self.previous.get(self.states[place], [])):
                    view.stand_ins[step.get_outputs()[0]] = self._lagged(self.states[place], self.count - n)
        restated = view.at_the_end(form)
        if unread := set(terminals(restated)) & set(self.tape.states.values()) - set(self.states):
            raise refusal(f"a constraint reads {unread.pop().name()!r}, which no last step of its time loop has")
        return restated

    def objective(self, scale: float) -> ufl.Form | Functional:
        """Integrals that are alike become one sum over time, whose factor changes from step to step."""
        whole, constant = weighted_integrals(self.tape)
        stepwise = {control for own in self.signals.values() for control in own}
        integrals = {part: factor for block, factor in whole.items() for part in by_step(self.tape, block, stepwise)}
        forms: list[ufl.Form] = []
        groups: list[tuple[_Pattern, dict[int, float]]] = []
        for block, factor in reversed(integrals.items()):
            if not (n := self._pass_of(block)):
                forms.append(fd.Constant(scale * factor) * self._outside(block).integral(block))
                continue
            group = next((group for group in groups if n not in group[1] and self._joins(group[0], block, n)), None)
            if group is None:
                group = (_Pattern(block, n, {}), {})
                groups.append(group)
                self._add(group[0], block, n)
            group[1][n] = scale * factor
        for pattern, factors in groups:
            factor = self._changing(fd.Constant(0.0), {n: factors.get(n, 0.0) for n in self.repeats.passes})
            form = factor * self._view(pattern).integral(pattern.block)
            forms.append(form if set(factors) == {self.count} else over_time(form))
        summed = sum(forms[1:], forms[0])
        return Functional(lambda value: value + scale * constant, summed) if constant else summed

    def _joins(self, pattern: _Pattern, block: Block, n: int) -> bool:
        try:
            self._add(pattern, block, n)
        except InputError:
            return False
        return True

    def _pass_of(self, block: Block) -> int:
        """The latest whose result or own control a block reads, or zero."""
        sources = self.repeats.sources(block)
        results = [self.repeats.place.get(self.tape.makers.get(variable), (0,))[0] for variable in sources]
        return max([*results, *(own.index(v) + 1 for own in self.signals.values() for v in sources if v in own)])

    def _outside(self, block: Block) -> Recording:
        """The tape, for a block that reads only the controls."""
        for variable in self.repeats.sources(block):
            if variable in self.tape.makers or any(variable in own for own in self.signals.values()):
                raise refusal(
                    f"{variable.output.name()!r} is used outside its time loop, but comes from a solve or an"
                    " interpolation there, or is the control of one step"
                )
        return self.tape

    def _initial(self, variable: BlockVariable) -> Expr:
        block = self.tape.makers.get(variable)
        if block is None:
            return self.tape.field(variable)
        if self.repeats.is_left_over(block):
            raise refusal(
                f"its time loop repeats only every {len(self.steps)} solves, as when it swaps its functions, and some"
                " are left over; copy the new state into the old one with assign"
            )
        if isinstance(block, backend.SolveBlock):
            raise refusal("its initial state comes from a solve or a projection of a control; assign or interpolate it")
        outside = self._outside(block)
        return outside.interpolated(block) if block in self.tape.states else outside.field(variable)

    def time_steps(self) -> TimeSteps:
        """Comes last, as the forms say which previous values and which data are needed."""
        initial = {}
        for place, state in enumerate(self.states):
            given = {ago: variable for (own, ago), variable in self._before.items() if own == place}
            if any(variable in self.tape.varying for variable in given.values()):
                if len(set(given.values())) > 1:
                    raise refusal(f"the previous values of {state.name()!r} depend on a control, and start unlike")
                initial[state] = self._initial(given[min(given)])
            else:
                for ago, variable in given.items():
                    copy_values(variable.saved_output, self._lagged(state, ago))
        return TimeSteps(np.arange(self.count + 1), previous=self.previous, initial=initial, update=self._update())

    def _update(self) -> Callable[[int, float], None]:
        data = list(self._data.values())

        def update(n: int, _: float) -> None:
            for coefficient, values in data:
                if n in values:
                    _assign(coefficient, values[n])

        return update


def _value(source: Source | float) -> Any:
    return source.output if isinstance(source, BlockVariable) else source


def _assign(coefficient: Terminal, source: Source | float) -> None:
    value = source.saved_output if isinstance(source, BlockVariable) else source
    if isinstance(coefficient, fd.Function):
        copy_values(value, coefficient)
    else:
        coefficient.dat.data_wo[...] = value.dat.data_ro if isinstance(value, fd.Constant) else value
