"""A tape as a graph of values, each of which is one field of one version. Copies and subfunctions leave no trace."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import Block

from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.statement.boundary import indices_of
from fdrom.statement.dependence import is_uniform
from fdrom.statement.points import is_points
from fdrom.statement.spaces import Space, mesh_of
from fdrom.statement.transfers import is_between_meshes
from fdrom.tape.blocks import Unreadable, conditions_of, interpolated
from fdrom.tape.recording import Recording
from fdrom.tape.taped_values import TapedValues
from fdrom.tape.templates import Leaf, Template
from fdrom.tape.weights import arithmetic_expression, arithmetic_weights, assigned_weights

Terms = list[tuple[float, "Value"]]
Fields = tuple["Value", ...]
COPIES = (backend.CofunctionCopyBlock, backend.MeshInputBlock, backend.MeshOutputBlock)
_ages = count()


@dataclass(eq=False)
class Value:
    """A sum of `terms`, what a `maker` gives, a control, or else a datum. A number or a constant has no `space`.

    Its `source` is the tape's variable, or else the datum itself. `inputs` are all the values that it reads.
    """

    source: Any
    field: int = 0
    space: Space | None = None
    varies: bool = False
    terms: Terms | None = None
    maker: "Formula | TapedStep | Unreadable | None" = None
    inputs: list["Value"] = dataclasses.field(default_factory=list)
    age: int = -1

    def __post_init__(self) -> None:
        self.age = next(_ages)

    @property
    def is_control(self) -> bool:
        return self.varies and self.terms is None and self.maker is None


@dataclass(eq=False)
class Formula:
    """A template, with the fields of each of its leaves."""

    template: Template
    inputs: list[Fields]

    @property
    def values(self) -> list[Value]:
        return [value for fields in self.inputs for value in fields]


@dataclass(eq=False)
class TapedStep:
    """A block that becomes an equation: a solve, a projection, or an interpolation on the mesh.

    `formulas` are those of its expressions, and then of its boundary data. It `counts` if the controls reach the
    objective or a constraint through it. One that does not may still be a loop's, as in its first or last pass.
    """

    block: Block
    kind: int
    formulas: list[Formula]
    counts: bool
    results: Fields = ()

    @property
    def inputs(self) -> list[Value]:
        return self.results[0].inputs


ONE = Value(1.0)


class Graph:
    """`steps` and `values` are in the order of the tape. The latter are those that a control or a step reaches."""

    def __init__(self, tape: Recording, taped: TapedValues) -> None:
        self.tape = tape
        self.taped = taped
        self.steps: list[TapedStep] = []
        self.values: list[Value] = []
        self._fields: dict[Any, Fields] = {}
        self._live = set(tape.controls)
        for control in tape.controls:
            self._make(control, [])
        kinds = {block: self._kind(block) for block in tape.blocks if _is_step(block)}
        wanted = {kind for block, kind in kinds.items() if block in tape.needed}
        for block in tape.blocks:
            if kinds.get(block) in wanted:
                self._add_step(block, kinds[block])
            elif block.get_outputs() and block.get_outputs()[0] in tape.makers and not self._add_alias(block):
                self._add_derived(block)

    def of(self, source: Any) -> Fields:
        """Those of a variable; or of a function or a constant that the tape does not know."""
        if (key := id(source)) not in self._fields:
            self._fields[key] = tuple(Value(source, number, space) for number, space in enumerate(_spaces(source)))
        return self._fields[key]

    def of_leaf(self, leaf: Leaf, version: BlockVariable | None) -> Fields:
        if version is None or version.output is leaf:
            return self.of(version or leaf)
        return (self.of(version)[backend.whole_of(leaf)[1]],)

    def formula(self, block: Block, template: Template) -> Formula:
        return Formula(template, [self.of_leaf(leaf, self.tape.version(block, leaf)) for leaf in template.leaves])

    def _kind(self, block: Block) -> int:
        tape = self.tape
        key: list[Hashable] = [template.kind for template in tape.written(block)]
        for variable in conditions_of(block):
            condition = variable.output
            key += [tape.written(tape.makers[variable])[0].kind, str(condition.sub_domain), indices_of(condition)]
        return tape.templates.number((isinstance(block, backend.ProjectBlock), *key))

    def _make(self, variable: BlockVariable, inputs: list[Value], maker: Any = None) -> Fields:
        varies = variable in self.tape.varying
        fields = [Value(variable, n, own, varies, None, maker, inputs) for n, own in enumerate(_spaces(variable))]
        self._fields[id(variable)] = tuple(fields)
        self._live.add(variable)
        self.values += fields
        return tuple(fields)

    def _moved_meshes(self, block: Block) -> list[Value]:
        moved = (v for v in self.tape.inputs(block) if isinstance(v.output, fd.MeshGeometry) and v in self.tape.varying)
        return [self.of(variable)[0] for variable in moved]

    def _add_step(self, block: Block, kind: int) -> None:
        tape = self.tape
        writers = [block, *(tape.makers[variable] for variable in conditions_of(block))]
        formulas = [self.formula(writer, template) for writer in writers for template in tape.written(writer)]
        step = TapedStep(block, kind, formulas, block in tape.needed)
        inputs = [value for formula in formulas for value in formula.values] + self._moved_meshes(block)
        if block.get_outputs()[0] in tape.makers:  # and so is no control
            step.results = self._make(block.get_outputs()[0], inputs, step)
            self.steps.append(step)

    def _add_alias(self, block: Block) -> bool:
        """Says whether the block only passes on fields."""
        variable = block.get_outputs()[0]
        read = block.get_dependencies()
        is_assigned = isinstance(block, backend.AssignBlock) and backend.assigned(block) is None
        if isinstance(block, backend.SubfunctionBlock):
            fields: Fields = (self.of(read[0])[backend.field_number(block)],)
        elif isinstance(block, backend.MergeBlock):
            number = backend.field_number(block)
            fields = (*self.of(read[1])[:number], *self.of(read[0]), *self.of(read[1])[number + 1 :])
        elif isinstance(block, COPIES) or (is_assigned and _spaces(read[0]) == _spaces(variable)):
            fields = self.of(read[0])
        else:
            return False
        self._fields[id(variable)] = fields
        if not self._live.isdisjoint(read):
            self._live.add(variable)
        return True

    def _add_derived(self, block: Block) -> None:
        """An error waits until the value is needed."""
        if isinstance(block, backend.ConditionBlock) or self._live.isdisjoint(self.tape.inputs(block)):
            return
        try:
            made = self._derived(block)
        except Unreadable as error:
            read = [v for v in self.tape.inputs(block) if v in self._live]
            for variable in block.get_outputs():
                self._make(variable, [value for own in read for value in self.of(own)], error)
            return
        variable = block.get_outputs()[0]
        if isinstance(made, Formula):
            self._make(variable, made.values + self._moved_meshes(block), made)
            return
        for value in self._make(variable, []):
            value.terms = [(weight, fields[min(value.field, len(fields) - 1)]) for weight, fields in made]
            value.inputs = [term for _, term in value.terms]

    def _derived(self, block: Block) -> Formula | list[tuple[float, Fields]]:
        read = block.get_dependencies()
        if isinstance(block, backend.ArithmeticBlock):
            return self._arithmetic(block)
        if isinstance(block, backend.AssignBlock | backend.ConstantAssignBlock) and not self.tape.written(block):
            if isinstance(read[0].output, np.ndarray) or len(read) > 1:
                raise Unreadable("a Constant is assigned a list of numbers that depend on a control")
            return [(1.0, self.of(read[0]))]
        if not isinstance(block, backend.AssignBlock | backend.AssembleBlock):
            names = {backend.SupermeshProjectBlock: "a projection between meshes"}
            raise Unreadable(f"{names.get(type(block), f'a {type(block).__name__}')} depends on a control")
        (template,) = self.tape.written(block)
        formula = self.formula(block, template)
        if isinstance(block, backend.AssembleBlock):
            return formula
        fields = dict(zip(template.leaves, formula.inputs, strict=True))
        weights = assigned_weights(template.source, lambda leaf: self._number(leaf, fields[leaf][0]))
        return (
            formula
            if weights is None
            else [(w, (ONE,) if leaf is None else fields[leaf]) for leaf, w in weights.items()]
        )

    def _number(self, leaf: Leaf, value: Value) -> float | None:
        """That of a scalar which is the same everywhere, and for all controls."""
        if value.varies or leaf.ufl_shape or not is_uniform(leaf):
            return None
        return float(np.ravel(self.entries(value))[0])

    def _arithmetic(self, block: Block) -> Formula | list[tuple[float, Fields]]:
        read = block.get_dependencies()
        known = [None if variable in self._live else float(variable.saved_output) for variable in read]
        if (weights := arithmetic_weights(backend.formula(block), known)) is not None:
            terms = zip(weights[1:], read, strict=True)
            return [(weights[0], (ONE,)), *((weight, self.of(v)) for weight, v in terms if v in self._live)]
        expression, constants = arithmetic_expression(backend.formula(block), len(read))
        template = self.tape.templates.of(expression)
        inputs = dict(zip(constants, read, strict=True))
        return Formula(template, [self.of(inputs[leaf]) for leaf in template.leaves])

    def datum(self, value: Value) -> Any:
        """The function, constant or number that has a datum's values in one of its fields."""
        return self.taped.of(value.source) if isinstance(value.source, BlockVariable) else value.source

    def entries(self, value: Value) -> Any:
        """A datum's own numbers. They may be a single one for all its nodes."""
        datum = self.datum(value)
        if not hasattr(datum, "dat"):
            return np.asarray(datum, dtype=float)
        return datum.subfunctions[min(value.field, len(datum.subfunctions) - 1)].dat.data_ro


