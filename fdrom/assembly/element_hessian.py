"""Second derivatives between directions, from forward differences of UFL's first ones. All is this rank's share."""

from collections.abc import Callable, Iterator
from functools import cache, reduce
from itertools import groupby
from operator import iadd, itemgetter

import numpy as np

from fdrom.assembly.assemble import lagrangian_kernels
from fdrom.assembly.kernels import Feed
from fdrom.assembly.patch import BoundKernel, Patch, Values
from fdrom.assembly.terms import Term
from fdrom.base import Array
from fdrom.statement.spaces import Terminal

DIRECTIONS_IN_CACHE = 2  # batches shrink once there are more
ENTRY_COST = 1.4  # of a difference along one of an entity's entries, over one along a direction
Changes = Iterator[tuple[slice, Array]]  # for batches of entities, as (direction, entity, entry)


def summed(patch: Patch, values: Values, directions: Values, factors: Array, step: float) -> Array:
    """The Hessian between the directions, stacked: of the whole Lagrangian, then of its functionals alone."""
    width = next(iter(directions.values())).shape[1]
    sums = np.zeros((2, width, width))
    for term, _, _, along, changes in products(patch, values, directions, factors, step):
        add(sums, term, along, changes)
    return sums


def add(sums: Array, term: Term, along: Array, changes: Array) -> None:
    local = along.reshape(len(along), -1) @ changes.reshape(len(along), -1).T
    sums[: 1 if term.is_residual else 2] += (local + local.T) / 2


def products(
    patch: Patch, values: Values, directions: Values, factors: Array, step: float, side: int | None = None
) -> Iterator[tuple[Term, BoundKernel, slice, Array, Array]]:
    """Batches of local directions, and of a local matrix times them, both as (direction, entity, entry).

    The matrix's symmetric part is the Hessian of `sums.gradients`' function. So a pair of variables is taken once, and
    counts twice.
    """
    directions = {variable: np.ascontiguousarray(columns) for variable, columns in directions.items()}
    differences = _Differences(values, directions, step)
    for term, pieces in groupby(lagrangian_kernels(patch.forms, values, factors, list(directions)), itemgetter(0)):
        if (side or 0) >= term.entities.sides:
            continue
        bounds = [(variable, patch.bind(term, kernel, side), factor) for _, variable, kernel, factor in pieces]
        places = _places([(variable, bound) for variable, bound, _ in bounds])
        for variable, bound, factor in bounds:
            later = {v: 1 if v is variable else 2 for v in bound.reads if places.get(v, -1) >= places[variable]}
            table = patch.axis(term, variable, bound.kernel.fields[0])
            for chunk, changes in differences.of(bound, later, factor) if later else ():
                yield term, bound, chunk, directions[variable].take(table[chunk], axis=0).transpose(2, 0, 1), changes


def _places(derivatives: list[tuple[Terminal, BoundKernel]]) -> dict[Terminal, int]:
    """An order of the variables that leaves few entries to move: the longest first, but the jointly linear ones last.

    The derivatives by those read none of them, and need no difference at all.
    """
    by_length = [variable for variable, _ in sorted(derivatives, key=lambda pair: -pair[1].kernel.shape[0])]
    linear: set[Terminal] = set()
    for variable in by_length:
        more = linear | {variable}
        if not any(bound.reads & more for by, bound in derivatives if by in more):
            linear = more
    return {variable: place for place, variable in enumerate(sorted(dict.fromkeys(by_length), key=linear.__contains__))}


def _shifted(values: Array, directions: Array, length: float) -> Array:
    """A row for each direction."""
    rows = np.multiply(directions.T, length, order="C")
    return np.add(rows, values, out=rows)


