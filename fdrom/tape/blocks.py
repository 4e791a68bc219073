"""The expressions and inputs of pyadjoint's blocks, with those that its tape leaves out."""

from collections.abc import Iterator

import firedrake as fd
import ufl
from pyadjoint import Block, Tape
from ufl.core.expr import Expr

from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.base import InputError
from fdrom.statement.boundary import boundary_data
from fdrom.statement.dependence import terminals
from fdrom.statement.spaces import Terminal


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
    for function in unrecorded_reads(block):
        if isinstance(function, fd.Function) and id(function) not in known:
            raise refusal(
                f"after optimize_tape, it no longer shows whether {function.name()!r} depends on a control, and an"
                " expression in boundary data reads it; leave out optimize_tape, or interpolate that expression"
            )
    return block


def expressions(block: Block) -> list[Expr | ufl.Form]:
    """The forms and expressions in a block."""
    if isinstance(block, backend.ConditionBlock):
        return [] if block.get_dependencies() else [boundary_data(block.get_outputs()[0].output)]
    found = []
    if isinstance(block, backend.SolveBlock):
        solve = backend.solve_of(block)
        found = [solve.left, solve.right]
    elif isinstance(block, backend.AssembleBlock):
        found = [backend.assembled(block)]
    elif isinstance(block, backend.AssignBlock):
        found = [backend.assigned(block)]
    found = [own.ufl_operands[0] if isinstance(own, ufl.Interpolate) else own for own in found]
    return [own for own in found if isinstance(own, ufl.Form | Expr)]


def unrecorded_reads(block: Block) -> list[Terminal]:
    """pyadjoint records neither the constants in a form, nor anything in an expression that is boundary data."""
    if isinstance(block, backend.AssignBlock):
        return []
    read = [terminal for own in expressions(block) for terminal in terminals(own)]
    return read if isinstance(block, backend.ConditionBlock) else [t for t in read if isinstance(t, fd.Constant)]


def is_linear(solve: Block) -> bool:
    """Whether it is written a == L. The block's own `linear` is false if L is zero."""
    return len(backend.solve_of(solve).left.arguments()) == 2


def first_guess(block: Block) -> fd.Function | None:
    """The unknown of a solve that is written F == 0. The tape lists it among what the solve reads."""
    return backend.solve_of(block).unknown if isinstance(block, backend.SolveBlock) and not is_linear(block) else None