def expanded(value: Value, is_root: Callable[[Value], bool]) -> Terms:
    """As a weighted sum of values that are no sums, or are taken as roots. It takes time linear in what it visits."""
    weights = defaultdict(float, {value: 1.0})
    pending = [(-value.age, value)]
    found = []
    while pending:
        own = heappop(pending)[1]
        if own.terms is None or is_root(own):
            found.append((weights[own], own))
            continue
        for weight, term in own.terms:
            if term not in weights:
                heappush(pending, (-term.age, term))
            weights[term] += weights[own] * weight
    return found[::-1]


def with_ancestors(values: list[Value], goes_on: Callable[[Value], bool]) -> Iterator[Value]:
    """These, and what those read for which it `goes_on`."""
    seen = set(values)
    pending = list(dict.fromkeys(values))
    while pending:
        yield (value := pending.pop())
        new = [own for own in dict.fromkeys(value.inputs) if own not in seen] if goes_on(value) else []
        seen.update(new)
        pending += new


def _is_step(block: Block) -> bool:
    if interpolated(block) is not None:
        return not (is_points(mesh_of(block.get_outputs()[0].output)) or is_between_meshes(backend.assembled(block)))
    return isinstance(block, backend.SolveBlock)


def _spaces(source: Any) -> list[Space | None]:
    """Those of the fields. A cofunction counts as one."""
    held = source.output if isinstance(source, BlockVariable) else source
    held = held.coordinates if isinstance(held, fd.MeshGeometry) else held
    if isinstance(held, fd.Function):
        return list(held.function_space().subspaces)
    return [held.function_space() if isinstance(held, fd.Cofunction) else None]
