"""A patch's sums at many time steps at once, so that Python runs once for a batch and not once for a step.

Values have a row for each step. A variable moves along the columns of a matrix, by some of the coordinates z.
"""

from typing import NamedTuple

import numpy as np

from fdrom.assembly import hessians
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
        self.patch = patch
        self.forms = patch.forms
        self.moves = moves
        self.width = width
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
        state = term.equation.state
        table = self.patch.rows(term)
        count = len(local)
        flat = local.reshape(count, table.size, len(columns))
        tests = self._vectors(state, table)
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

    def derivatives(self, values: Values, adjoints: Values) -> Array:
        """The derivatives of `rows`, as (step, row, coordinate)."""
        derivatives = self._empty(values, adjoints, self.width)
        for term in self.forms.residual + (self.forms.functionals if adjoints else []):
            for variable, move in self.moves.items():
                for kernel in self.forms.kernels(term, variable):
                    local = _evaluated(self.patch.bind(term, kernel), values)
                    vectors = self._vectors(variable, self.patch.axis(term, variable, kernel.fields[-1]))
                    if term.is_residual:
                        self._tested(term, local @ vectors, adjoints, derivatives, move.places)
                    else:
                        derivatives[:, self.size + term.index, move.places] += np.tensordot(local, vectors)
        return derivatives

    def curvature(self, values: Values, directions: Array, loads: Array, step: float) -> Array:
        """Summed over the steps. `directions` are (step, coordinate, column), and `loads` each step's factors."""
        along = {variable: move.vectors @ directions[:, move.places] for variable, move in self.moves.items()}
        return hessians.curvature(self.patch, values, along, loads, step)


def _evaluated(bound: BoundKernel, values: Values) -> Array:
    return bound.at_steps(bound.feeds(values))
