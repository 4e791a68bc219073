"""A tape, read as forms in the controls and the states."""

import operator
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import sympy
import ufl
from pyadjoint import Block, Tape
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fdrom.assembly.quadrature_degree import frozen
from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.statement.dependence import terminals
from fdrom.statement.functionals import Functional
from fdrom.statement.points import is_points
from fdrom.statement.saved import Saved
from fdrom.statement.spaces import Space, joined
from fdrom.tape.blocks import blocks_of, expressions, first_guess, refusal, unrecorded_reads

SMOOTH = {name: getattr(ufl, name) for name in ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan")}
SMOOTH |= {"log": ufl.ln, backend.POWER: operator.pow}
WRITE_IT_IN = "write its expression into the form instead"
PARTS = (backend.SubfunctionBlock, backend.MergeBlock)


class Recording:
    """pyadjoint's *variables* are the versions of each object; those in `varying` depend on a control.

    `needed` are the blocks between the controls and the functional or the `other` forms, in the order of the tape.
    A *step* is one of them that becomes an equation: a solve, a projection, or an interpolation on the mesh. `states`
    has the function for each step's result.
    """

    def __init__(
        self, tape: Tape, functional: BlockVariable, controls: list[BlockVariable], other: list[ufl.Form]
    ) -> None:
        self.controls = controls
        self.result = functional
        for variable in controls:
            if not isinstance(variable.output, fd.Function):
                kind = type(variable.output).__name__
                raise refusal(f"a control is a {kind}; make it a Function, in the R space if a number")
        self.varying = set(controls)
        self.makers: dict[Any, Any] = {}
        self._latest = {id(variable.output): variable for variable in controls}
        self._unrecorded: dict[Block, list[BlockVariable]] = {}
        self._constants: dict[Block, dict[fd.Constant, fd.Constant]] = {}
        self._all_makers: dict[BlockVariable, Block] = {}
        self.integrals: dict[BlockVariable, ufl.Form] = {}
        self.stand_ins: dict[BlockVariable | fd.Constant, Expr] = {}  # for what changes in a time loop
        recorded = list(blocks_of(tape, controls))
        for block in recorded:
            self._follow(block)
        needed = set()
        pending = [functional, *(variable for form in other for variable in self._last(form))]
        while pending:
            block = self.makers.get(pending.pop())
            if block is not None and block not in needed:
                needed.add(block)
                pending += self.inputs(block)
        self.needed = [block for block in recorded if block in needed]
        if any(isinstance(variable.output, fd.MeshGeometry) for variable in self.varying):
            raise refusal("its mesh moves with a control; state the problem with fdrom.ShapeControl")
        self.states = self._states()

    def _follow(self, block: Block) -> None:
        self._latest |= {id(v.output): v for v in block.get_dependencies() if isinstance(v.output, fd.Constant)}
        read = [self._latest[id(t)] for t in unrecorded_reads(block) if id(t) in self._latest]
        self._unrecorded[block] = [v for v in read if isinstance(v.output, fd.Function) or v in self.varying]
        for variable in self._unrecorded[block]:
            self._recover(variable)
        constants = [t for own in expressions(block) for t in terminals(own) if isinstance(t, fd.Constant)]
        self._constants[block] = {constant: self._version(constant) for constant in constants}
        outputs = [variable for variable in block.get_outputs() if variable not in self.controls]
        if any(variable in self.varying for variable in self.inputs(block)):
            self.varying.update(outputs)
            self.makers |= dict.fromkeys(outputs, block)
        self._all_makers |= dict.fromkeys(block.get_outputs(), block)
        self._latest |= {id(variable.output): variable for variable in block.get_outputs()}

    def _recover(self, variable: BlockVariable) -> None:
        """The tape saves a value only when it sees it read. One that was overwritten unsaved is computed again."""
        is_lost = variable.checkpoint is None and variable is not variable.output.block_variable
        if is_lost and (maker := self._all_makers.get(variable)):
            with self.constants_as_at(maker):
                maker.recompute()

    def _version(self, constant: fd.Constant) -> fd.Constant:
        """One with the value that a constant has at this point of the tape. Its last version is itself."""
        variable = self._latest.get(id(constant), constant.block_variable)
        if variable is constant.block_variable:
            return constant
        self._recover(variable)
        return variable.saved_output

    def inputs(self, block: Block) -> list[BlockVariable]:
        """With what pyadjoint leaves out, and without a solve's first guess."""
        guess = first_guess(block)
        return [v for v in block.get_dependencies() if v.output is not guess] + self._unrecorded[block]

    def _states(self) -> dict[Block, fd.Function]:
        """The last step into a function has that function. Earlier ones have copies, as do those into a part."""
        taken = {id(variable.output) for variable in self.controls}
        states = {}
        for block in filter(_is_step, reversed(self.needed)):
            (variable,) = block.get_outputs()
            function = variable.output
            if id(function) in taken or backend.is_view(function):
                function = fd.Function(function.function_space().collapse(), name=f"{function.name()} (earlier)")
                copy_values(variable.saved_output, function)
            states[block] = function
            taken.add(id(function))
        if not states:
            raise refusal("no solve lies between the controls and the functional")
        return dict(reversed(states.items()))

    def function(self, variable: BlockVariable) -> fd.Function:
        """The one that holds a control or a step's result."""
        return self.states.get(self.makers.get(variable), variable.output)

    def origin(self, variable: BlockVariable) -> BlockVariable:
        """The variable that this is a plain copy of."""
        while isinstance(block := self.makers.get(variable), backend.AssignBlock) and backend.assigned(block) is None:
            source = block.get_dependencies()[0]
            if (
                not isinstance(source.output, fd.Function)
                or source.output.function_space() != variable.output.function_space()
            ):
                break
            variable = source
        return variable

    def part_of(self, assembly: Block, form: ufl.Form) -> Block:
        """A block, not on the tape, that assembles a part of another's form."""
        absent = set(map(id, terminals(backend.assembled(assembly)))) - set(map(id, terminals(form)))
        dependencies = [v for v in assembly.get_dependencies() if id(v.output) not in absent]
        part = backend.part_of_assembly(assembly, form, dependencies)
        self._unrecorded[part] = [v for v in self._unrecorded[assembly] if id(v.output) not in absent]
        self._constants[part] = {c: own for c, own in self._constants[assembly].items() if id(c) not in absent}
        return part

    def maker(self, condition: BlockVariable) -> Block:
        return self._all_makers[condition]

    def constants(self, block: Block) -> dict[fd.Constant, Expr]:
        """What stands for each constant in a block's expressions."""
        return {constant: self.stand_ins.get(own, own) for constant, own in self._constants[block].items()}

    @contextmanager
    def constants_as_at(self, block: Block) -> Iterator[None]:
        """For pyadjoint's own evaluation of a block, which reads each constant as it is now."""
        changed = {constant: own for constant, own in self._constants[block].items() if own is not constant}
        saved = Saved(changed)
        try:
            for constant, own in changed.items():
                constant.dat.data_wo[...] = own.dat.data_ro
            yield
        finally:
            saved.restore()

    def substituted(self, block: Block, expression: Expr) -> Expr:
        """With the versions that the block read. A nonlinear solve reads its own state."""
        read = [v for v in self.inputs(block) if isinstance(v.output, fd.Function) or v in self.varying]
        present = {id(terminal) for terminal in terminals(expression)}
        changes = {v.output: self.field(v) for v in read if id(v.output) in present}
        changes = self.constants(block) | changes
        if (guess := first_guess(block)) is not None:
            changes[guess] = self.states[block]
        return ufl.replace(expression, changes)

    def right_side(self, solve: Block) -> ufl.BaseForm | None:
        """None if it is zero, in any of the ways to write that."""
        right = backend.solve_of(solve).right
        if isinstance(right, fd.Cofunction):
            (variable,) = (v for v in solve.get_dependencies() if v.output is right)
            is_zero = variable not in self.varying and variable.saved_output.dat.norm == 0
        else:
            is_zero = not isinstance(right, ufl.BaseForm) or isinstance(right, ufl.ZeroBaseForm) or right.empty()
        return None if is_zero else right

    def _last(self, form: ufl.Form) -> list[BlockVariable]:
        return [self._latest[id(t)] for t in terminals(form) if self._latest.get(id(t)) in self.varying]

    def rewritten_data(self, form: ufl.Form, times: int) -> list[fd.Function]:
        """The functions in a form that depend on no control, and that the tape writes at least so many times."""
        writes = Counter(id(variable.output) for variable in self._all_makers)
        return [t for t in terminals(form) if writes[id(t)] >= times and self._latest[id(t)] not in self.varying]

    def at_the_end(self, form: ufl.Form) -> ufl.Form:
        """One of the `other` forms, with each function at its last version."""
        changes = {v.output: field for v in self._last(form) if (field := self.field(v)) is not v.output}
        return ufl.replace(frozen(form), changes) if changes else form

    def field(self, variable: BlockVariable) -> Expr:
        """A function on the tape, as an expression of the controls and the states."""
        if variable in self.stand_ins:
            return self.stand_ins[variable]
        if variable not in self.varying:
            return variable.saved_output
        block = self.makers.get(variable)
        if block is None or block in self.states:
            return self.function(variable)
        if isinstance(variable.output, fd.Constant):
            raise refusal("a Constant is assigned a value that depends on a control; use a Function in the R space")
        if isinstance(variable.output, float):
            raise refusal("an assembled number that depends on a control is assigned to a function")
        if isinstance(block, backend.AssignBlock):
            assigned = backend.assigned(block)
            source = self.field(block.get_dependencies()[0]) if assigned is None else self.substituted(block, assigned)
            return _in_space(source, variable.output.function_space())
        if isinstance(block, backend.SubfunctionBlock):
            return self._parts(block.get_dependencies()[0])[backend.field_number(block)]
        if isinstance(block, backend.MergeBlock):
            part, whole = block.get_dependencies()
            parts = self._parts(whole)
            parts[backend.field_number(block)] = self.field(part)
            return joined(parts)
        if _is_interpolation(block):
            operand = self.interpolated(block)
            space = variable.output.function_space()
            is_there = extract_domains(backend.assembled(block).ufl_operands[0]) in ((), (space.mesh(),))
            return _in_space(operand, space) if is_there else fd.interpolate(operand, space)
        kinds = {
            backend.AssembleBlock: "an assembled vector",
            backend.SupermeshProjectBlock: "a projection between meshes",
        }
        raise refusal(f"{kinds.get(type(block), f'a {type(block).__name__}')} depends on a control; {WRITE_IT_IN}")

    def _parts(self, whole: BlockVariable) -> list[Expr]:
        function = whole.output
        field = self.field(whole)
        if len(function.function_space().subspaces) == 1:
            return [field]
        return [ufl.replace(part, {function: field}) for part in fd.split(function)]

    def interpolated(self, block: Block) -> Expr:
        if backend.is_partial(backend.assembled(block)):
            raise refusal(
                "an interpolation that depends on a control has a subset or an access mode; use a conditional"
            )
        return self.substituted(block, backend.assembled(block).ufl_operands[0])

    def integral(self, block: Block) -> ufl.Form:
        # The compiler would choose the rule by the whole mixed space, and not by the part's.
        has_parts = any(isinstance(self.makers.get(v), PARTS) for v in self.inputs(block))
        form = backend.assembled(block)
        return self.substituted(block, frozen(form) if has_parts else form)

    def objective(self, scale: float) -> ufl.Form | Functional:
        """Fills `integrals`, with the form of each variable that is one."""
        symbols: dict[BlockVariable, sympy.Symbol] = {}
        formula = self._number(self.result, symbols)
        self.integrals = {variable: self.integral(self.makers[variable]) for variable in symbols}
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
        if isinstance(block, backend.AssembleBlock) and isinstance(variable.output, float):
            if not isinstance(form := backend.assembled(block), ufl.Form):
                raise refusal(f"its functional assembles a {type(form).__name__}, which is not made of integrals")
            return symbols.setdefault(variable, sympy.Symbol(f"integral{len(symbols)}", real=True))
        if isinstance(block, backend.ArithmeticBlock):
            return backend.formula(block)(*(self._number(v, symbols) for v in block.get_dependencies()))
        raise refusal(f"its functional comes from a {type(block).__name__}, not from integrals and arithmetic")


def copy_values(source: fd.Function, target: fd.Function) -> None:
    """A tape may keep a number in the place of the field that it was assigned to."""
    if source.function_space().ufl_element() != target.function_space().ufl_element():
        target.assign(source)
        return
    for new, old in zip(source.subfunctions, target.subfunctions, strict=True):
        old.dat.data_wo[...] = new.dat.data_ro


def _is_interpolation(block: Block) -> bool:
    if not isinstance(block, backend.AssembleBlock) or not isinstance(backend.assembled(block), ufl.Interpolate):
        return False
    return isinstance(block.get_outputs()[0].output, fd.Function)


def _is_step(block: Block) -> bool:
    if _is_interpolation(block):
        return not is_points(block.get_outputs()[0].output.function_space().subspaces[0].mesh())
    return isinstance(block, backend.SolveBlock)


def _in_space(expression: Expr, space: Space) -> Expr:
    """What `assign` makes of an expression. A zero function keeps the degree, and so the quadrature, of the space."""
    if not expression.ufl_shape and space.value_shape:
        expression = ufl.as_tensor(np.ones(space.value_shape).tolist()) * expression
    if any(function.function_space() == space for function in extract_coefficients(expression)):
        return expression
    return expression + fd.Function(space)
