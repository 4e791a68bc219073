"""The Hessian on each cell or facet, from differences of the kernels of UFL's first derivatives.

Arrays may have one more axis in front of the entities or entries, for the time steps of a batch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdrom.assembly.kernels import Feed
from fdrom.assembly.patch import BoundKernel, Values
from fdrom.assembly.tuning import SWEEPS
from fdrom.base import Array
from fdrom.statement.spaces import Terminal


class LocalShifts(NamedTuple):
    """Directions on each entity, as `amounts` (entity, shift, direction) of the shifts of some of its `entries`.

    The first shifts move a component at all nodes, and the others at one. A smooth direction has little of those, so
    their `lengths` (entity, shift) are short, and change a gradient no more than the direction itself would.
    """

    entries: list[slice]
    lengths: Array
    amounts: Array


class ElementHessian:
    """The derivative of a gradient's local tensors by the kernel's inputs, on a chunk of the entities.

    An input whose entries are shifted must be `separate`d first, as that is done in place.
    """

    def __init__(self, bound: BoundKernel, feeds: list[Feed], chunk: slice | None = None) -> None:
        self.bound = bound
        self.feeds = feeds
        self.chunk = chunk or slice(0, len(bound.entities))
        self._has_steps = any(feed.has_steps for feed in feeds)
        self._centre = self._run(feeds)

    def _run(self, feeds: list[Feed]) -> Array:
        return self.bound.at_steps(feeds) if self._has_steps else self.bound.run(feeds, self.chunk)

    def change(self, moved: list[Feed], out: Array | None = None) -> Array:
        """The change in the gradient from its own inputs to these."""
        gradient = self._run(moved)
        return np.subtract(gradient, self._centre, out=gradient if out is None else out)

    def _entries(self, slot: int) -> Array:
        """A view of one input, as (entity, entry). A constant has one row for all entities."""
        feed = self.feeds[slot]
        if feed.table is None:
            return feed.values[..., None, :]
        return feed.values.reshape(*feed.values.shape[:-1], *feed.table.shape)[..., self.chunk, :]

    def _shifted(self, entries: Array, lengths: Array | float, out: Array | None = None) -> Array:
        before = entries.copy()
        entries += lengths
        change = self.change(self.feeds, out)
        entries[...] = before
        return change

    def matrix(self, slot: int, length: float) -> Array:
        """By each entry of one input, as (entity, row, entry), from central differences."""
        entries = np.moveaxis(self._entries(slot), -1, 0)
        differences = [self._shifted(entry, length) - self._shifted(entry, -length) for entry in entries]
        return np.stack(differences, axis=-1) / (2 * length)

    def times(self, slot: int, shifts: LocalShifts, factor: Array | float) -> Array | None:
        """The product with directions of one input, and with a factor, as (entity, row, direction). None for zero."""
        entries = self._entries(slot)
        changes = np.empty((len(shifts.entries), *self._centre.shape))
        for shift, chosen in enumerate(shifts.entries):
            self._shifted(entries[..., chosen], shifts.lengths[..., shift, None], changes[shift])
        if not changes.any():
            return None
        derivatives = np.ascontiguousarray(_first_axis_last(changes))
        derivatives /= np.where(shifts.lengths > 0, shifts.lengths, np.inf)[..., None, :]
        _scale(derivatives, factor)
        if self.feeds[slot].table is not None:
            return derivatives @ shifts.amounts
        # All entities share a constant's directions, so one matrix product serves them.
        rows = derivatives.reshape(*derivatives.shape[:-3], 1, -1, len(shifts.entries))
        return (rows @ shifts.amounts).reshape(*self._centre.shape, -1)


def separate(feeds: list[Feed], slots: list[int]) -> list[Feed]:
    """With each entity's own copy of these inputs."""
    feeds = feeds.copy()
    for slot in slots:
        feed = feeds[slot]
        feeds[slot] = Feed(feed.values.copy(), None, feed.has_steps) if feed.table is None else feed.gathered()
    return feeds


def _first_axis_last(array: Array) -> Array:
    return array.transpose(*range(1, array.ndim), 0)  # np.moveaxis takes as long as a kernel on a small sample


def _scale(tensors: Array, factor: Array | float) -> None:
    """In place, by one factor, or by one for each step. At a step where a summand does not count, it may be NaN."""
    if isinstance(factor, np.ndarray):
        tensors[factor == 0] = 0.0
        factor = factor[:, None, None, None]
    tensors *= factor


