"""The kinds of block on a pyadjoint tape, and what each holds."""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple, TypeAlias

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks
from pyadjoint import Block, Tape
from pyadjoint.adjfloat import AdjFloatExprBlock, _pyadjoint_power
from pyadjoint.block_variable import BlockVariable as BlockVariable

ArithmeticBlock: TypeAlias = AdjFloatExprBlock
AssembleBlock: TypeAlias = blocks.AssembleBlock
AssignBlock: TypeAlias = blocks.FunctionAssignBlock
ConditionBlock: TypeAlias = blocks.DirichletBCBlock
MergeBlock: TypeAlias = blocks.FunctionMergeBlock
ProjectBlock: TypeAlias = blocks.ProjectBlock
SolveBlock: TypeAlias = blocks.GenericSolveBlock
SubfunctionBlock: TypeAlias = blocks.SubfunctionBlock
SupermeshProjectBlock: TypeAlias = blocks.SupermeshProjectBlock

POWER = _pyadjoint_power.__name__  # what `**` is called in a `formula`
ADJOINT_CALLBACKS = ("adj_cb", "adj_bdy_cb", "adj2_cb", "adj2_bdy_cb")


class Solve(NamedTuple):
    """A recorded `solve(left == right, unknown, conditions, **settings)`. A variational solver has a `jacobian` too."""

    left: Any
    right: Any
    unknown: fd.Function
    conditions: list[Any]
    settings: dict[str, Any]
    jacobian: Any


def solve_of(block: SolveBlock) -> Solve:
    jacobian = block.problem_J if isinstance(block, blocks.NonlinearVariationalSolveBlock) else None
    return Solve(block.lhs, block.rhs, block.func, list(block.bcs), block.forward_kwargs, jacobian)


def adjoint_callbacks(block: SolveBlock) -> list[str]:
    """The names of those that the user gave."""
    return [name for name in ADJOINT_CALLBACKS if getattr(block, name)]


def replayed_solve(block: SolveBlock) -> tuple[Any, Any, fd.Function]:
    """The two sides with the tape's present values, and the new function that is the unknown in them."""
    left, right, unknown, _ = block.prepare_recompute_component(None, None)
    return left, right, unknown


def assembled(block: AssembleBlock) -> Any:
    """A form, or an interpolation."""
    return block.form


def replayed_assembly(block: AssembleBlock) -> Any:
    """What is `assembled`, with the tape's present values."""
    return block.prepare_recompute_component(None, None)


def is_partial(interpolation: fd.Interpolate) -> bool:
    """Whether it has a subset, or combines its values with the old ones."""
    return interpolation.options.subset is not None or interpolation.options.access not in (None, fd.WRITE)


def assigned(block: AssignBlock) -> ufl.core.expr.Expr | None:
    """The expression, or None for a plain copy of the block's first dependency."""
    return block.expr


def field_number(block: SubfunctionBlock | MergeBlock) -> int:
    return int(block.sub_idx)


def formula(block: ArithmeticBlock) -> Callable[..., Any]:
    """From a SymPy expression for each of its dependencies, the one for its result."""
    return block._operator.sp_operator


def part_of_assembly(block: AssembleBlock, form: ufl.Form, dependencies: list[BlockVariable]) -> Block:
    """A block that is on no tape, and assembles another form."""
    part = copy(block)
    part.form = form
    part._dependencies = dependencies
    return part


def block_of_condition(variable: BlockVariable) -> Block:
    """That of a Dirichlet condition, after `optimize_tape` has dropped it.

    A condition's checkpoint is the variable of its data, if the tape had one.
    """
    block = copy(variable.output.block)
    block._dependencies = [] if variable.checkpoint is None else [variable.checkpoint]
    block._outputs = [variable]
    return block


def is_view(function: fd.Function) -> bool:
    """Whether the tape treats it as a part of something else, such as a field of a mixed function."""
    return bool(function._ad_floating_active)


def has_checkpoint_schedule(tape: Tape) -> bool:
    return tape._checkpoint_manager is not None
