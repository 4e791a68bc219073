"""A patch's sums at many time steps at once, so that Python runs once for a batch and not once for a step.

Values have a row for each step. A variable moves along the columns of a matrix, by some of the coordinates z.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdrom.assembly.assemble import lagrangian_kernels
from fdrom.assembly.kernels import Feed
from fdrom.assembly.patch import BoundKernel, Patch, Values
from fdrom.assembly.terms import Term
from fdrom.base import Array
from fdrom.statement.spaces import Terminal


class Move(NamedTuple):
    """The change in a variable's values on the patch is `vectors` @ z[places]."""

    vectors: Array
    places: Array


class Batches:
    """All is this rank's share. The *rows* are the residual tested with each state's vectors, then the integrals, then
    the residual tested with each of some adjoints. Those are given for each state, as (step, adjoint, entry)."""

    def __init__(self, patch: Patch, moves: dict[Terminal, Move], width: int) -> None:
        self.patch, self.forms, self.moves, self.width = patch, patch.forms, moves, width
        self.size = sum(len(moves[state].places) for state in patch.states)
        self._local: dict[tuple[int, int], Array] = {}

    def moved(self, centre: Values, z: Array) -> Values:
        return centre | {v: centre[v] + z[:, move.places] @ move.vectors.T for v, move in self.moves.items()}

    def _vectors(self, variable: Terminal, table: Array) -> Array:
        """As (entity, entry, vector). The patch keeps its tables, and so their ids."""
        if (key := (id(variable), id(table))) not in self._local:
            self._local[key] = self.moves[variable].vectors[table]
        return self._local[key]

    def _tested(self, term: Term, local: Array, adjoints: Values, rows: Array, columns: Array) -> None:
        """Adds local residuals, as (step, entity, entry, column), to these columns of the rows."""
        assert term.equation is not None
        state, table, count = term.equation.state, self.patch.rows(term), len(local)
        flat, tests = local.reshape(count, table.size, len(columns)), self._vectors(state, table)
        rows[:, self.moves[state].places[:, None], columns] += tests.reshape(table.size, tests.shape[2]).T @ flat
        if adjoints:
            rows[:, self.size + self.forms.integral_count :, columns] += adjoints[state][:, :, table.ravel()] @ flat

    def _empty(self, values: Values, adjoints: Values, width: int) -> Array:
        state = self.patch.states[0]
        count = self.size + self.forms.integral_count + (adjoints[state].shape[1] if adjoints else 0)
        return np.zeros((len(values[state]), count, width))

    def rows(self, values: Values, adjoints: Values) -> Array:
        """As (step, row). Without `adjoints`, the tested residual alone is filled in."""
        rows = self._empty(values, adjoints, 1)
        for term in self.forms.residual + (self.forms.functionals if adjoints else []):
            for kernel in self.forms.kernels(term):
                local = _evaluated(self.patch.bind(term, kernel), values)
                if term.is_residual:
                    self._tested(term, local, adjoints, rows, np.zeros(1, int))
                else:
                    rows[:, self.size + term.index, 0] += local.sum(axis=1)
        return rows[:, :, 0]

    def slopes(self, values: Values, adjoints: Values) -> Array:
        """The derivatives of `rows`, as (step, row, coordinate)."""
        slopes = self._empty(values, adjoints, self.width)
        for term in self.forms.residual + (self.forms.functionals if adjoints else []):
            for variable, move in self.moves.items():
                for kernel in self.forms.kernels(term, variable):
                    local = _evaluated(self.patch.bind(term, kernel), values)
                    vectors = self._vectors(variable, self.patch.axis(term, variable, kernel.fields[-1]))
                    if term.is_residual:
                        self._tested(term, local @ vectors, adjoints, slopes, move.places)
                    else:
                        slopes[:, self.size + term.index, move.places] += np.tensordot(local, vectors)
        return slopes

    def curvature(self, values: Values, directions: Array, loads: Array, step: float) -> Array:
        """`curvature.summed` over all steps. `directions` are (step, coordinate, column), `loads` each step's factors.

        Each entity's Hessian comes from differences of its own entries, of which there are fewer than directions.
        """
        width, order = directions.shape[2], {variable: place for place, variable in enumerate(self.moves)}
        along = {v: move.vectors @ directions[:, move.places] for v, move in self.moves.items()}
        sizes = {variable: np.abs(own).max(initial=0.0) for variable, own in along.items()}
        sums, gathered = np.zeros((2, width, width)), dict[tuple[int, int], Array]()

        def local(variable: Terminal, table: Array | None) -> Array:
            """The directions, as (step, entity, entry, column)."""
            if (key := (id(variable), id(table))) not in gathered:
                gathered[key] = along[variable][:, None] if table is None else np.take(along[variable], table, axis=1)
            return gathered[key]

        for term, variable, kernel, _ in lagrangian_kernels(
            self.forms, values, np.abs(loads).sum(axis=0), list(self.moves)
        ):
            bound, table = self.patch.bind(term, kernel), self.patch.axis(term, variable, kernel.fields[0])
            # By symmetry, a pair of variables is taken once, and counts twice.
            slots = [(slot, read) for slot, read in bound.slots if order.get(read, -1) >= order[variable]]
            if not (slots and len(table)):
                continue
            feeds, changes = _feeds(bound, values), 0.0
            centre, factors = _run(bound, feeds), -np.ones(len(loads)) if term.is_residual else loads[:, term.index]
            for slot, read in slots:
                if length := step * sizes[read]:
                    hessians = np.stack([moved - centre for moved in _shifted(bound, feeds, slot, length)], axis=-1)
                    hessians[factors == 0] = 0.0  # where a summand does not count, it need not be finite
                    hessians *= ((1 if read is variable else 2) / length * factors)[:, None, None, None]
                    changes = changes + hessians @ local(read, feeds[slot].table) if hessians.any() else changes
            if not np.ndim(changes):
                continue
            products = local(variable, table).reshape(-1, width).T @ np.reshape(changes, (-1, width))
            sums[: 1 if term.is_residual else 2] += (products + products.T) / 2
        return sums


def _feeds(bound: BoundKernel, values: Values) -> list[Feed]:
    feeds = bound.template.copy()
    for slot, terminal in bound.slots:
        feeds[slot] = Feed(bound.input(slot, values[terminal]), feeds[slot].table, has_steps=True)
    if bound.adjoint_weights is not None:
        slot, weights = bound.adjoint_weights
        feeds[slot] = feeds[slot].gathered(weights)
    return feeds


def _shifted(bound: BoundKernel, feeds: list[Feed], slot: int, length: float) -> Iterator[Array]:
    """The tensors with each local entry of one input moved in turn."""
    own = feeds[slot].gathered()
    local = own.values if own.table is None else own.values.reshape(-1, *own.table.shape)
    for shift in length * np.eye(local.shape[-1]):
        moved = Feed((local + shift).reshape(own.values.shape), own.table, has_steps=True)
        yield _run(bound, [*feeds[:slot], moved, *feeds[slot + 1 :]])


def _run(bound: BoundKernel, feeds: list[Feed]) -> Array:
    """As (step, entity, …). Tensors that are the same at every step have one row for all."""
    count = next((len(feed.values) for feed in feeds if feed.has_steps), 1)
    tensors = bound.kernel.at_steps(feeds, count, len(bound.entities))
    if bound.output_weights is not None:
        tensors *= bound.output_weights
    return tensors


def _evaluated(bound: BoundKernel, values: Values) -> Array:
    return _run(bound, _feeds(bound, values))