class _Differences:
    """A kernel runs once for each direction, or for each of an entity's entries that move, whichever are fewer."""

    def __init__(self, values: Values, directions: Values, step: float) -> None:
        self.values, self.directions, self.step = values, directions, step
        self.width = next(iter(directions.values())).shape[1]
        # A cached method would make a cycle, and keep these large arrays until a garbage collection.
        self._moved: Callable[[Terminal, int], Array] = cache(lambda v, n: _shifted(values[v], directions[v], n * step))
        self._moves: Callable[[Terminal], Array] = cache(lambda variable: np.array(directions[variable].any(axis=1)))

    def of(self, bound: BoundKernel, multiples: dict[Terminal, int], factor: float) -> Changes:
        """The changes in a kernel's output, times `factor`, as variables move by multiples of their directions."""
        slots = [(slot, variable) for slot, variable in bound.slots if variable in multiples]
        tables = [(variable, bound.template[slot].table) for slot, variable in slots]
        if all(table is not None for _, table in tables):
            entries = sum(int(self._moves(variable)[table].any(axis=0).sum()) for variable, table in tables)
            if ENTRY_COST * entries < self.width:
                return self._by_entries(bound, [(slot, v, factor * multiples[v]) for slot, v in slots])
        return self._by_directions(bound, multiples, factor)

    def _by_directions(self, bound: BoundKernel, multiples: dict[Terminal, int], factor: float) -> Changes:
        centre, moved = bound.feeds(self.values), {v: self._moved(v, multiple) for v, multiple in multiples.items()}
        others = [bound.feeds(self.values | {v: own[j] for v, own in moved.items()}, centre) for j in range(self.width)]
        for chunk in bound.chunks(max(1, self.width // DIRECTIONS_IN_CACHE)):
            changes = np.array([bound.run(feeds, chunk) for feeds in others])
            changes -= bound.run(centre, chunk)
            changes *= factor / self.step
            yield chunk, changes

    def _by_entries(self, bound: BoundKernel, slots: list[tuple[int, Terminal, float]]) -> Changes:
        feeds = bound.feeds(self.values)
        for slot, _, _ in slots:
            feeds[slot] = feeds[slot].gathered()
        for chunk in bound.chunks(max(1, self.width // DIRECTIONS_IN_CACHE)):
            centre = bound.run(feeds, chunk)
            changes = reduce(iadd, (self._through(bound, feeds, chunk, centre, *slot) for slot in slots))
            yield chunk, changes.transpose(2, 0, 1)

    def _through(
        self,
        bound: BoundKernel,
        feeds: list[Feed],
        chunk: slice,
        centre: Array,
        slot: int,
        variable: Terminal,
        factor: float,
    ) -> Array:
        """The changes through one input, as (entity, entry, direction), from the slopes along its local moves.

        The first moves shift a component at all nodes, and the others at one. A smooth direction has little of those,
        so their steps are short, and bend a gradient no more than the direction itself would.
        """
        table, field = bound.template[slot].table, bound.kernel.sources[slot].field
        assert table is not None
        size = variable.function_space().subspaces[field].block_size
        amounts = self.directions[variable].take(table[chunk], axis=0)
        by_node = amounts.reshape(len(amounts), -1, size, self.width)
        by_node[:, 1:] -= by_node[:, :1].copy()
        lengths = self.step * np.sqrt(np.einsum("eij,eij->ie", amounts, amounts) / self.width)
        own, used = feeds[slot].values.reshape(table.shape)[chunk], np.flatnonzero(lengths.any(axis=1))
        slopes = np.empty((len(used), *centre.shape))
        for slope, entry in zip(slopes, used, strict=True):
            columns = own[:, entry::size] if entry < size else own[:, entry, None]
            before = columns.copy()
            columns += lengths[entry, :, None]
            np.subtract(bound.run(feeds, chunk), centre, out=slope)
            columns[...] = before
        slopes *= factor / np.where(lengths[used] > 0, lengths[used], np.inf)[:, :, None]
        return np.ascontiguousarray(slopes.transpose(1, 2, 0)) @ (
            amounts if len(used) == len(lengths) else amounts[:, used]
        )