class Directions:
    """Columns along which the variables move from their `values`, by `step` times each in a forward difference."""

    def __init__(self, values: Values, columns: Values, step: float) -> None:
        self.values = values
        self.columns = columns
        self.step = step
        first = next(iter(columns.values()))
        self.width = first.shape[-1]
        self.has_steps = first.ndim == 3
        self._moved: dict[tuple[Terminal, int], Array] = {}
        self._counts: dict[tuple[Terminal, int], int] = {}  # the patch keeps its tables, and so their ids
        # These are kept only for entities that make one chunk.
        self._local: dict[tuple[Terminal, int], Array] = {}
        self._shifts: dict[tuple[Terminal, int], LocalShifts] = {}

    def moved_feeds(
        self, bound: BoundKernel, centre: list[Feed], multiples: dict[Terminal, int]
    ) -> Iterator[list[Feed]]:
        """A kernel's inputs for each direction, along which the variables move by these multiples of the step."""
        moved = {variable: self._moved_values(variable, multiple) for variable, multiple in multiples.items()}
        for j in range(self.width):
            yield bound.feeds(self.values | {variable: rows[j] for variable, rows in moved.items()}, centre)

    def _moved_values(self, variable: Terminal, multiple: int) -> Array:
        if (variable, multiple) not in self._moved:
            rows = np.multiply(np.moveaxis(self.columns[variable], -1, 0), multiple * self.step, order="C")
            self._moved[variable, multiple] = np.add(rows, self.values[variable], out=rows)
        return self._moved[variable, multiple]

    def local(self, variable: Terminal, table: Array | None, chunk: slice) -> Array:
        """As (entity, entry, direction). A constant has no table, and one row for all entities."""
        if table is None:
            return self.columns[variable][..., None, :, :]
        key = (variable, id(table))
        if key in self._local:
            return self._local[key]
        local = self.columns[variable].take(table[chunk], axis=-2)
        if local.shape[-3] == len(table):
            self._local[key] = local
        return local

    def _local_shifts(self, bound: BoundKernel, slot: int, variable: Terminal, chunk: slice) -> LocalShifts:
        table = bound.template[slot].table
        key = (variable, id(table))
        if key in self._shifts:
            return self._shifts[key]
        local = self.local(variable, table, chunk)
        size = local.shape[-2]
        if table is not None:
            size = variable.function_space().subspaces[bound.kernel.sources[slot].field].block_size
        by_node = local.reshape(*local.shape[:-2], -1, size * self.width)
        amounts = (by_node - by_node[..., :1, :]).reshape(local.shape)
        amounts[..., :size, :] = local[..., :size, :]
        lengths = self.step * np.sqrt(np.einsum("...j,...j->...", amounts, amounts) / self.width)
        used = np.flatnonzero(lengths.reshape(-1, lengths.shape[-1]).any(axis=0))
        if len(used) < lengths.shape[-1]:
            lengths = lengths[..., used]
            amounts = amounts[..., used, :]
        entries = [slice(entry, None, size) if entry < size else slice(entry, entry + 1) for entry in used]
        shifts = LocalShifts(entries, lengths, amounts)
        if table is None or amounts.shape[-3] == len(table):
            self._shifts[key] = shifts
        return shifts

    def _moving_entries(self, variable: Terminal, table: Array | None) -> int:
        """How many of an entity's entries move, on any entity."""
        key = (variable, id(table))
        if key not in self._counts:
            columns = self.columns[variable]
            rows = np.arange(columns.shape[-2])[None] if table is None else table
            middle = columns.take(rows[len(rows) // 2], axis=-2).any(axis=-1)
            is_moving = middle.reshape(-1, rows.shape[1]).any(axis=0)
            if not is_moving.all():  # mostly, one entity settles it
                is_moving = columns.any(axis=-1).take(rows, axis=-1).reshape(-1, rows.shape[1]).any(axis=0)
            self._counts[key] = int(np.count_nonzero(is_moving))
        return self._counts[key]

    def changes(
        self, bound: BoundKernel, multiples: dict[Terminal, int], factor: Array | float
    ) -> Iterator[tuple[slice, Array]]:
        """The element Hessians times multiples of the directions, and `factor`, as (entity, row, direction).

        The kernel runs once for each direction, or for each of an entity's entries that move, whichever costs less.
        """
        slots = [(slot, variable) for slot, variable in bound.slots if variable in multiples and len(bound.entities)]
        counts = [self._moving_entries(variable, bound.template[slot].table) for slot, variable in slots]
        slots = [pair for pair, count in zip(slots, counts, strict=True) if count]
        if not slots:
            return
        if self.has_steps:  # a batch is sized to fit the cache
            chunks: Iterator[slice] = iter([slice(0, len(bound.entities))])
        else:
            chunks = bound.chunks(max(1, self.width // SWEEPS.directions_in_cache))
        feeds = bound.feeds(self.values)
        if SWEEPS.by_entry * sum(counts) < self.width:
            feeds = separate(feeds, [slot for slot, _ in slots])
            for chunk in chunks:
                hessian = ElementHessian(bound, feeds, chunk)
                changes = None
                for slot, variable in slots:
                    shifts = self._local_shifts(bound, slot, variable, chunk)
                    if (part := hessian.times(slot, shifts, factor * multiples[variable])) is not None:
                        changes = part if changes is None else np.add(changes, part, out=changes)
                if changes is not None:
                    yield chunk, changes
        else:
            moved = list(self.moved_feeds(bound, feeds, multiples))
            for chunk in chunks:
                hessian = ElementHessian(bound, feeds, chunk)
                changes = _first_axis_last(np.array([hessian.change(own) for own in moved]))
                _scale(changes, factor / self.step)
                yield chunk, changes
