"""The functions for a read tape's states, their previous values, and what those start at."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import firedrake as fd
from ufl.core.expr import Expr

from fdrom.backend import tape as backend
from fdrom.backend.coefficients import sharing_memory, storage
from fdrom.statement.names import given_name
from fdrom.statement.saved import copy_values
from fdrom.statement.spaces import Terminal, is_real
from fdrom.tape.blocks import Unreadable
from fdrom.tape.carried import Flow
from fdrom.tape.graph import Fields, TapedStep, Value
from fdrom.tape.passes import Role
from fdrom.tape.taped_values import as_saved


class Field(NamedTuple):
    """One of a function's fields, or a whole constant."""

    function: Terminal
    number: int = 0

    @property
    def expression(self) -> Expr:
        return fd.split(self.function)[self.number] if len(self.function.subfunctions) > 1 else self.function


def results_of(member: TapedStep | Value) -> Fields:
    return member.results if isinstance(member, TapedStep) else (member,)


class TapedStates:
    """A role gets its state when it is first read, and then waits in `pending` for its equation.

    That state is the script's own function, if the tape leaves the role's last result in one that is not `taken`.
    `starts` has, for each state and each of its fields, what it was so many steps before the first.
    """

    def __init__(self, flow: Flow, mesh: fd.MeshGeometry, taken: list[Terminal]) -> None:
        self.flow = flow
        self.mesh = mesh
        self.functions: dict[Role, fd.Function] = {}
        self.pending: list[Role] = []
        self.previous: dict[fd.Function, list[fd.Function]] = {}
        self.lags: dict[fd.Function, tuple[fd.Function, int]] = {}
        self.starts: dict[fd.Function, dict[tuple[int, int], Value]] = defaultdict(dict)
        self._taken = storage(*taken)
        self._holders: dict[Value, list[tuple[fd.Function, Fields]]] = defaultdict(list)
        for variable in flow.graph.tape.latest.values():
            if isinstance(variable.output, fd.Function) and not backend.is_view(variable.output):
                for value in (fields := flow.graph.of(variable)):
                    self._holders[value].append((variable.output, fields))

    def of(self, role: Role) -> fd.Function:
        if role not in self.functions:
            self.functions[role] = self._taking(role.members[max(role.members)])
            self.pending.append(role)
        return self.functions[role]

    def by_scenario(self) -> dict[fd.Function, list[fd.Function]]:
        """For each state that differs between the passes, a function with each one's result. The last is the state."""
        found = {}
        for role, state in self.functions.items():
            if len(role.members) == self.flow.count:
                found[state] = [*map(self._taking, list(role.members.values())[:-1]), state]
        return found

    def _taking(self, member: TapedStep | Value) -> fd.Function:
        function = self._function(results_of(member))
        self._taken |= storage(function)
        return function

    def _function(self, results: Fields) -> fd.Function:
        first = results[0]
        if first.space is None:
            return fd.Function(fd.FunctionSpace(self.mesh, "R", 0), val=float(as_saved(first.source)))
        written = first.source.output
        if not isinstance(written, fd.Function):
            raise Unreadable("a cofunction builds on its own earlier value")
        latest = self.flow.graph.tape.latest
        for holder, fields in sorted(self._holders[first], key=lambda pair: pair[0] is not written):
            own = (
                holder
                if fields == results
                else sharing_memory([holder.subfunctions[fields.index(first)]], holder.name())
            )
            if (fields == results or len(results) == 1) and not storage(own) & self._taken:
                for variable in (first.source, latest[id(holder)]):
                    variable.save_output(overwrite=False)  # the tape keeps its value, whatever a run writes here
                return own
        return self.like(results, "earlier")

    def copies(self, by_scenario: Mapping[fd.Function, list[fd.Function]]) -> list[tuple[fd.Function, fd.Function]]:
        """Each field of a state with one of the script's further functions that ends with its values, as u_old does."""
        latest = self.flow.graph.tape.latest
        ends: list[tuple[fd.Function, TapedStep | Value]] = []
        for role, state in self.functions.items():
            if state in by_scenario:
                ends += zip(by_scenario[state], role.members.values(), strict=True)
            elif (last := max(role.members)) in (0, self.flow.count):
                ends.append((state, role.members[last]))
        pairs = []
        for function, member in ends:
            for field, value in zip(function.subfunctions, results_of(member), strict=True):
                for holder, fields in self._holders[value]:
                    if not storage(own := holder.subfunctions[fields.index(value)]) & self._taken:
                        latest[id(holder)].save_output(overwrite=False)
                        pairs.append((field, own))
        return pairs

    def like(self, results: Fields, remark: str) -> fd.Function:
        """A new function with these values, as far as the tape has them."""
        written = backend.whole_of(results[0].source.output)[0]
        saved = as_saved(results[0].source)
        is_whole = len(results) > 1
        space = results[0].source.output.function_space() if is_whole else results[0].space
        assert space is not None
        function = fd.Function(space.collapse(), name=given_name(written) and f"{written.name()} ({remark})")
        copy_values(
            saved if is_whole else saved.subfunctions[min(results[0].field, len(saved.subfunctions) - 1)], function
        )
        return function

    def lagged(self, now: fd.Function, steps: int) -> fd.Function:
        """A state or a signal, as it was so many steps ago."""
        if not steps:
            return now
        earlier = self.previous.setdefault(now, [])
        while len(earlier) < steps:
            earlier.append(now.copy(deepcopy=True))
            self.lags[earlier[-1]] = (now, len(earlier))
        return earlier[steps - 1]

    def start_at(self, reads: list[Field], number: int, value: Value) -> bool:
        """Lets a state's previous values be this one when they are read in an early pass. Says whether that can be.

        A start that depends on a control must be the same for all previous values of its state.
        """
        state, *others = {self.lags[read.function][0] for read in reads}
        keys = [(read.number, self.lags[read.function][1] - number + 1) for read in reads]
        starts = dict.fromkeys(keys, value) | self.starts[state]
        if others or state not in self.functions.values() or any(starts[key] is not value for key in keys):
            return False
        is_alike = len({(field, own) for (field, _), own in starts.items()}) == len({field for field, _ in starts})
        may_vary = is_alike and not any(map(is_real, state.function_space().subspaces))
        if not may_vary and any(own in self.flow.homes for own in starts.values()):
            return False
        self.starts[state] = starts
        return True
