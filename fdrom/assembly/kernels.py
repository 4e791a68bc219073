"""Firedrake's element kernels, compiled into loops that read plain arrays through index tables.

The generated code depends on neither the entities nor the arrays, so a new sample compiles nothing. Running it
involves no communication.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from fdrom.backend.kernels import LocalKernel, Source, local_kernels
from fdrom.backend.loops import compiled_loop, unused_inputs
from fdrom.backend.spaces import nodes_per_cell
from fdrom.base import Array, Comm
from fdrom.statement.spaces import Space, Terminal, is_real


class Feed:
    """The data for one source. Without a table, `values` has a row per entity or, for a constant, serves them all.

    If it `has_steps`, there is one more axis in front, for the time steps of a batch.
    """

    def __init__(self, values: Array, table: Array | None = None, has_steps: bool = False) -> None:
        self.values = values
        self.table = table
        self.has_steps = has_steps
        self.address = values.ctypes.data
        self.table_address = 0 if table is None else table.ctypes.data

    def of(self, values: Array) -> "Feed":
        """Other values for the same table, whose address is slow to find. They may have a row for each time step."""
        feed = Feed(values, None, values.ndim == 2)
        feed.table = self.table
        feed.table_address = self.table_address
        return feed

    def gathered(self, weights: Array | float = 1.0) -> "Feed":
        """With its own copy of each entity's entries, times `weights`."""
        if self.table is None:
            return self
        table = np.arange(self.table.size, dtype=self.table.dtype).reshape(self.table.shape)
        values = self.values.take(self.table, axis=-1) * weights
        return Feed(values.reshape(*self.values.shape[:-1], table.size), table, self.has_steps)


@dataclass(eq=False)
class Kernel:
    """Computes one local tensor per entity. `fields` names the field of each of the form's arguments."""

    function: Callable[..., Any]
    sources: list[Source]
    fields: tuple[int, ...]
    shape: tuple[int, ...]
    unused: frozenset[int] = frozenset()  # the places of sources that have no effect

    def __call__(self, feeds: Sequence[Feed], start: int, stop: int) -> Array:
        output = np.zeros((stop - start, *self.shape))
        data = []
        tables = []
        for source, feed in zip(self.sources, feeds, strict=True):
            if feed.table is not None:
                tables.append(feed.table_address + start * feed.table.strides[0])
            is_shared = feed.table is not None or source.kind == "constant"
            data.append(feed.address + (0 if is_shared else start * feed.values.strides[0]))
        self.function(0, stop - start, output.ctypes.data, *data, *tables)
        return output

    def at_steps(self, feeds: Sequence[Feed], count: int, entities: int) -> Array:
        """The tensors of all entities at each of `count` time steps."""
        output = np.zeros((count, entities, *self.shape))
        first = np.array([output.ctypes.data, *(feed.address for feed in feeds)])
        strides = [output.strides[0], *(feed.values.strides[0] * feed.has_steps for feed in feeds)]
        tables = [feed.table_address for feed in feeds if feed.table is not None]
        for addresses in (first + np.outer(np.arange(count), strides)).tolist() if entities else ():
            self.function(0, entities, *addresses, *tables)
        return output


def compile_kernels(form: ufl.Form, mesh: fd.MeshGeometry) -> list[Kernel]:
    """One kernel for each nonzero block of a form with a single integral."""
    sides = 2 if any(integral.integral_type().startswith("interior") for integral in form.integrals()) else 1
    kernels = []
    for local in local_kernels(form, mesh):
        spaces = [a.function_space().subspaces[field] for a, field in zip(form.arguments(), local.fields, strict=True)]
        shape = tuple(1 if is_real(space) else arity(space, sides) for space in spaces)
        kernels.append(looped(local, shape, sides, mesh.comm))
    return kernels


def looped(local: LocalKernel, shape: tuple[int, ...], sides: int, comm: Comm) -> Kernel:
    """For entities with so many `sides`, whose local tensors have this `shape`."""
    sizes = [_input_size(source, sides) for source in local.sources]
    loop = compiled_loop(local, int(np.prod(shape)), sizes, comm)
    return Kernel(loop, local.sources, local.fields, shape, unused_inputs(local, comm))


def arity(space: Space, sides: int) -> int:
    return sides * space.block_size * (1 if is_real(space) else nodes_per_cell(space))


def _input_size(source: Source, sides: int) -> int:
    if source.kind == "constant":
        return int(np.prod(source.terminal.ufl_shape))
    if source.kind == "function":
        return arity(source.terminal.function_space().subspaces[source.field], sides)
    return sides


class ComponentKernel(Kernel):
    """The derivative by each component of a constant, from one kernel that takes a direction."""

    def __init__(self, kernel: Kernel, direction: Terminal) -> None:
        self.count = int(np.prod(direction.ufl_shape))
        super().__init__(kernel, kernel.sources, (*kernel.fields, 0), (*kernel.shape, self.count), kernel.unused)
        self.inner = kernel
        self.slot = [source.terminal is direction for source in kernel.sources].index(True)

    def _each(self, feeds: Sequence[Feed]) -> list[list[Feed]]:
        return [[*feeds[: self.slot], Feed(unit), *feeds[self.slot + 1 :]] for unit in np.eye(self.count)]

    def __call__(self, feeds: Sequence[Feed], start: int, stop: int) -> Array:
        return np.stack([self.inner(own, start, stop) for own in self._each(feeds)], axis=-1)

    def at_steps(self, feeds: Sequence[Feed], count: int, entities: int) -> Array:
        return np.stack([self.inner.at_steps(own, count, entities) for own in self._each(feeds)], axis=-1)


class DifferencedKernel(Kernel):
    """The derivative by the coordinates, from central differences within each entity.

    UFL takes sizes such as `CellDiameter` to be independent of the coordinates, and so would miss their share.
    """

    def __init__(self, kernel: Kernel, coordinates: fd.Function, sides: int) -> None:
        self.dimension = coordinates.function_space().block_size
        shape = (*kernel.shape, arity(coordinates.function_space(), sides))
        super().__init__(kernel, kernel.sources, (*kernel.fields, 0), shape, kernel.unused)
        self.slot = [source.terminal is coordinates for source in kernel.sources].index(True)

    def __call__(self, feeds: Sequence[Feed], start: int, stop: int) -> Array:
        values = feeds[self.slot].values
        table = feeds[self.slot].table
        assert table is not None
        points = values[table[start:stop]]
        extent = np.ptp(points.reshape(len(points), -1, self.dimension), axis=1).max(axis=1)
        # This balances the error of a central difference with the coordinates' round-off, which is large on a map.
        step = np.cbrt(np.spacing(np.abs(points).max(axis=1)) * extent**2)
        own_table = np.zeros_like(table, shape=(stop, table.shape[1]))
        own_table[start:] = np.arange(points.size).reshape(points.shape)

        def moved(index: int, by: Array) -> Array:
            shifted = points.copy()
            shifted[:, index] += by
            feed = Feed(shifted.ravel(), own_table)
            return self.function([*feeds[: self.slot], feed, *feeds[self.slot + 1 :]], start, stop)

        differences = np.stack([moved(i, step) - moved(i, -step) for i in range(points.shape[1])], axis=-1)
        return differences / (2 * step).reshape(-1, *[1] * len(self.shape))

    def at_steps(self, feeds: Sequence[Feed], count: int, entities: int) -> Array:
        if not entities:
            return np.zeros((count, 0, *self.shape))
        each = ([Feed(f.values[n], f.table) if f.has_steps else f for f in feeds] for n in range(count))
        return np.array([self(own, 0, entities) for own in each])
