"""The kinds of block on a pyadjoint tape, and what each holds."""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple, TypeAlias

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks
from firedrake.adjoint_utils.blocks.function import CofunctionAssignBlock
from firedrake.assemble import _FORM_CACHE_KEY
from pyadjoint import Block, Tape
from pyadjoint.adjfloat import AdjFloatExprBlock, _pyadjoint_power
from pyadjoint.block_variable import BlockVariable as BlockVariable
from pyop2 import op2

ArithmeticBlock: TypeAlias = AdjFloatExprBlock
AssembleBlock: TypeAlias = blocks.AssembleBlock
AssignBlock: TypeAlias = blocks.FunctionAssignBlock
CofunctionCopyBlock: TypeAlias = CofunctionAssignBlock
ConditionBlock: TypeAlias = blocks.DirichletBCBlock
ConstantAssignBlock: TypeAlias = blocks.ConstantAssignBlock
MergeBlock: TypeAlias = blocks.FunctionMergeBlock
MeshInputBlock: TypeAlias = blocks.MeshInputBlock
MeshOutputBlock: TypeAlias = blocks.MeshOutputBlock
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
    if not isinstance(block, blocks.NonlinearVariationalSolveBlock):
        return Solve(block.lhs, block.rhs, block.func, list(block.bcs), block.forward_kwargs, None)
    # The tape drops a variational problem's compiler parameters. The assembler that its residual keeps has them.
    assemblers = getattr(block.lhs, "_cache", {}).get(_FORM_CACHE_KEY, {}).values()
    used = [assembler._form_compiler_params for assembler in assemblers]
    settings = block.forward_kwargs
    if used and used[0] and all(own == used[0] for own in used):
        settings = settings | {"form_compiler_parameters": dict(used[0])}
    return Solve(block.lhs, block.rhs, block.func, list(block.bcs), settings, block.problem_J)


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


def whole_of(item: Any) -> tuple[Any, int]:
    """The function that this is a field of, and the field's number; or else itself."""
    is_field = getattr(item, "block_class", None) is blocks.SubfunctionBlock
    return tuple(item._ad_args) if is_field else (item, 0)


def is_component(item: Any) -> bool:
    """Whether it is `sub` of a vector or a tensor, of which the tape knows nothing."""
    return isinstance(item.dat, op2.DatView)


def has_checkpoint_schedule(tape: Tape) -> bool:
    return tape._checkpoint_manager is not None


def kept_by_the_schedule(tape: Tape) -> dict[BlockVariable, Any]:
    """The checkpoints that a schedule has taken from their variables, to restart from."""
    return {variable: own for step in tape.timesteps for variable, own in step._checkpoint.items()}
