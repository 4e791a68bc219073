"""A weighted set of cells, with compact numberings of only the data that they read."""

import math
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, Self, TypeAlias

import firedrake as fd
import numpy as np

from fdrom.assembly.dof_layout import Layout
from fdrom.assembly.entities import Entities
from fdrom.assembly.forms import Forms
from fdrom.assembly.kernels import Feed, Kernel
from fdrom.assembly.terms import Term
from fdrom.assembly.tuning import SWEEPS
from fdrom.base import Array, split
from fdrom.statement.dependence import is_uniform
from fdrom.statement.spaces import Terminal, is_real

# The values of the states, the controls and the adjoints on a patch, by their UFL terminal. Directions have columns.
Values: TypeAlias = dict[Terminal, Array]


def differ(one: Values, other: Values, terminals: Iterable[Terminal]) -> bool:
    """In any of these terminals. Arrays are replaced and never edited, so one array is equal to itself."""
    return any(one[t] is not other[t] and not np.array_equal(one[t], other[t]) for t in terminals)


class Patch:
    """The cells with a nonzero weight and the facets that touch them. Without `weights`, the whole mesh.

    Each equation has its own weight for a cell. An array over all states has one after the other.
    `fixed` holds the ghosted values of the coefficients that do not vary; it fills as they are first needed.
    """

    def __init__(self, forms: Forms, fixed: Values, weights: Array | None = None) -> None:
        self.forms = forms
        self.fixed = fixed
        self.weights = None if weights is None else forms.cells.expand(weights)
        self.states = forms.states
        self.adjoints = forms.adjoints
        self.integral_count = forms.integral_count
        self.owned_cells = forms.cells.owned
        self._cache: dict[Any, Any] = {}

    def weighted(self, weights: Array) -> Self:
        return type(self)(self.forms, self.fixed, weights)

    def restrict_state(self, number: int, owned: Array) -> Array:
        """The patch's part of an array like one equation's state."""
        equation = self.forms.equations[number]
        return self.restrict(equation.state, equation.layout.expand(owned))

    def by_state(self, joined: Array) -> Values:
        """Takes apart an array over all the patch's states."""
        parts = [(self.entries(equation.layout), equation.layout.size) for equation in self.forms.equations]
        lengths = [size if entries is None else len(entries) for entries, size in parts]
        return dict(zip(self.states, split(joined, lengths), strict=True))

    def cached(self, key: Hashable, make: Any) -> Any:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def within(self, entities: Entities) -> Entities:
        weights = self.weights
        if weights is None:
            return entities
        return self.cached(entities, lambda: entities.select(weights[entities.cells(self.forms.cells)].max(axis=1) > 0))

    def entries(self, layout: Layout) -> Array | None:
        """The ghosted entries that the patch reads, or None for all."""
        if self.weights is None or all(
            is_real(space) or space.mesh() is not self.forms.mesh for space in layout.fields
        ):
            return None

        def find() -> Array:
            regions = [self.within(entities) for entities in self.forms.regions]
            fields = range(len(layout.fields))
            tables = [region.dofs(layout, i).ravel() for region in regions for i in fields if region.reaches(layout, i)]
            return np.unique(np.concatenate(tables))

        return self.cached(layout, find)

    def restrict(self, terminal: Terminal, ghosted: Array) -> Array:
        """The patch's part of a ghosted array."""
        entries = None if isinstance(terminal, fd.Constant) else self.entries(self.forms.layout_of(terminal))
        return ghosted if entries is None else ghosted[entries]

    def restrict_all(self, values: Values) -> Values:
        return {terminal: self.restrict(terminal, array) for terminal, array in values.items()}

    def table(self, entities: Entities, terminal: Terminal, field: int) -> Array:
        """For each entity of the patch, where a field's values stand in the patch's array."""
        layout = self.forms.layout_of(terminal)

        def find() -> Array:
            dofs = self.within(entities).dofs(layout, field)
            entries = self.entries(layout)
            return dofs if entries is None else np.searchsorted(entries, dofs).astype(dofs.dtype)

        return self.cached((entities, layout, field), find)

    def axis(self, term: Term, terminal: Terminal, field: int) -> Array:
        """The table for an axis of a term's local tensors. A uniform field has one entry, not one a side."""

        def find() -> Array:
            if is_uniform(terminal):
                size = int(np.prod(terminal.ufl_shape))
                return np.broadcast_to(np.arange(size), (len(self.within(term.entities)), size))
            table = self.table(term.entities, terminal, field)
            return table[:, :1] if is_real(terminal.function_space().subspaces[field]) else table

        return self.cached((term, id(terminal), field), find)  # UFL's hashes are slow, and variables outlive a patch

    def rows(self, term: Term) -> Array:
        """The table for the test function of a residual's term."""
        assert term.equation is not None
        return self.axis(term, term.equation.state, term.index)

    def side_weights(self, term: Term, side: int | None) -> Array | None:
        """The weight of each side of each entity, or None if all are one. `side` keeps only that side."""
        entities = self.within(term.entities)
        weights = self.weights
        by_side = None if weights is None else weights[entities.cells(self.forms.cells)]
        if side is None or entities.sides == 1:
            return by_side
        return np.broadcast_to(np.eye(2)[side] * (1.0 if by_side is None else by_side), (len(entities), 2))

    def bind(self, term: Term, kernel: Kernel, side: int | None = None) -> "BoundKernel":
        return self.cached((term, kernel, side), lambda: BoundKernel(self, term, kernel, side))

    def evaluated(self, terms: list[Term], values: Values) -> Iterator[tuple[Term, Array]]:
        """The weighted local tensors of each of the terms' own kernels."""
        return ((t, self.bind(t, kernel).evaluate(values)) for t in terms for kernel in self.forms.kernels(t))

    def fixed_values(self, terminal: Terminal) -> Array:
        return self.cached(("fixed", terminal), lambda: self.restrict(terminal, self._whole(terminal)))

    def _whole(self, terminal: Terminal) -> Array:
        if terminal not in self.fixed:
            self.fixed[terminal] = self.forms.read(terminal).astype(terminal.subfunctions[0].dat.dtype)
        return self.fixed[terminal]


