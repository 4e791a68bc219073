"""Coefficients that take another value in each pass of a read tape: by an `update`, or as scenarios."""

from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.base import Array
from fdrom.statement.spaces import Space, Terminal
from fdrom.tape.graph import Graph, Terms
from fdrom.tape.states import Field

T = TypeVar("T")


def in_every_pass(given: Mapping[int, T], count: int) -> list[T]:
    """A pass that has no entry takes the one before it, or the first."""
    entries = [given[min(given)]]
    for number in range(1, count + 1):
        entries.append(given.get(number, entries[-1]))
    return entries[1:] or entries


class StepTables:
    """One coefficient serves all that ask for the same values."""

    def __init__(self, graph: Graph, count: int) -> None:
        self.graph = graph
        self.count = count
        self._known: dict[Hashable, Terminal] = {}
        self._changing: list[tuple[Terminal, Callable[[int], Array | float]]] = []

    def update(self, number: int, _: float) -> None:
        for coefficient, entries in self._changing:
            _fill(coefficient, entries(number - 1))

    def by_scenario(self) -> dict[Terminal, list[Terminal]]:
        found: dict[Terminal, list[Terminal]] = {coefficient: [] for coefficient, _ in self._changing}
        for number in range(1, self.count + 1):
            self.update(number, 0.0)
            for own, copies in found.items():
                copies.append(
                    fd.Constant(own.dat.data_ro.reshape(own.ufl_shape).copy())
                    if isinstance(own, fd.Constant)
                    else own.copy(deepcopy=True)
                )
        return found

    def _coefficient(
        self, key: Hashable, make: Callable[[], Terminal], entries: Callable[[int], Array | float], changes: bool
    ) -> Terminal:
        if key not in self._known:
            self._known[key] = coefficient = make()
            _fill(coefficient, entries(0))
            if changes:
                self._changing.append((coefficient, entries))
        return self._known[key]

    def factor(self, numbers: Mapping[int, float]) -> Expr:
        """A `Constant` lets other numbers share a kernel. A plain one needs none."""
        listed = tuple(in_every_pass(numbers, self.count))
        if set(listed) == {1.0}:
            return ufl.as_ufl(1)
        return self._coefficient(listed, lambda: fd.Constant(0.0), listed.__getitem__, len(set(listed)) > 1)

    def datum(self, space: Space | None, shape: tuple[int, ...], sums: Mapping[int, Terms]) -> Field:
        """A weighted sum of data for each pass. One datum that serves in all is read as it is."""
        graph = self.graph
        listed = in_every_pass(sums, self.count)
        if space is None or space.ufl_element().family() == "Real":
            numbers = [self._entries(terms) for terms in listed]
            key: tuple[Hashable, ...] = tuple(np.asarray(own).tobytes() for own in numbers)
            entries: Callable[[int], Array | float] = numbers.__getitem__
        else:
            key = tuple(tuple(terms) for terms in listed)
            entries = lambda place: self._entries(listed[place])  # noqa: E731
        changes = len(set(key)) > 1
        if not changes and [weight for weight, _ in listed[-1]] == [1.0]:
            value = listed[-1][0][1]
            own = graph.datum(value)
            if (
                isinstance(own, fd.Function)
                and own.function_space().subspaces[min(value.field, len(own.subfunctions) - 1)] == space
            ):
                return Field(own, value.field)
            if isinstance(own, fd.Constant) and space is None:
                return Field(own)

        def make() -> Terminal:
            return fd.Constant(np.zeros(shape)) if space is None else fd.Function(space.collapse())

        return Field(self._coefficient((space, shape, key), make, entries, changes))

    def load(
        self, space: Space, sums: Mapping[int, Terms], convert: Callable[[fd.Cofunction], fd.Function]
    ) -> fd.Function:
        """For each pass, a weighted sum of cofunctions, as the function that `convert` makes of it."""
        listed = tuple(map(tuple, in_every_pass(sums, self.count)))

        def entries(place: int) -> Array:
            summed = fd.Cofunction(space)
            for weight, value in listed[place]:
                summed.dat.axpy(weight, self.graph.datum(value).dat)
            return np.concatenate([part.dat.data_ro.ravel() for part in convert(summed).subfunctions])

        return self._coefficient((space, listed), lambda: fd.Function(space.dual()), entries, len(set(listed)) > 1)

    def _entries(self, terms: Terms) -> Array | float:
        return sum((weight * self.graph.entries(value) for weight, value in terms), 0.0)


def _fill(coefficient: Terminal, entries: Array | float) -> None:
    """From numbers that broadcast to one field's, or from the entries of all fields in a row."""
    arrays = [part.dat.data_wo for part in coefficient.subfunctions]
    if np.size(entries) != sum(array.size for array in arrays):
        arrays[0][...] = entries
        return
    for array, own in zip(arrays, np.split(np.ravel(entries), np.cumsum([a.size for a in arrays])[:-1]), strict=True):
        array[...] = own.reshape(array.shape)
