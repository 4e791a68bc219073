"""A tape's flow of data from block to block, with what pyadjoint itself leaves out of it."""

from collections.abc import Iterable

import firedrake as fd
import ufl
from pyadjoint import Block, Tape

from fdrom.backend import tape as backend
from fdrom.backend.coefficients import storage
from fdrom.backend.tape import BlockVariable
from fdrom.statement.dependence import reads_cells, reads_position
from fdrom.statement.spaces import mesh_of, name_of
from fdrom.tape.blocks import blocks_of, expressions, first_guess, interpolated, refusal
from fdrom.tape.templates import Leaf, Template, Templates


class Recording:
    """pyadjoint's *variables* are the versions of each object; those in `varying` depend on a control.

    `needed` are the blocks between the controls and the `result` or the `other` forms. `unrecorded` has, for each
    block, the versions that it reads without pyadjoint's knowing: constants in a form, all that is in an expression
    for boundary data, and the mesh of an interpolation.
    """

    def __init__(self, tape: Tape, result: BlockVariable, controls: list[BlockVariable], other: list[ufl.Form]) -> None:
        self.tape = tape
        self.result = result
        self.controls = controls
        self.templates = Templates()
        self.blocks = list(blocks_of(tape, controls))
        self.order = {block: number for number, block in enumerate(self.blocks)}
        cut = set(controls)
        self.makers = {v: block for block in self.blocks for v in block.get_outputs() if v not in cut}
        self.varying = set(controls)
        self.unrecorded: dict[Block, list[BlockVariable]] = {}
        self._written: dict[Block, list[Template]] = {}
        # A version that no block makes is there from the start.
        given = [v for block in self.blocks for v in block.get_dependencies() if v not in self.makers]
        self.latest = {id(variable.output): variable for variable in reversed([*given, *controls])}
        self._varying_memory = storage(*(v.output for v in controls if isinstance(v.output, fd.Function)))
        self._blind: dict[Block, Leaf] = {}
        for block in self.blocks:
            self._follow(block)
        last = [self.last(leaf) for form in other for leaf in self.templates.of(form).leaves]
        self.needed = self._ancestors([result, *(variable for variable in last if variable is not None)])
        for block in self._blind.keys() & self.needed | self._blind.keys() & self._conditions():
            raise refusal(
                f"it reads {name_of(self._blind[block])!r}, a component of a function that depends on a control, and"
                " pyadjoint does not follow components; write u[i] in the place of u.sub(i)"
            )

    def _conditions(self) -> set[Block]:
        read = (v for block in self.needed for v in block.get_dependencies() if isinstance(v.output, fd.DirichletBC))
        return {self.makers[variable] for variable in read}

    def written(self, block: Block) -> list[Template]:
        """Those of the block's `expressions`."""
        if block not in self._written:
            self._written[block] = [self.templates.of(own, first_guess(block)) for own in expressions(block)]
        return self._written[block]

    def last(self, leaf: Leaf) -> BlockVariable | None:
        """The latest version of a function, or of the whole that it is a field of. None if the tape has none."""
        return self.latest.get(id(backend.whole_of(leaf)[0]))

    def _follow(self, block: Block) -> None:
        recorded = {id(variable.output): variable for variable in block.get_dependencies()}
        self.latest |= {key: variable for key, variable in recorded.items() if variable not in self.makers}
        leaves = [leaf for template in self.written(block) for leaf in template.leaves]
        unseen = [self.last(leaf) for leaf in leaves if id(leaf) not in recorded]
        if (operand := interpolated(block)) is not None:
            function = block.get_outputs()[0].output
            mesh = mesh_of(function)
            place = self.latest.get(id(mesh))
            if place in self.varying and (
                reads_position(operand, mesh) or reads_cells(operand, function.function_space())
            ):
                unseen.append(place)
        self.unrecorded[block] = [variable for variable in unseen if variable is not None]
        for leaf in leaves:
            if backend.is_component(leaf) and storage(leaf) & self._varying_memory:
                self._blind[block] = leaf
        outputs = block.get_outputs()
        if not self.varying.isdisjoint(self.inputs(block)):
            self.varying.update(outputs)
            self._varying_memory.update(*(storage(v.output) for v in outputs if isinstance(v.output, fd.Function)))
        self.latest |= {id(variable.output): variable for variable in outputs}

    def inputs(self, block: Block) -> list[BlockVariable]:
        """With the unrecorded ones, and without what only helps to solve: a first guess, or what is in a `J`."""
        recorded = block.get_dependencies()
        if isinstance(block, backend.SolveBlock):
            read = {id(leaf) for template in self.written(block) for leaf in template.leaves}
            recorded = [v for v in recorded if id(v.output) in read or not isinstance(v.output, fd.Function)]
        return recorded + self.unrecorded[block]

    def version(self, block: Block, leaf: Leaf) -> BlockVariable | None:
        """The one that a block reads. For a field that the tape has not seen, it is that of the whole."""
        whole = backend.whole_of(leaf)[0]
        recorded = (variable for variable in block.get_dependencies() if variable.output is leaf)
        unrecorded = (variable for variable in self.unrecorded[block] if variable.output is whole)
        return next(recorded, None) or next(unrecorded, None)

    def _ancestors(self, variables: Iterable[BlockVariable]) -> set[Block]:
        found: set[Block] = set()
        pending = list(variables)
        while pending:
            variable = pending.pop()
            block = self.makers.get(variable)
            if block is not None and variable in self.varying and block not in found:
                found.add(block)
                pending += self.inputs(block)
        return found
