"""Places a tape's values in the passes of its loop, and finds those that need a state of their own.

Most sums are written into the forms that read them. One that builds on its own earlier value, as the state of a
Runge-Kutta scheme does, is *carried* by an equation instead. So is an assembled number that a form reads.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from itertools import count

import ufl

from fdrom.tape.graph import Formula, Graph, TapedStep, Terms, Value, expanded, with_ancestors
from fdrom.tape.passes import Passes, Place, Role


class Flow:
    """`homes` has, for each value that a control or a step reaches, the latest step that it comes from, if any.

    `places` has the values that a state holds. All that is in neither is a datum.
    """

    def __init__(self, graph: Graph, passes: Passes, outputs: list[Value]) -> None:
        self.graph = graph
        self.count = passes.count
        self.is_loop = bool(passes.count) and not passes.are_scenarios
        self.homes: dict[Value, Place | None] = {}
        self.places: dict[Value, Place] = {}
        ages: dict[Value, tuple[int, int]] = {}
        for value in graph.values:
            if isinstance(value.maker, TapedStep):
                if (place := passes.places.get(value.maker)) is not None:
                    self.places[value] = place
                    self.homes[value] = place if place.number else None
                    ages[value] = (place.number, value.maker.results[0].age)
            elif value.is_control or any(own in self.homes for own in value.inputs):
                latest = max((own for own in value.inputs if self.homes.get(own)), key=ages.__getitem__, default=None)
                self.homes[value] = None if latest is None else self.homes[latest]
                ages[value] = ages[latest] if latest else (0, 0)
        results = [step.results[0] for step in passes.places]
        self.used = set(with_ancestors(outputs + results, self.homes.__contains__))
        self._carry([value for value in graph.values if value in self.used and value in self.homes])

    def number(self, value: Value) -> int:
        """The pass in which it is first known, or zero."""
        home = self.homes.get(value)
        return home.number if home else 0

    def is_root(self, value: Value) -> bool:
        return value in self.places or value not in self.homes

    def terms(self, value: Value) -> Terms:
        """In the states, the controls, the data and formulas."""
        return expanded(value, self.is_root)

    def definition(self, value: Value) -> Terms:
        """The terms of a carried value itself."""
        if value.terms is None:  # its formula, which no state stands for
            self.homes[unplaced := replace(value)] = self.homes[value]
            return [(1.0, unplaced)]
        return expanded(value, lambda own: own is not value and self.is_root(own))

    def _carry(self, values: list[Value]) -> None:
        derived = [value for value in values if value not in self.places and not value.is_control]
        fields = {value for value in derived if value.space is not None and not ufl.duals.is_dual(value.space)}
        built_on = {own for value in fields for own in value.inputs if 0 < self.number(own) < self.number(value)}
        ordinals: dict[Hashable, count] = defaultdict(count)
        roles: dict[Hashable, Role] = defaultdict(Role)
        for value in (value for value in derived if value in fields or is_integral(value)):
            role, number = self.homes[value] or Place(Role(), 0)
            kind = value.maker.template.kind if isinstance(value.maker, Formula) else None
            key = (role, value.space, kind)
            own = roles[key, next(ordinals[key, number])]
            own.members[number] = value
            own.is_static = not number
        for role in roles.values():
            members = [member for member in role.members.values() if isinstance(member, Value)]
            if is_integral(members[0]) or not built_on.isdisjoint(members):
                self.places |= {value: Place(role, number) for number, value in zip(role.members, members, strict=True)}


def is_integral(value: Value) -> bool:
    maker = value.maker
    return value.space is None and isinstance(maker, Formula) and isinstance(maker.template.source, ufl.BaseForm)