class BoundKernel:
    """A kernel on a patch's entities, with the weights applied.

    On an interior facet, a residual's rows take the weight of the cell that their test function lives on, and a
    functional takes the mean of the two.
    """

    def __init__(self, patch: Patch, term: Term, kernel: Kernel, side: int | None) -> None:
        self.kernel = kernel
        self.entities = patch.within(term.entities)
        varying = patch.forms.varying
        self.template: list[Feed] = []
        self.slots: list[tuple[int, Terminal]] = []
        for slot, (kind, terminal, field) in enumerate(kernel.sources):
            table = patch.table(term.entities, terminal, field) if kind == "function" else None
            if terminal is None:
                values = self.entities.own_numbers(kind, field)
            elif terminal in varying:
                values = np.empty(0)
                self.slots.append((slot, terminal))
            else:
                values = patch.fixed_values(terminal)
            self.template.append(Feed(values, table))
        self.reads = {terminal for slot, terminal in self.slots if slot not in kernel.unused}

        self.output_weights: Array | None = None
        self.adjoint_weights: tuple[int, Array] | None = None
        weights = patch.side_weights(term, side)
        if weights is None:
            return
        equation = term.equation
        if self.entities.sides == 1 or equation is None or is_real(equation.layout.fields[term.index]):
            self.output_weights = weights.mean(axis=1).reshape(-1, *[1] * len(kernel.shape))
            return
        adjoints = [slot for slot, terminal in self.slots if terminal is equation.adjoint]
        rows = np.repeat(weights, patch.table(term.entities, equation.state, term.index).shape[1] // 2, axis=1)
        if adjoints:
            self.adjoint_weights = (adjoints[0], rows)
        else:
            self.output_weights = rows.reshape(*rows.shape, *[1] * (len(kernel.shape) - 1))

    def feeds(self, values: Values, like: list[Feed] | None = None) -> list[Feed]:
        """The kernel's inputs. Values may have a row for each time step. `like` lends its weighted adjoint."""
        feeds = self.template.copy()
        for slot, terminal in self.slots:
            feeds[slot] = feeds[slot].of(values[terminal])
        if self.adjoint_weights is not None:
            slot, rows = self.adjoint_weights
            feeds[slot] = like[slot] if like else feeds[slot].gathered(rows)
        return feeds

    def chunks(self, width: int = 1) -> Iterator[slice]:
        step = max(1, SWEEPS.chunk // max(1, math.prod(self.kernel.shape) * width))
        return (slice(start, min(start + step, len(self.entities))) for start in range(0, len(self.entities), step))

    def run(self, feeds: list[Feed], chunk: slice | None = None) -> Array:
        chunk = chunk or slice(0, len(self.entities))
        if chunk.stop == 0:
            return np.zeros((0, *self.kernel.shape))
        tensors = self.kernel(feeds, chunk.start, chunk.stop)
        if self.output_weights is not None:
            tensors *= self.output_weights[chunk]
        return tensors

    def at_steps(self, feeds: list[Feed]) -> Array:
        """As (step, entity, …). Tensors that are the same at every step have one row for all."""
        count = next((len(feed.values) for feed in feeds if feed.has_steps), 1)
        tensors = self.kernel.at_steps(feeds, count, len(self.entities))
        if self.output_weights is not None:
            tensors *= self.output_weights
        return tensors

    def evaluate(self, values: Values) -> Array:
        return self.run(self.feeds(values))

    def tensors(self, values: Values) -> Iterator[tuple[slice, Array]]:
        feeds = self.feeds(values)
        return ((chunk, self.run(feeds, chunk)) for chunk in self.chunks())
