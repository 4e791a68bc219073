"""The expressions in pyadjoint's blocks, and the errors for a tape that cannot be read or taken."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import Block, Tape

from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.base import InputError
from fdrom.statement.boundary import boundary_data
from fdrom.statement.dependence import terminals


class Unreadable(InputError):
    """Why a tape cannot be read as forms. pyadjoint may still replay it."""


def refusal(reason: str) -> InputError:
    return InputError(f"fdrom cannot take this tape: {reason}")


def blocks_of(tape: Tape, controls: list[BlockVariable]) -> Iterator[Block]:
    """In order, with those of the boundary conditions that `optimize_tape` has dropped."""
    made = {variable for block in tape.get_blocks() for variable in block.get_outputs()}
    read = {variable for block in tape.get_blocks() for variable in block.get_dependencies()}
    known = {id(variable.output) for variable in (*controls, *made, *read)}
    for block in tape.get_blocks():
        for variable in block.get_dependencies():
            if isinstance(variable.output, fd.DirichletBC) and variable not in made:
                yield _dropped_condition(variable, known)
        yield block


def _dropped_condition(variable: BlockVariable, known: set[int]) -> Block:
    block = backend.block_of_condition(variable)
    for function in [] if block.get_dependencies() else terminals(boundary_data(variable.output)):
        if isinstance(function, fd.Function) and id(function) not in known:
            raise refusal(
                f"after optimize_tape, it no longer shows whether {function.name()!r} depends on a control, and an"
                " expression in boundary data reads it; leave out optimize_tape, or interpolate that expression"
            )
    return block


def expressions(block: Block) -> list[Any]:
    """A solve's two sides, what is assembled or assigned, or boundary data. A plain copy has none."""
    if isinstance(block, backend.ConditionBlock):
        recorded = [variable.output for variable in block.get_dependencies()]
        if recorded and isinstance(recorded[0], fd.Function | fd.Constant):
            return recorded
        return [boundary_data(block.get_outputs()[0].output)]
    if isinstance(block, backend.SolveBlock):
        solve = backend.solve_of(block)
        is_zero = not isinstance(solve.right, ufl.BaseForm) or isinstance(solve.right, ufl.ZeroBaseForm)
        return [solve.left] if is_zero or solve.right.empty() else [solve.left, solve.right]
    if isinstance(block, backend.AssembleBlock):
        return [backend.assembled(block)]
    if isinstance(block, backend.AssignBlock) and backend.assigned(block) is not None:
        return [backend.assigned(block)]
    return []


def is_linear(solve: Block) -> bool:
    """Whether it is written a == L. The block's own `linear` is false if L is zero."""
    return len(backend.solve_of(solve).left.arguments()) == 2


def first_guess(block: Block) -> fd.Function | None:
    """The unknown of a solve that is written F == 0. The tape lists it among what the solve reads."""
    return backend.solve_of(block).unknown if isinstance(block, backend.SolveBlock) and not is_linear(block) else None


def interpolated(block: Block) -> ufl.core.expr.Expr | None:
    """The expression, if the block interpolates one into a function."""
    if not isinstance(block, backend.AssembleBlock) or not isinstance(backend.assembled(block), ufl.Interpolate):
        return None
    return backend.assembled(block).ufl_operands[0] if isinstance(block.get_outputs()[0].output, fd.Function) else None


def conditions_of(solve: Block) -> list[BlockVariable]:
    return [variable for variable in solve.get_dependencies() if isinstance(variable.output, fd.DirichletBC)]
