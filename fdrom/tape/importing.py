"""`from_pyadjoint`: the problem that a tape with one steady solve describes."""

import operator
from collections.abc import Iterable
from typing import Any

import firedrake as fd
import sympy
import ufl
from firedrake.adjoint_utils import blocks
from pyadjoint import ReducedFunctional, no_annotations
from pyadjoint.adjfloat import AdjFloatExprBlock

from fdrom.controls import Control
from fdrom.errors import InputError
from fdrom.functionals import Constraint, Functional
from fdrom.problem import Problem

SMOOTH = {name: getattr(ufl, name) for name in ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan")}
SMOOTH |= {"log": ufl.ln, "_pyadjoint_power": operator.pow}


@no_annotations
def from_pyadjoint(
    reduced_functional: Any, *, lower: Any = None, upper: Any = None, constraints: Iterable[Constraint] = (),
    solver_parameters: dict[str, Any] | None = None,
) -> Problem:  # fmt: skip
    """A `Problem` on the tape's own state and controls. A bound serves all controls, or is a list with one for each.

    The tape may hold assignments, one solve, integrals, and arithmetic on them.
    """
    if not isinstance(reduced_functional, ReducedFunctional):
        raise InputError(f"from_pyadjoint needs a pyadjoint ReducedFunctional, not {type(reduced_functional).__name__}")
    tape = _Tape(reduced_functional)
    block, residual, conditions = tape.equation()
    objective = tape.objective(reduced_functional.functional.block_variable, float(reduced_functional.scale))
    functions = [control.control for control in reduced_functional.controls]
    sides = [bound if isinstance(bound, list | tuple) else [bound] * len(functions) for bound in (lower, upper)]
    if any(len(side) != len(functions) for side in sides):
        raise InputError(f"a list of bounds needs one entry for each of the {len(functions)} controls")
    settings = getattr(block, "solver_kwargs", {}) | block.forward_kwargs
    problem = Problem(
        residual,
        block.func,
        objective=objective,
        controls=[
            Control(f, lower=low, upper=high, name=f.name()) for f, low, high in zip(functions, *sides, strict=True)
        ],
        constraints=constraints,
        bcs=conditions,
        solver_parameters=solver_parameters or settings.get("solver_parameters"),
        nullspace=settings.get("nullspace"),
        near_nullspace=settings.get("near_nullspace"),
    )
    for control in reduced_functional.controls:
        control.control.assign(control.tape_value())
    return problem


def _refusal(reason: str) -> InputError:
    return InputError(f"fdrom cannot take this tape: {reason}")


class _Tape:
    """pyadjoint's *variables* are the versions of each object; those in `varying` depend on a control."""

    def __init__(self, functional: Any) -> None:
        self.controls = {control.block_variable for control in functional.controls}
        for variable in self.controls:
            if not isinstance(variable.output, fd.Function):
                raise _refusal(
                    f"a control is a {type(variable.output).__name__}; make it a Function, in the R space if a number"
                )
        self.varying, self.makers = set(self.controls), dict[Any, Any]()
        for block in functional.tape.get_blocks():
            if any(variable in self.varying for variable in self._inputs(block)):
                outputs = [variable for variable in block.get_outputs() if variable not in self.controls]
                self.varying.update(outputs)
                self.makers |= dict.fromkeys(outputs, block)
        needed, pending = set(), [functional.functional.block_variable]
        while pending:
            block = self.makers.get(pending.pop())
            if block is not None and block not in needed:
                needed.add(block)
                pending += self._inputs(block)
        self.solves = [block for block in needed if isinstance(block, blocks.GenericSolveBlock)]
        if any(isinstance(variable.output, fd.MeshGeometry) for variable in self.varying):
            raise _refusal("its mesh moves with a control; state the problem with fdrom.ShapeControl")
        if len(self.solves) != 1:
            raise _refusal(
                f"{len(self.solves)} solves lie between the controls and the functional, where one steady solve must."
                " A projection and each time step count; join coupled equations in a mixed space."
            )

    @staticmethod
    def _inputs(block: Any) -> list[Any]:
        """A solve's first guess is none."""
        guess = block.func if isinstance(block, blocks.GenericSolveBlock) and not block.linear else None
        return [variable for variable in block.get_dependencies() if variable.output is not guess]

    def equation(self) -> tuple[Any, Any, list[Any]]:
        (block,) = self.solves
        if not isinstance(block.lhs, ufl.Form) or (block.linear and not isinstance(block.rhs, ufl.Form)):
            raise _refusal("its solve takes an assembled matrix or vector; solve with the forms")
        residual = self._substituted(block, block.lhs)
        if block.linear:
            residual = fd.action(residual, block.func) - self._substituted(block, block.rhs)
        conditions = [v for v in block.get_dependencies() if isinstance(v.output, fd.DirichletBC)]
        return (
            block,
            residual,
            [self._condition(v) for v in conditions] + [c for c in block.bcs if not isinstance(c, fd.DirichletBC)],
        )

    def _condition(self, variable: Any) -> Any:
        condition = variable.output
        if variable not in self.varying:
            return variable.saved_output
        (data,) = self.makers[variable].get_dependencies()
        return fd.DirichletBC(condition.function_space(), self._field(data), condition.sub_domain)

    def _substituted(self, block: Any, expression: Any) -> Any:
        inputs = [variable for variable in self._inputs(block) if isinstance(variable.output, fd.Function)]
        return ufl.replace(expression, {variable.output: self._field(variable) for variable in inputs})

    def _field(self, variable: Any) -> Any:
        """A function on the tape, as an expression of the controls and the state."""
        if variable not in self.varying:
            return variable.saved_output
        block = self.makers.get(variable)
        if block is None or block in self.solves:
            return variable.output
        if isinstance(block, blocks.FunctionAssignBlock):
            return (
                self._substituted(block, block.expr)
                if block.expr is not None
                else self._field(block.get_dependencies()[0])
            )
        if isinstance(block, blocks.SubfunctionBlock):
            return fd.split(self._field(block.get_dependencies()[0]))[block.sub_idx]
        step = "an interpolation" if isinstance(block, blocks.AssembleBlock) else f"a {type(block).__name__}"
        raise _refusal(f"{step} depends on a control; write its expression into the form instead")

    def objective(self, variable: Any, scale: float) -> Any:
        integrals: dict[Any, Any] = {}
        formula = self._number(variable, integrals)
        forms = [self._substituted(self.makers[v], self.makers[v].form) for v in integrals]
        if formula.is_Symbol and scale == 1:
            return forms[0]
        if others := {f.func.__name__ for f in formula.atoms(sympy.Function)} - set(SMOOTH):
            raise _refusal(
                f"its functional applies {', '.join(sorted(others))} to an integral, which is not smooth or not known"
            )
        return Functional(sympy.lambdify(list(integrals.values()), scale * formula, [SMOOTH, "math"]), *forms)

    def _number(self, variable: Any, integrals: dict[Any, Any]) -> Any:
        block = self.makers.get(variable)
        if block is None:
            return sympy.Float(float(variable.saved_output), 17)
        if isinstance(block, blocks.AssembleBlock) and isinstance(variable.output, float):
            return integrals.setdefault(variable, sympy.Symbol(f"integral{len(integrals)}", real=True))
        if isinstance(block, AdjFloatExprBlock):
            return block._operator.sp_operator(*(self._number(v, integrals) for v in block.get_dependencies()))
        raise _refusal(f"its functional comes from a {type(block).__name__}, not from integrals and arithmetic")
