"""The reduced equations and summands of a batch of instants, on a set of cells, for a window of instants at once.

The *rows* of an instant are its reduced residual, its summands, and its residual tested with each integral's adjoint.
They are functions of its coordinates z, which `basis.py` describes.
"""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fdrom.assembly.assembler import Assembler
from fdrom.assembly.patch import Values
from fdrom.base import Array, split, total
from fdrom.base.trajectory_store import Track
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.reduced.basis import ReducedBasis


@dataclass(frozen=True)
class Windowing:
    cells: int = 3000  # summed over a window's instants: enough to hide Python, and few enough for the cache
    longest: int = 25  # in instants, as Newton's method must follow all of them at once


WINDOWING = Windowing()


class Defect(NamedTuple):
    """What a sample misses at the centre.

    Each instant takes its `mixture` of the `derivatives` of the residual and the summands that a few instants miss.
    `curvatures` are the summands' second derivatives, if they are known.
    """

    mixture: Array
    derivatives: Array
    curvatures: Array | None


class ReducedEquations:
    """If they are `centred`, the rows are changes from the centre's. Otherwise they are the bare sums of the paper,
    and the adjoints' rows are zero."""

    def __init__(self, basis: ReducedBasis, patch: Assembler, is_centred: bool = True) -> None:
        self.basis = basis
        self.patch = patch
        self.is_centred = is_centred
        self.point = basis.point
        self.comm = basis.point.comm
        self.size = basis.size
        self.summands = slice(basis.size, basis.size + patch.integral_count)
        self.batches = basis.batches(patch)
        system = basis.point.system
        cells = patch.owned_cells if patch.weights is None else np.count_nonzero(patch.weights)
        length = int(np.clip(WINDOWING.cells // max(*self.comm.allgather(cells), 1), 1, WINDOWING.longest))
        # The steps of a window read one another, so it stays within a scenario.
        runs = np.reshape(system.numbers, (system.numbering.scenarios if system.depth else 1, -1))
        self.windows = [window for run in runs for window in np.split(run, range(length, len(run), length))]
        no_derivatives = np.zeros((0, self.summands.stop, basis.width))
        self.defect = Defect(np.zeros((system.count, 0)), no_derivatives, None)
        self._centre = Track(system.store)
        self._terminals = list(self.point.last.values)
        for number, instants in enumerate(self.windows):
            self._keep_centre(number, instants)

    def with_defect(self, defect: Defect) -> Self:
        corrected = copy(self)
        corrected.defect = defect
        return corrected

    def _keep_centre(self, number: int, instants: Array) -> None:
        point = self.point
        system = point.system
        patch = self.patch
        kept = self._centre
        kept[number, "given"] = self.basis.given(instants)
        restricted = [patch.restrict_all(point.solve.instant(n).values) for n in instants]
        for place, terminal in enumerate(self._terminals):
            kept[number, "value", place] = np.array([own[terminal] for own in restricted])
        adjoints = [split(system.free(point.adjoints[n]), system.lengths) for n in instants]
        for place in range(len(patch.states)):
            kept[number, "adjoint", place] = np.array([patch.restrict_state(place, own[place]).T for own in adjoints])
        values = self._values(number)
        tests = self._adjoints(number)
        if self.is_centred:
            kept[number, "rows"] = total(self.comm, self.batches.rows(values, tests))
        if self.is_centred and patch.weights is None and self.basis.is_single:
            kept[number, "derivatives"] = self.basis.exact_derivatives(instants[0])[None]
        else:
            kept[number, "derivatives"] = total(self.comm, self.batches.derivatives(values, tests))

    def _values(self, number: int, z: Array | None = None) -> Values:
        centre = {terminal: self._centre[number, "value", place] for place, terminal in enumerate(self._terminals)}
        return centre if z is None else self.batches.moved(centre, z)

    def _adjoints(self, number: int) -> Values:
        adjoints = {state: self._centre[number, "adjoint", place] for place, state in enumerate(self.patch.states)}
        return adjoints if self.is_centred else {state: 0 * own for state, own in adjoints.items()}

    def given(self, number: int) -> Array:
        """`ReducedBasis.given` for a window."""
        return self._centre[number, "given"]

    def _missed_derivatives(self, number: int) -> Array:
        return np.tensordot(self.defect.mixture[self.windows[number] - 1], self.defect.derivatives, 1)

    def _corrected(self, number: int, z: Array, rows: Array) -> Array:
        if self.is_centred:
            rows -= self._centre[number, "rows"][:, : rows.shape[1]]
        missed = np.einsum("na,arn->nr", self.defect.mixture[self.windows[number] - 1], self.defect.derivatives @ z.T)
        rows[:, : missed.shape[1]] += missed[:, : rows.shape[1]]
        return rows

    def residual(self, number: int, z: Array) -> Array:
        """The first of the rows, as (instant, row)."""
        return self._corrected(number, z, total(self.comm, self.batches.residual(self._values(number, z))))

    def jacobian(self, number: int, z: Array) -> Array:
        """Its derivatives by the y among the coordinates."""
        sampled = total(self.comm, self.batches.jacobian(self._values(number, z)))
        return sampled + self._missed_derivatives(number)[:, : self.size, : self.basis.unknowns]

    def rows(self, number: int, z: Array) -> Array:
        sampled = total(self.comm, self.batches.rows(self._values(number, z), self._adjoints(number)))
        rows = self._corrected(number, z, sampled)
        if self.defect.curvatures is not None:
            rows[:, self.summands] += np.einsum("pin,ni->np", self.defect.curvatures @ z.T, z) / 2
        return rows

    def derivatives(self, number: int, z: Array | None = None) -> Array:
        """Of the rows, as (instant, row, coordinate). Without `z`, at the centre."""
        if z is None:
            derivatives = self._centre[number, "derivatives"].copy()
        else:
            derivatives = total(self.comm, self.batches.derivatives(self._values(number, z), self._adjoints(number)))
            if self.defect.curvatures is not None:
                derivatives[:, self.summands] += (self.defect.curvatures @ z.T).transpose(2, 0, 1)
        derivatives[:, : self.summands.stop] += self._missed_derivatives(number)
        return derivatives

    def curvature(
        self, number: int, z: Array, directions: Array, loads: Array, factors: Array, reduced: Array
    ) -> Array:
        """Of Σ loads · summands, less the residual tested with the adjoints times `factors` and a `reduced` adjoint."""
        values = self._values(number, z)
        own = factors[self.point.time_integrals.places(self.windows[number])][:, None]
        for stand_in, (state, adjoints) in zip(self.patch.adjoints, self._adjoints(number).items(), strict=True):
            tests = self.batches.unknown[state]
            values[stand_in] = (own @ adjoints)[:, 0] + reduced[:, tests.places] @ tests.vectors.T
        sums = total(self.comm, self.batches.curvature(values, directions, loads, PRECISION.difference))
        if self.defect.curvatures is not None:
            products = np.tensordot(loads, self.defect.curvatures, 1) @ directions
            sums += np.tensordot(directions, products, ((0, 1), (0, 1)))
        return sums
