"""Finds a time loop on a tape, and how each pass through it reads what one of them does."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TypeAlias

import firedrake as fd
import ufl
from pyadjoint import Block

from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.base import InputError
from fdrom.statement.boundary import indices_of
from fdrom.statement.dependence import expression_signature
from fdrom.tape.blocks import expressions, refusal
from fdrom.tape.reading import PARTS, Recording
from fdrom.tape.tolerances import LOOPS

Source: TypeAlias = BlockVariable | fd.Constant


@dataclass
class Reads:
    """What a pattern's variables and constants are in one pass.

    `results` are those of the loop's steps, as (place in a pass, passes ago). `before` has what stands for such a
    result before the first pass, by its place and how many passes earlier that is.
    """

    results: dict[BlockVariable, tuple[int, int]] = field(default_factory=dict)
    before: dict[tuple[int, int], BlockVariable] = field(default_factory=dict)
    controls: dict[BlockVariable, BlockVariable] = field(default_factory=dict)
    data: dict[Source, Source] = field(default_factory=dict)


class Repeats:
    """`passes` are the longest run of steps that repeat, numbered from one. There are none if nothing repeats."""

    def __init__(self, tape: Recording) -> None:
        self.tape = tape
        self._writings: dict[Block, Hashable] = {}
        self.mesh = next(iter(tape.states.values())).function_space().subspaces[0].mesh()
        steps = list(tape.states)
        start, length, count = _longest_run([self._writing(step) for step in steps])
        self.passes = {n + 1: steps[start + n * length :][:length] for n in range(count)}
        self.place = {step: (n, place) for n, own in self.passes.items() for place, step in enumerate(own)}

    def _writing(self, block: Block) -> Hashable:
        """What must be the same in each pass."""
        if block not in self._writings:
            if isinstance(block, backend.ConditionBlock):
                condition = block.get_outputs()[0].output
                details: Hashable = (str(condition.sub_domain), indices_of(condition))
            elif isinstance(block, backend.SolveBlock):
                details = self.tape.right_side(block) is None
            elif isinstance(block, PARTS):
                details = backend.field_number(block)
            else:
                details = None
            signatures = [w.signature() if isinstance(w, ufl.Form) else self._signature(w) for w in expressions(block)]
            spaces = [v.output.function_space() for v in block.get_outputs() if isinstance(v.output, fd.Function)]
            self._writings[block] = (type(block).__name__, details, *signatures, *map(repr, spaces))
        return self._writings[block]

    def is_left_over(self, block: Block) -> bool:
        """Whether a block before the first pass is written like a step of it."""
        return self._writing(block) in map(self._writing, self.passes[1])

    def _signature(self, expression: ufl.core.expr.Expr) -> str:
        return expression_signature(expression, next(iter(ufl.domain.extract_domains(expression)), self.mesh))

    def sources(self, block: Block) -> set[BlockVariable]:
        """The controls and the steps' results that a block reads, directly or through others."""
        found: set[BlockVariable] = set()
        for variable in (v for v in self.tape.inputs(block) if v in self.tape.varying):
            maker = self.tape.makers.get(variable)
            found |= {variable} if maker is None or maker in self.tape.states else self.sources(maker)
        return found

    def match(self, pattern: Block, home: int, block: Block, n: int, reads: Reads) -> None:
        """Fills `reads` for a block in pass `n`, which must be like a `pattern` in the pass `home`."""
        wanted = self.tape.inputs(pattern)
        found = self.tape.inputs(block)
        constants = self.tape.constants(pattern)
        own_constants = self.tape.constants(block)
        if (
            self._writing(pattern) != self._writing(block)
            or len(wanted) != len(found)
            or len(constants) != len(own_constants)
        ):
            raise unlike(n, "uses other forms, boundary conditions or assignments than the last")
        for constant, own in zip(constants.values(), own_constants.values(), strict=True):
            if reads.data.setdefault(constant, own) is not own:
                raise unlike(n, "reads two values of a Constant, where the last reads one")
        for pair in zip(wanted, found, strict=True):
            self._match_variable(*pair, home, n, reads)

    def _match_variable(self, wanted: BlockVariable, found: BlockVariable, home: int, n: int, reads: Reads) -> None:
        tape = self.tape
        if isinstance(wanted.output, fd.DirichletBC) and isinstance(found.output, fd.DirichletBC):
            return self.match(tape.maker(wanted), home, tape.maker(found), n, reads)
        name = repr(wanted.output.name()) if isinstance(wanted.output, fd.Function) else "a value"
        wanted = tape.origin(wanted)
        found = tape.origin(found)
        maker = tape.makers.get(wanted)
        own_maker = tape.makers.get(found)
        if maker in self.place:
            when, place = self.place[maker]
            earlier = when - home + n
            reads.results[wanted] = (place, home - when)
            if earlier < 1 and own_maker not in self.place:
                is_same = reads.before.setdefault((place, 1 - earlier), found) is found
            else:
                is_same = self.place.get(own_maker) == (earlier, place)
        elif wanted not in tape.varying:
            is_same = found not in tape.varying
            if isinstance(wanted.output, fd.Function | fd.Constant):
                is_same &= reads.data.setdefault(wanted, found) is found
            elif isinstance(wanted.output, float):
                is_same &= wanted.saved_output == found.saved_output
        elif maker is None:
            is_same = found in tape.controls and reads.controls.setdefault(wanted, found) is found
        elif maker in tape.states:
            raise refusal(f"its time loop reads {name}, which comes from a solve or an interpolation outside the loop")
        elif is_same := own_maker is not None and own_maker not in tape.states:
            self.match(maker, home, own_maker, n, reads)
        if not is_same:
            raise unlike(n, f"takes {name} from elsewhere than the last does")


def unlike(n: int, difference: str) -> InputError:
    return refusal(f"step {n} of its time loop {difference}; all steps must be alike")


def _longest_run(keys: list[Hashable]) -> tuple[int, int, int]:
    """Where the longest repetition starts, the length of what is repeated, and how often it comes. It ends late."""
    best = (0, 0, 0)
    for length in range(1, min(LOOPS.longest_pass, len(keys) // LOOPS.least_passes) + 1):
        run = 0
        for end in range(length, len(keys)):
            run = run + 1 if keys[end] == keys[end - length] else 0
            count = 1 + run // length
            if count >= LOOPS.least_passes and (count * length, -length) >= (best[1] * best[2], -best[1]):
                best = (end + 1 - count * length, length, count)
    return best
