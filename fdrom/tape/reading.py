"""A tape with one steady solve, read as forms in the controls and the state."""

import operator
from typing import Any

import firedrake as fd
import numpy as np
import sympy
import ufl
from firedrake.adjoint_utils import blocks
from pyadjoint import Block, Tape
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from fdrom.base import InputError
from fdrom.elements.rules import frozen
from fdrom.statement.boundary import boundary_data, with_data
from fdrom.statement.dependence import terminals
from fdrom.statement.functionals import Functional
from fdrom.statement.spaces import Space, Terminal

SMOOTH = {name: getattr(ufl, name) for name in ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan")}
SMOOTH |= {"log": ufl.ln, "_pyadjoint_power": operator.pow}
WRITE_IT_IN = "write its expression into the form instead"


def refusal(reason: str) -> InputError:
    return InputError(f"fdrom cannot take this tape: {reason}")


class Recording:
    """pyadjoint's *variables* are the versions of each object; those in `varying` depend on a control.

    `needed` are the blocks between the controls and the functional, in the order of the tape.
    """

    def __init__(self, tape: Tape, functional: BlockVariable, controls: list[BlockVariable]) -> None:
        self.controls, self.result = controls, functional
        for variable in controls:
            if not isinstance(variable.output, fd.Function):
                kind = type(variable.output).__name__
                raise refusal(f"a control is a {kind}; make it a Function, in the R space if a number")
        self.varying, self.makers = set(controls), dict[Any, Any]()
        self._latest = {id(variable.output): variable for variable in controls}
        self._unrecorded: dict[Block, list[BlockVariable]] = {}
        self.integrals: dict[BlockVariable, ufl.Form] = {}
        for block in tape.get_blocks():
            self._follow(block)
        needed, pending = set(), [functional]
        while pending:
            block = self.makers.get(pending.pop())
            if block is not None and block not in needed:
                needed.add(block)
                pending += self.inputs(block)
        self.needed = [block for block in tape.get_blocks() if block in needed]
        if any(isinstance(variable.output, fd.MeshGeometry) for variable in self.varying):
            raise refusal("its mesh moves with a control; state the problem with fdrom.ShapeControl")
        self.solve = self._only_solve()

    def _follow(self, block: Block) -> None:
        self._unrecorded[block] = [self._latest[id(t)] for t in _unrecorded_reads(block) if id(t) in self._latest]
        outputs = [variable for variable in block.get_outputs() if variable not in self.controls]
        if any(variable in self.varying for variable in self.inputs(block)):
            self.varying.update(outputs)
            self.makers |= dict.fromkeys(outputs, block)
        self._latest |= {id(variable.output): variable for variable in block.get_outputs()}

    def inputs(self, block: Block) -> list[BlockVariable]:
        """With what pyadjoint leaves out, and without a solve's first guess."""
        guess = block.func if isinstance(block, blocks.GenericSolveBlock) and not block.linear else None
        return [v for v in block.get_dependencies() if v.output is not guess] + self._unrecorded[block]

    def _only_solve(self) -> Block:
        solves = [block for block in self.needed if isinstance(block, blocks.GenericSolveBlock)]
        projections = [b for b in self.needed if isinstance(b, blocks.ProjectBlock | blocks.SupermeshProjectBlock)]
        if projections and len({*solves, *projections}) == len(projections) + 1:
            raise refusal(
                f"{1 + len(projections)} solves lie between the controls and the functional, as each call of project"
                f" is one; {WRITE_IT_IN}"
            )
        if len(solves) != 1:
            raise refusal(
                f"{len(solves)} solves lie between the controls and the functional, where one steady solve must."
                " A projection and each time step count; join coupled equations in a mixed space."
            )
        if not isinstance(solves[0].lhs, ufl.Form) or (solves[0].linear and not isinstance(solves[0].rhs, ufl.Form)):
            raise refusal("its solve takes an assembled matrix or vector; solve with the forms")
        return solves[0]

    def residual(self) -> ufl.Form:
        block = self.solve
        residual = self.substituted(block, block.lhs)
        return fd.action(residual, block.func) - self.substituted(block, block.rhs) if block.linear else residual

    def conditions(self, value: Any = None) -> list[fd.DirichletBC]:
        """`value` gives what stands for each variable in the data; by default, its expression."""
        value, found = value or self._field, []
        for variable in self.solve.get_dependencies():
            if isinstance(condition := variable.output, fd.DirichletBC):
                maker = next(b for b in self._unrecorded if variable in b.get_outputs())
                if recorded := maker.get_dependencies():
                    data = value(recorded[0])
                else:
                    data = ufl.replace(boundary_data(condition), {v.output: value(v) for v in self.inputs(maker)})
                found.append(with_data(condition, data))
        return found + [condition for condition in self.solve.bcs if not isinstance(condition, fd.DirichletBC)]

    def substituted(self, block: Block, expression: Expr) -> Expr:
        read = [v for v in self.inputs(block) if isinstance(v.output, fd.Function) or v in self.varying]
        present = {id(terminal) for terminal in terminals(expression)}
        return ufl.replace(expression, {v.output: self._field(v) for v in read if id(v.output) in present})

    def at_the_end(self, form: ufl.Form) -> ufl.Form:
        """A form that is not on the tape, with each function at its last version."""
        last = [self._latest[id(t)] for t in terminals(form) if self._latest.get(id(t)) in self.varying]
        changes = {v.output: field for v in last if (field := self._field(v)) is not v.output}
        return ufl.replace(frozen(form), changes) if changes else form

    def _field(self, variable: BlockVariable) -> Expr:
        """A function on the tape, as an expression of the controls and the state."""
        if variable not in self.varying:
            return variable.saved_output
        block = self.makers.get(variable)
        if block is None or block is self.solve:
            return variable.output
        if isinstance(variable.output, fd.Constant):
            raise refusal("a Constant is assigned a value that depends on a control; use a Function in the R space")
        if isinstance(variable.output, float):
            raise refusal("an assembled number that depends on a control is assigned to a function")
        if isinstance(block, blocks.FunctionAssignBlock):
            is_copy = block.expr is None
            source = self._field(block.get_dependencies()[0]) if is_copy else self.substituted(block, block.expr)
            return _in_space(source, variable.output.function_space())
        if isinstance(block, blocks.SubfunctionBlock):
            whole = block.get_dependencies()[0]
            return ufl.replace(fd.split(whole.output)[block.sub_idx], {whole.output: self._field(whole)})
        steps = {
            blocks.AssembleBlock: "an interpolation (interpolate)",
            blocks.FunctionMergeBlock: "an assign to a part of a mixed function",
            blocks.ProjectBlock: "a projection (project)",
        }
        raise refusal(f"{steps.get(type(block), f'a {type(block).__name__}')} depends on a control; {WRITE_IT_IN}")

    def objective(self, scale: float) -> ufl.Form | Functional:
        """Fills `integrals`, with the form of each variable that is one."""
        symbols: dict[BlockVariable, sympy.Symbol] = {}
        formula = self._number(self.result, symbols)
        for variable in symbols:
            block = self.makers[variable]
            # The compiler would choose the rule by the whole mixed space, and not by the part's.
            has_parts = any(isinstance(self.makers.get(v), blocks.SubfunctionBlock) for v in self.inputs(block))
            self.integrals[variable] = self.substituted(block, frozen(block.form) if has_parts else block.form)
        forms = list(self.integrals.values())
        if formula.is_Symbol and len(forms) == 1 and scale == 1:
            return forms[0]
        if others := ", ".join(sorted({f.func.__name__ for f in formula.atoms(sympy.Function)} - set(SMOOTH))):
            raise refusal(f"its functional applies {others} to an integral, which is not smooth or not known")
        return Functional(sympy.lambdify(list(symbols.values()), scale * formula, [SMOOTH, "math"]), *forms)

    def _number(self, variable: BlockVariable, symbols: dict[BlockVariable, sympy.Symbol]) -> sympy.Expr:
        block = self.makers.get(variable)
        if block is None:
            return sympy.Float(float(variable.saved_output), 17)
        if isinstance(block, blocks.AssembleBlock) and isinstance(variable.output, float):
            if not isinstance(block.form, ufl.Form):
                raise refusal(f"its functional assembles a {type(block.form).__name__}, which is not made of integrals")
            return symbols.setdefault(variable, sympy.Symbol(f"integral{len(symbols)}", real=True))
        if isinstance(block, AdjFloatExprBlock):
            return block._operator.sp_operator(*(self._number(v, symbols) for v in block.get_dependencies()))
        raise refusal(f"its functional comes from a {type(block).__name__}, not from integrals and arithmetic")


def _unrecorded_reads(block: Block) -> list[Terminal]:
    """pyadjoint records neither the constants in a form, nor anything in an expression that is boundary data."""
    if isinstance(block, blocks.DirichletBCBlock):
        return [] if block.get_dependencies() else terminals(boundary_data(block.get_outputs()[0].output))
    forms = [getattr(block, name, None) for name in ("lhs", "rhs", "form")]
    return [t for form in forms if isinstance(form, ufl.Form) for t in terminals(form) if isinstance(t, fd.Constant)]


def _in_space(expression: Expr, space: Space) -> Expr:
    """What `assign` makes of an expression. A zero function keeps the degree, and so the quadrature, of the space."""
    if not expression.ufl_shape and space.value_shape:
        expression = ufl.as_tensor(np.ones(space.value_shape).tolist()) * expression
    if any(function.function_space() == space for function in extract_coefficients(expression)):
        return expression
    return expression + fd.Function(space)
