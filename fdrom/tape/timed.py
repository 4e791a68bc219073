"""The problem that a tape with a time loop describes, and its check against that tape."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fdrom.api.forward import solve
from fdrom.api.problem import Problem
from fdrom.assembly.controls.control_map import group_of
from fdrom.backend.tape import BlockVariable
from fdrom.base import InputError, SolveError
from fdrom.statement.controls import Control, Limit
from fdrom.tape.loop import Loop
from fdrom.tape.reading import copy_values
from fdrom.tape.replay import allowed_error, mismatch
from fdrom.tape.tolerances import AGREEMENT

Bounds = dict[BlockVariable, tuple[Limit, Limit]]


def controls_of(loop: Loop, bounds: Bounds) -> list[Control]:
    """A signal stands where the first of its controls does."""
    signals = {variable: signal for signal, own in loop.signals.items() for variable in own}
    controls = {}
    for variable, (lower, upper) in bounds.items():
        function = signals.get(variable, variable.output)
        settings: dict[str, Any] = {}
        if variable in signals:
            settings["knots"] = np.arange(1, loop.count + 1)
            if any(
                a is not b and not _are_equal(a, b)
                for v in loop.signals[function]
                for a, b in zip(bounds[v], (lower, upper), strict=True)
            ):
                raise InputError("the controls of all time steps must have the same bounds")
        if function not in controls:
            controls[function] = Control(function, lower=lower, upper=upper, name=function.name(), **settings)
    return list(controls.values())


def _are_equal(one: Limit, other: Limit) -> bool:
    return isinstance(one, int | float) and isinstance(other, int | float) and one == other


def follow_signals(problem: Problem, loop: Loop) -> None:
    """Each signal starts at the values of the tape's controls, and they get its values at each accepted point."""
    for control in (control for control in problem.controls if control.knots is not None):
        group = group_of(problem.forms, control.instant)
        own = loop.signals[control.coefficient]
        control.signal = np.array([group.read(variable.output) for variable in own])
        copy_values(own[-1].output, control.coefficient)
        problem.watchers.append(partial(_write_back, control, group.write, own))


def _write_back(control: Control, write: Callable[..., None], variables: list[BlockVariable], _: float) -> None:
    assert control.signal is not None
    for variable, values in zip(variables, control.signal, strict=True):
        write(variable.output, values)


def hold_against_loop(problem: Problem, loop: Loop, scale: float) -> None:
    """The loop's structure was read exactly. What the tape has not recorded shows in its states and its functional."""
    allowed = AGREEMENT.growth * max(map(allowed_error, loop.steps))
    layouts = [problem.forms.layout_of(state) for state in loop.states]
    # The last values may be the very functions that the solve writes.
    last = [layout.read(step.get_outputs()[0].saved_output) for layout, step in zip(layouts, loop.steps, strict=True)]
    largest = np.zeros(len(layouts))

    def compare(n: int, _: float) -> None:
        for place, (layout, state, step) in enumerate(zip(layouts, loop.states, loop.repeats.passes[n], strict=True)):
            theirs = last[place] if n == loop.count else layout.read(step.get_outputs()[0].saved_output)
            largest[place] = max(largest[place], layout.part_sizes(theirs).max())
            if (error := layout.part_sizes(layout.read(state) - theirs).max()) > allowed * largest[place]:
                raise mismatch(f"in step {n}", repr(state.name()), f"by {error:.3g}, beside {largest[place]:.3g}")

    with problem.restoring():
        try:
            ours = solve(problem, cross_check=False, each_step=compare)[0]
        except SolveError as error:
            raise mismatch("at the start", "the residual", f"only the tape has a solution ({error})") from error
    if abs(ours - (theirs := scale * float(loop.tape.result.saved_output))) > allowed * max(abs(ours), abs(theirs)):
        raise mismatch("at the start", "the objective", f"{ours:.10g} or {theirs:.10g}")
