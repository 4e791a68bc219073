"""The values of a tape's variables. It has lost some, and holds others wrongly, so those are computed again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from pyadjoint import Block

from fdrom.backend import tape as backend
from fdrom.backend.coefficients import storage
from fdrom.backend.tape import BlockVariable
from fdrom.statement.saved import Saved, copy_values
from fdrom.tape.blocks import refusal
from fdrom.tape.recording import Recording

HELD = (fd.Function, fd.Cofunction)


class TapedValues:
    """A value is saved when the tape first sees it read. That is too late for the `stale` ones, which `+=` or an
    interpolation has by then overwritten. One that is never read is not saved, and a checkpoint schedule drops most.
    """

    def __init__(self, tape: Recording) -> None:
        self.tape = tape
        self.stale: set[BlockVariable] = set()
        self._sound: set[BlockVariable] = set()
        self._kept = backend.kept_by_the_schedule(tape.tape)
        first_readers: dict[BlockVariable, Block] = {}
        for block in tape.blocks:
            for variable in block.get_dependencies():
                if first_readers.setdefault(variable, block) is block and _overwrites(block, variable):
                    self.stale.add(variable)
                    maker = tape.makers.get(variable)
                    if isinstance(maker, backend.SubfunctionBlock):
                        self.stale.update(v for v in maker.get_dependencies() if first_readers[v] is maker)

    def is_at_hand(self, variable: BlockVariable) -> bool:
        is_kept = variable.checkpoint is not None or variable is variable.output.block_variable
        return isinstance(variable.output, float) or (is_kept and variable not in self.stale)

    def of(self, variable: BlockVariable) -> Any:
        """For a control, or one that depends on none. A mesh has its coordinates, and a last `Constant` itself."""
        is_last_constant = isinstance(variable.output, fd.Constant) and variable is variable.output.block_variable
        if is_last_constant and variable not in self.tape.varying:
            return variable.output
        self._recover(variable)
        if isinstance(variable.output, HELD):
            variable.save_output(overwrite=False)  # a run may write into the script's own function
        return as_saved(variable)

    def _recover(self, variable: BlockVariable) -> None:
        blocks = []
        pending = [variable]
        while pending:
            if (own := pending.pop()) in self._sound:
                continue
            self._sound.add(own)
            maker = self.tape.makers.get(own)
            if maker is None and own.checkpoint is None:
                own.checkpoint = self._kept.get(own)
            elif maker is not None and (_passes_on(maker) or not self.is_at_hand(own)):
                blocks.append(maker)
                pending += self.tape.inputs(maker)
        # pyadjoint moves a mesh to where it was for each block that it evaluates.
        meshes = {v.output for b in blocks for v in b.get_dependencies() if isinstance(v.output, fd.MeshGeometry)}
        present = Saved(mesh.coordinates for mesh in meshes)
        for block in sorted(blocks, key=self.tape.order.__getitem__):
            try:
                with self.constants_as_at(block):
                    block.recompute()
            except ValueError as error:
                advice = ". Assign a Constant a float, and no other Constant" * isinstance(
                    block, backend.ConstantAssignBlock
                )
                raise refusal(f"pyadjoint cannot repeat a {type(block).__name__}: {error}{advice}") from error
        if present.differs():
            present.restore()

    @contextmanager
    def constants_as_at(self, block: Block) -> Iterator[None]:
        """For pyadjoint's own evaluation of a block, which reads each constant as it is now."""
        versions = [v for v in self.tape.unrecorded[block] if isinstance(v.output, fd.Constant)]
        values = [(v.output, v.saved_output if v in self.tape.varying else self.of(v)) for v in versions]
        changed = [(constant, own.dat.data_ro.copy()) for constant, own in values if own is not constant]
        saved = Saved(constant for constant, _ in changed)
        try:
            for constant, numbers in changed:
                constant.dat.data_wo[...] = numbers
            yield
        finally:
            saved.restore()


def as_saved(variable: BlockVariable) -> Any:
    """Whatever the tape has. Asking it for a mesh would move that."""
    if isinstance(variable.output, fd.MeshGeometry):
        return variable.output.coordinates if variable.checkpoint is None else variable.checkpoint
    return variable.saved_output


def copier(source: fd.Function, target: fd.Function) -> Callable[[float], None]:
    """A watcher for a problem."""
    return lambda _: copy_values(source, target)


def _overwrites(block: Block, variable: BlockVariable) -> bool:
    if not isinstance(block, backend.AssignBlock | backend.AssembleBlock) or not isinstance(variable.output, HELD):
        return False
    output = block.get_outputs()[0].output
    return isinstance(output, HELD) and bool(storage(output) & storage(variable.output))


def _passes_on(block: Block) -> bool:
    """Whether its result is saved as no more than a reference to its input."""
    is_copy = isinstance(block, backend.AssignBlock) and backend.assigned(block) is None
    return is_copy or isinstance(block, backend.SubfunctionBlock | backend.ConditionBlock | backend.CofunctionCopyBlock)
