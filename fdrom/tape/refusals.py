"""Refusals of the loops that fdrom cannot read, in a time that grows only as the tape does."""

from collections import Counter
from collections.abc import Iterator

import firedrake as fd

from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.base import InputError
from fdrom.tape.blocks import refusal
from fdrom.tape.reading import Recording
from fdrom.tape.repeats import Repeats
from fdrom.tape.tolerances import LOOPS

STATE_THE_STEPS = "state the problem with fdrom.TimeSteps"


def _assignments(tape: Recording) -> Iterator[tuple[BlockVariable, Counter[fd.Function]]]:
    """For each assigned function, how often its expression in the controls and states passes through each function."""
    found: dict[BlockVariable, Counter[fd.Function]] = {}
    for block in (block for block in tape.needed if block not in tape.states):
        for variable in (v for v in block.get_outputs() if isinstance(v.output, fd.Function)):
            earlier = (found[v] for v in tape.inputs(block) if v in found)
            found[variable] = sum(earlier, Counter([variable.output]))
            yield variable, found[variable]


def _accumulation(counts: Counter[fd.Function]) -> InputError:
    ((function, _),) = counts.most_common(1)
    return refusal(
        f"{function.name()!r} accumulates: it is assigned again and again from its own earlier value, as in a running"
        f" sum or a Runge-Kutta scheme. Solve for its new value instead, or {STATE_THE_STEPS}"
    )


def refuse_long_expressions(tape: Recording) -> None:
    """An assignment is written into each form that reads it, and so are all those that it reads itself."""
    for _, counts in _assignments(tape):
        if counts.total() > LOOPS.most_assignments:
            raise _accumulation(counts)


def refuse_running_sums(repeats: Repeats) -> None:
    for variable, counts in _assignments(repeats.tape):
        if counts.total() > LOOPS.longest_sum:
            makers = map(repeats.tape.makers.get, repeats.sources(repeats.tape.makers[variable]))
            if len({repeats.place[maker][0] for maker in makers if maker in repeats.place}) > LOOPS.longest_sum:
                raise _accumulation(counts)


def refuse_accumulation(tape: Recording, passes: int) -> None:
    """Names the cause, if a loop cannot be read because a function accumulates over all its passes."""
    for variable, counts in _assignments(tape):
        if counts.total() >= max(LOOPS.least_passes, passes - 1) and counts[variable.output] >= LOOPS.least_passes:
            raise _accumulation(counts)


def refuse_unlike_steps(tape: Recording) -> None:
    """For a tape on which no steps repeat: many solves into one function, each from the last, are a loop still."""
    depth = Counter[BlockVariable]()
    solves = Counter[fd.Function]()
    for block in tape.needed:
        is_solve = isinstance(block, backend.SolveBlock)
        for variable in block.get_outputs():
            depth[variable] = is_solve + max((depth[v] for v in tape.inputs(block)), default=0)
            if is_solve:
                solves[variable.output] += 1
                if min(depth[variable], solves[variable.output]) > LOOPS.longest_chain:
                    raise refusal(
                        f"the steps of its time loop solve for {variable.output.name()!r} with forms that differ. If a"
                        f" number in them changes, make it a Function in the R space; or {STATE_THE_STEPS}"
                    )
