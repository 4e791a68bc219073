"""A patch's sums at many instants at once, so that Python runs once for a batch and not once for an instant.

Values have a row for each instant. A variable moves along the columns of a matrix, by some of the coordinates z.
One instant has nothing to batch, and may have many cells, so it goes through the chunked sums of `assemble`.
"""

from typing import NamedTuple

import numpy as np

from fdrom.assembly import assemble, hessians
from fdrom.assembly.patch import BoundKernel, Patch, Values
from fdrom.assembly.terms import Term
from fdrom.base import Array
from fdrom.statement.spaces import Terminal


class Move(NamedTuple):
    """The change in a variable's values on the patch is `vectors` @ z[places]."""

    vectors: Array
    places: Array

    def along(self, z: Array) -> Array:
        return self.vectors @ z[self.places]

    def joined(self, other: "Move") -> "Move":
        if not len(other.places):
            return self
        return Move(np.hstack([self.vectors, other.vectors]), np.r_[self.places, other.places])


Moves = dict[Terminal, Move]


class Batches:
    """All is this rank's share. `unknown` is the part of the `moves` that the first coordinates make.

    The *rows* are the residual tested with each state's unknown vectors, then the integrals, then the residual tested
    with each of some adjoints. Those are given for each state, as (instant, adjoint, entry).
    """

    def __init__(self, patch: Patch, unknown: Moves, moves: Moves, width: int, unknowns: int) -> None:
        self.patch = patch
        self.forms = patch.forms
        self.unknown = unknown
        self.moves = moves
        self.width = width
        self.unknowns = unknowns
        self.size = sum(len(unknown[state].places) for state in patch.states)
        self._local: dict[tuple[int, ...], Array] = {}

    def moved(self, centre: Values, z: Array) -> Values:
        return centre | {v: centre[v] + z[:, move.places] @ move.vectors.T for v, move in self.moves.items()}

    def residual(self, values: Values) -> Array:
        """The first of the rows, as (instant, row)."""
        return self._rows(values, {}, [])[:, : self.size]

    def rows(self, values: Values, adjoints: Values) -> Array:
        return self._rows(values, adjoints, self.forms.functionals)

    def jacobian(self, values: Values) -> Array:
        """The derivatives of `residual` by the unknown coordinates."""
        return self._derivatives(values, {}, [], self.unknown, self.unknowns)[:, : self.size]

    def derivatives(self, values: Values, adjoints: Values) -> Array:
        """Those of `rows`, as (instant, row, coordinate)."""
        return self._derivatives(values, adjoints, self.forms.functionals, self.moves, self.width)

    def curvature(self, values: Values, directions: Array, loads: Array, step: float) -> Array:
        """Summed over the instants. `directions` are (instant, coordinate, column), and `loads` each one's factors."""
        along = {variable: move.vectors @ directions[:, move.places] for variable, move in self.moves.items()}
        if len(directions) == 1:
            return hessians.curvature(self.patch, _first(values), _first(along), loads[0], step)
        return hessians.curvature(self.patch, values, along, loads, step)

    def _empty(self, values: Values, adjoints: Values, width: int) -> Array:
        state = self.patch.states[0]
        count = self.size + self.forms.integral_count + (adjoints[state].shape[1] if adjoints else 0)
        return np.zeros((len(values[state]), count, width))

    def _rows(self, values: Values, adjoints: Values, functionals: list[Term]) -> Array:
        rows = self._empty(values, adjoints, 1)
        for term in self.forms.residual + functionals:
            for kernel in self.forms.kernels(term):
                local = _evaluated(self.patch.bind(term, kernel), values)
                if term.is_residual:
                    self._add_local(term, local, adjoints, rows, np.zeros(1, int))
                else:
                    rows[:, self.size + term.index, 0] += local.sum(axis=1)
        return rows[:, :, 0]

    def _derivatives(
        self, values: Values, adjoints: Values, functionals: list[Term], moves: Moves, width: int
    ) -> Array:
        derivatives = self._empty(values, adjoints, width)
        for variable, move in moves.items():
            if not len(move.places):
                continue
            if len(derivatives) == 1:
                self._add_of_one(_first(values), adjoints, variable, move, derivatives)
            for term in functionals + (self.forms.residual if len(derivatives) > 1 else []):
                blocks = self._blocks(term, variable, values)
                if not term.is_residual:
                    for local, table in blocks:
                        derivatives[:, self.size + term.index, move.places] += self._projected(local, move, table)
                elif blocks:
                    self._add_local(term, self._along(blocks, move), adjoints, derivatives, move.places)
        return derivatives

    def _blocks(self, term: Term, variable: Terminal, values: Values) -> list[tuple[Array, Array]]:
        """A term's local derivatives by each field of a variable, with that field's table."""
        patch = self.patch
        kernels = self.forms.kernels(term, variable)
        return [(_evaluated(patch.bind(term, k), values), patch.axis(term, variable, k.fields[-1])) for k in kernels]

    def _along(self, blocks: list[tuple[Array, Array]], move: Move) -> Array:
        """Their sum along each vector. Testing it is most of the work, so all fields share one product for that."""
        count = max(len(local) for local, _ in blocks)
        parts = [np.broadcast_to(local, (count, *local.shape[1:])) for local, _ in blocks]
        joined = np.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0]
        return joined @ self._gathered(move, *(table for _, table in blocks))

    def _gathered(self, move: Move, *tables: Array) -> Array:
        """As (entity, entry, vector), one table after the other. The patch keeps its tables, and so their ids."""
        if (key := (id(move), *map(id, tables))) not in self._local:
            self._local[key] = move.vectors[np.hstack(tables)]
        return self._local[key]

    def _projected(self, local: Array, move: Move, table: Array) -> Array:
        """Local vectors, as (instant, entity, entry), summed and tested with the move's."""
        if len(local) == 1:
            return np.bincount(table.ravel(), local.ravel(), len(move.vectors))[None] @ move.vectors
        return np.tensordot(local, self._gathered(move, table))

    def _add_local(self, term: Term, local: Array, adjoints: Values, rows: Array, columns: Array) -> None:
        """Adds local residuals, as (instant, entity, entry, column), to these columns of the rows."""
        assert term.equation is not None
        state = term.equation.state
        tests = self.unknown[state]
        table = self.patch.rows(term)
        flat = local.reshape(len(local), table.size, len(columns))
        if len(local) == len(columns) == 1:
            tested = self._projected(local, tests, table)[:, :, None]
        else:
            tested = self._gathered(tests, table).reshape(table.size, len(tests.places)).T @ flat
        rows[:, tests.places[:, None], columns] += tested
        if adjoints:
            rows[:, self.size + self.forms.integral_count :, columns] += adjoints[state][:, :, table.ravel()] @ flat

    def _add_of_one(self, values: Values, adjoints: Values, variable: Terminal, move: Move, rows: Array) -> None:
        """Adds the residual's derivatives by one variable."""
        for number, change in assemble.residual_derivative(self.patch, values, {variable: move.vectors}).items():
            state = self.patch.states[number]
            tests = self.unknown[state]
            rows[0][np.ix_(tests.places, move.places)] += tests.vectors.T @ change
            if adjoints:
                rows[0][self.size + self.forms.integral_count :, move.places] += adjoints[state][0] @ change


def _first(values: Values) -> Values:
    return {variable: own[0] for variable, own in values.items()}


def _evaluated(bound: BoundKernel, values: Values) -> Array:
    return bound.at_steps(bound.feeds(values))
