"""Cuts a tape's steps into the passes of one time loop, and gives each step its role in a pass.

Steps that depend on each other form a *chain*, and those that repeat in it a *run*. Each run begins in the earliest
pass in which all that it reads is known. So independent loops, such as shots, go side by side.

Many like chains without a loop are scenarios, and each is then a pass.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from copy import copy
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple, Self

from fdrom.backend.tape import BlockVariable
from fdrom.tape.blocks import Unreadable
from fdrom.tape.graph import Graph, TapedStep, Value
from fdrom.tape.tolerances import LOOPS

Run = list[list[TapedStep]]  # the steps of each pass


@dataclass(eq=False)
class Role:
    """What becomes one equation: a step or a carried value for each pass that has one. A `static` one is in all."""

    members: dict[int, TapedStep | Value] = field(default_factory=dict)
    is_static: bool = False


class Place(NamedTuple):
    role: Role
    number: int  # of the pass, from one; zero for a static role


class Passes:
    """There are `count` of them, or none if the tape has no loop. `places` has the steps that are not mere data."""

    are_scenarios = False

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.places: dict[TapedStep, Place] = {}
        self._numbers = {step: number for number, step in enumerate(graph.steps)}
        self._follow_the_data()
        runs = [(number, run) for number, chain in enumerate(self._chains()) for run in self._runs(chain)]
        is_loop = any(len(run) >= LOOPS.least_passes and self._is_recurrent(run) for _, run in runs)
        roles: dict[Hashable, Role] = defaultdict(Role)
        for number, run in runs if is_loop else []:
            self._place(run, number, roles)
        self.count = max((place.number for place in self.places.values()), default=0)
        for step in (step for step in graph.steps if step.counts and step not in self.places):
            self.places[step] = Place(Role({0: step}, is_static=True), 0)
        self._check_size(list(roles.values()))

    def as_scenarios(self) -> Self | None:
        """None unless there is no loop, and the chains are many and alike."""
        chains = [own for chain in self._chains() if (own := [step for step in chain if step.counts])]
        kinds = {tuple(step.kind for step in chain) for chain in chains}
        if self.count or len(chains) <= LOOPS.most_cases or len(kinds) > 1:
            return None
        other = copy(self)
        other.are_scenarios = True
        other.count = len(chains)
        other.places = self.places.copy()
        for steps in zip(*chains, strict=True):
            role = Role(dict(enumerate(steps, start=1)))
            other.places |= {step: Place(role, number) for number, step in enumerate(steps, start=1)}
        return other

    def _follow_the_data(self) -> None:
        """Finds the static steps, each step's depth, and for each value the latest other step that it comes from."""
        repeated = Counter(step.kind for step in self.graph.steps)
        self._latest: dict[Value, TapedStep] = {}
        self._depths: dict[Value, int] = {}
        for value in self.graph.values:
            step = value.maker if isinstance(value.maker, TapedStep) else None
            self._depths[value] = (step is not None) + max((self._depths.get(v, 0) for v in value.inputs), default=0)
            sources = [self._latest[own] for own in value.inputs if own in self._latest]
            if step is not None and (sources or repeated[step.kind] >= LOOPS.least_passes):
                self._latest[value] = step
            elif sources:
                self._latest[value] = max(sources, key=self._numbers.__getitem__)

    def _sources(self, step: TapedStep) -> list[TapedStep]:
        return [self._latest[value] for value in step.inputs if value in self._latest]

    def _chains(self) -> list[list[TapedStep]]:
        leaders = {step: step for step in self.graph.steps if step.results[0] in self._latest}

        def leader(step: TapedStep) -> TapedStep:
            while leaders[step] is not step:
                leaders[step] = leaders[leaders[step]]
                step = leaders[step]
            return step

        for step in list(leaders):
            for source in self._sources(step):
                leaders[leader(step)] = leader(source)
        chains = defaultdict(list)
        for step in list(leaders):
            chains[leader(step)].append(step)
        return list(chains.values())

    def _runs(self, chain: list[TapedStep]) -> Iterator[Run]:
        """Without the passes in which no step counts."""
        kinds = [step.kind for step in chain]
        start = 0
        while start < len(chain):
            period, repeats = _repetition(kinds, start)
            period *= self._stages(chain[start : start + period * repeats], period)
            length = period * max(1, _repeats(kinds, start, period))
            run = [chain[first : first + period] for first in range(start, start + length, period)]
            if run := [steps for steps in run if any(step.counts for step in steps)]:
                yield run
            start += length

    def _stages(self, steps: list[TapedStep], period: int) -> int:
        """How many such periods make a time step. Its stages may be one solve, but read their inputs in other ways."""
        numbers = {step: number for number, step in enumerate(steps)}
        half = len(steps) // 2
        lasting = {_holder(value) for step in steps[:half] for value in step.inputs}
        lasting &= {_holder(value) for step in steps[-max(1, half // 2) :] for value in step.inputs}
        lasting -= {_holder(value) for step in steps for value in step.inputs if value.varies}

        def shape(step: TapedStep, value: Value, depth: int = LOOPS.nesting) -> Hashable:
            if self._latest.get(value) not in numbers:
                return _holder(value) if _holder(value) in lasting else None
            terms = Counter(shape(step, term, depth - 1) for _, term in value.terms or ()) if depth else {}
            return numbers[step] - numbers[self._latest[value]], frozenset(terms.items())

        shapes = [[shape(step, value) for value in step.inputs] for step in steps]
        for stages in range(1, min(LOOPS.longest_pass, len(steps) // LOOPS.least_passes) // period + 1):
            back = stages * period
            later = range(len(steps) - max(back, half // 2), len(steps))  # the first passes read data
            if all(shapes[number] == shapes[number - back] for number in later):
                return stages
        return 1

    def _is_recurrent(self, run: Run) -> bool:
        """Load cases repeat too, but none reads another."""
        first, last = (max(self._depths[step.results[0]] for step in steps) for steps in (run[0], run[-1]))
        return last - first >= LOOPS.least_passes - 1

    def _place(self, run: Run, chain: int, roles: dict[Hashable, Role]) -> None:
        ordinals: dict[int, count] = defaultdict(count)
        keys = [(chain, step.kind, next(ordinals[step.kind])) for step in run[0]]
        used = {place: roles[key] for place, key in enumerate(keys) if any(steps[place].counts for steps in run)}
        first = 1 + max(next(reversed(role.members), 0) for role in used.values())
        for number, steps in enumerate(run):
            sources = (source for step in steps for source in self._sources(step) if source in self.places)
            first = max(first, *(self.places[source].number - number for source in sources), 1)
        for number, steps in enumerate(run, start=first):
            for place, role in used.items():
                role.members[number] = steps[place]
                self.places[steps[place]] = Place(role, number)

    def _check_size(self, roles: list[Role]) -> None:
        static = [step for step, place in self.places.items() if place.role.is_static]
        deepest = max((self._depths[step.results[0]] for step in static), default=0)
        kinds = {step.kind for step in self.places}
        is_idle = self.count * (len(roles) + len(static)) > LOOPS.most_idle * len(self.places)
        if deepest > LOOPS.most_terms or (self.count and (is_idle or len(kinds) > LOOPS.most_terms)):
            raise Unreadable("its solves follow from each other, but too few of them repeat to make a time loop")


def _holder(value: Value) -> int:
    """Identifies the script's own object."""
    return id(value.source.output if isinstance(value.source, BlockVariable) else value.source)


def _repeats(kinds: list[int], start: int, period: int) -> int:
    end = start + period
    while end < len(kinds) and kinds[end] == kinds[end - period]:
        end += 1
    return (min(end, len(kinds)) - start) // period


def _repetition(kinds: list[int], start: int) -> tuple[int, int]:
    """The period that covers the most from here, and how often it comes. Many small steps in a row are passes too."""
    best = (1, 1)
    for period in range(1, LOOPS.longest_pass + 1):
        repeats = _repeats(kinds, start, period)
        if repeats >= LOOPS.lags:
            return period, repeats
        if repeats >= LOOPS.least_passes and period * repeats > best[0] * best[1]:
            best = (period, repeats)
    return best
