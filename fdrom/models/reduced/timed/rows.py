"""One time step's reduced equations and summands, about the centre's trajectory, for a window of steps at once.

The coordinates z of step n are its reduced state yₙ, those of the steps before it, and the change in its controls.
The *rows* are the reduced residual, the summands, and the residual tested with each integral's adjoint.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fdrom.assembly.assembler import Assembler
from fdrom.assembly.batches import Move
from fdrom.assembly.patch import Values
from fdrom.base import Array, split, total
from fdrom.base.trajectory_store import Track
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.point import FullPoint
from fdrom.models.reduced.timed.basis import TimedBasis
from fdrom.statement.spaces import Terminal


@dataclass(frozen=True)
class Windowing:
    cells: int = 3000  # summed over a window's steps: enough to hide Python, and few enough for the cache
    longest: int = 25  # in steps, as Newton's method must follow all of them at once
    anchors: int = 6  # the most steps that are projected exactly, each on the whole mesh
    same: float = 1e-7  # a relative difference between steps that needs no further one
    probes: int = 8  # random vectors, by whose products the steps' matrices are compared
    # Long, as two differences of mostly quadratic summands are subtracted.
    difference: float = 1e-4


WINDOWING = Windowing()


def moves_on(patch: Assembler, point: FullPoint, basis: TimedBasis) -> dict[Terminal, Move]:
    system = point.system
    size = basis.size
    vectors = basis.vectors.with_rows(patch.restrict_state)
    lags = {state: (number, 0) for number, state in enumerate(patch.states)} | system.lags
    moves = {v: Move(vectors.blocks[number], lag * size + vectors.places[number]) for v, (number, lag) in lags.items()}
    for group in system.step.controls.groups:
        own = patch.restrict(group.terminal, group.directions(np.eye(group.size)))
        moves[group.terminal] = Move(own, (1 + system.depth) * size + np.arange(group.at.start, group.at.stop))
    return moves


class StepRows:
    """The rows' changes from the centre. A few steps on the whole mesh correct a sample's linear part.

    `natural` is a typical size for each coordinate.
    """

    def __init__(self, point: FullPoint, basis: TimedBasis, patch: Assembler, natural: Array) -> None:
        system = point.system
        self.point = point
        self.basis = basis
        self.patch = patch
        self.comm = system.comm
        self.natural = natural
        self.size = basis.size
        self.width = len(natural)
        self.parts = slice(basis.size, basis.size + patch.integral_count)
        self.batches = patch.batches(moves_on(patch, point, basis), self.width)
        cells = max(
            self.comm.allgather(patch.owned_cells if patch.weights is None else np.count_nonzero(patch.weights))
        )
        length = int(np.clip(WINDOWING.cells // max(cells, 1), 1, WINDOWING.longest))
        self.windows = np.split(np.arange(1, system.count + 1), range(length, system.count, length))
        self._centre = Track(system.store)
        self._terminals = list(point.solve.instant(1).values)
        for number, steps in enumerate(self.windows):
            self._keep_centre(number, steps)
        self.missed = np.zeros((0, self.parts.stop, self.width))
        self.mixture = np.zeros((system.count, 0))
        self.missed_curvatures = np.zeros((patch.integral_count, self.width, self.width))
        if patch.weights is not None:
            self._correct()

    def _keep_centre(self, number: int, steps: Array) -> None:
        point = self.point
        patch = self.patch
        system = self.point.system
        kept = self._centre
        values = [patch.restrict_all(point.solve.instant(n).values) for n in steps]
        for place, terminal in enumerate(self._terminals):
            kept[number, "value", place] = np.array([own[terminal] for own in values])
        adjoints = [split(point.adjoints[n] * ~system.is_fixed[:, None], system.lengths) for n in steps]
        for place in range(len(patch.states)):
            kept[number, "adjoint", place] = np.array([patch.restrict_state(place, own[place]).T for own in adjoints])
        if self.basis.driven.size:
            unit = np.eye(system.step.controls.size)
            lifted = (system.lifted(point.x, unit, n)[system.is_fixed] for n in steps)
            kept[number, "driven"] = total(self.comm, [self.basis.boundary @ own for own in lifted])
        centre = self.centre(number)
        kept[number, "rows"] = total(self.comm, self.batches.rows(centre, self.adjoints(number)))
        kept[number, "derivatives"] = total(self.comm, self.batches.derivatives(centre, self.adjoints(number)))

    def centre(self, number: int) -> Values:
        return {terminal: self._centre[number, "value", place] for place, terminal in enumerate(self._terminals)}

    def adjoints(self, number: int) -> Values:
        return {state: self._centre[number, "adjoint", place] for place, state in enumerate(self.patch.states)}

    def _correct(self) -> None:
        """A step's sampled derivatives are nearly a mixture of the anchors'. That gives what the sample misses."""
        point = self.point
        system = self.point.system
        count = self.point.system.count
        probes = self.natural[:, None] * np.random.default_rng(0).standard_normal((self.width, WINDOWING.probes))
        marks = np.concatenate(
            [self._centre[w, "derivatives"][:, : self.size] @ probes for w in range(len(self.windows))]
        )
        marks = (marks / (np.linalg.norm(marks[count // 2], axis=1)[:, None] + 1e-300)).reshape(count, -1)
        anchors, self.mixture = self.comm.bcast(_anchors(marks, count // 2))
        whole = moves_on(system.patch, point, self.basis)
        length = len(self.windows[0])
        sampled = [self._centre[n // length, "derivatives"][n % length, : self.parts.stop] for n in anchors]
        self.missed = np.array([self._projected(whole, n + 1) for n in anchors]) - sampled
        for part, unit in enumerate(np.eye(len(self.missed_curvatures))):
            n = count // 2 + 1 if point.time_integrals.weights[0, part] or part in point.time_integrals.each else count
            inputs = point.solve.instant(n).values
            on_sample = self._summand_curvature(self.patch, self.batches.moves, self.patch.restrict_all(inputs), unit)
            self.missed_curvatures[part] = self._summand_curvature(system.patch, whole, inputs, unit) - on_sample

    def _projected(self, moves: dict[Terminal, Move], n: int) -> Array:
        """The derivatives of the reduced residual and the summands, on the whole mesh."""
        patch = self.point.system.patch
        values = self.point.solve.instant(n).values
        derivatives = np.zeros((self.parts.stop, self.width))
        for variable, move in moves.items():
            for number, change in (
                patch.residual_derivative(values, {variable: move.vectors}).items() if len(move.places) else ()
            ):
                tests = moves[patch.states[number]]
                derivatives[np.ix_(tests.places, move.places)] += tests.vectors.T @ change
        for row, unit in zip(derivatives[self.parts], np.eye(patch.integral_count), strict=True):
            for variable, gradient in patch.gradients(values, unit, list(moves)).items():
                row[moves[variable].places] += gradient @ moves[variable].vectors
        return np.nan_to_num(total(self.comm, derivatives), posinf=0.0, neginf=0.0)

    def _summand_curvature(self, patch: Assembler, moves: dict[Terminal, Move], values: Values, unit: Array) -> Array:
        """One summand's second derivatives."""
        curvature = np.zeros((self.width,) * 2)
        read = {v: move for v, move in moves.items() if patch.reads(unit, v)}
        places = np.concatenate([np.zeros(0, int), *(move.places for move in read.values())])
        if len(places):
            steps = np.diag(self.natural)[:, places]
            directions = {variable: move.vectors @ steps[move.places] for variable, move in read.items()}
            sizes = np.outer(self.natural[places], self.natural[places])
            curvature[np.ix_(places, places)] = (
                patch.curvature(values, directions, unit, WINDOWING.difference)[0] / sizes
            )
        return np.nan_to_num(total(self.comm, curvature), posinf=0.0, neginf=0.0)

    def rows(self, number: int, z: Array, residual_only: bool = False) -> Array:
        values = self.batches.moved(self.centre(number), z)
        rows = total(self.comm, self.batches.rows(values, {} if residual_only else self.adjoints(number)))
        rows -= self._centre[number, "rows"][:, : rows.shape[1]]
        rows[:, : self.parts.stop] += np.einsum("na,arn->nr", self.mixture[self.windows[number] - 1], self.missed @ z.T)
        if not residual_only:
            rows[:, self.parts] += np.einsum("pin,ni->np", self.missed_curvatures @ z.T, z) / 2
        if (driven := self.basis.driven).size:
            own = z[:, self.width - self._centre[number, "driven"].shape[2] :]
            rows[:, driven] = z[:, driven] - np.einsum("ndm,nm->nd", self._centre[number, "driven"], own)
        return rows[:, : self.size] if residual_only else rows

    def derivatives(self, number: int, z: Array) -> Array:
        if z.any():
            values = self.batches.moved(self.centre(number), z)
            derivatives = total(self.comm, self.batches.derivatives(values, self.adjoints(number)))
        else:
            derivatives = self._centre[number, "derivatives"].copy()
        derivatives[:, : self.parts.stop] += np.tensordot(self.mixture[self.windows[number] - 1], self.missed, 1)
        derivatives[:, self.parts] += (self.missed_curvatures @ z.T).transpose(2, 0, 1)
        if (driven := self.basis.driven).size:
            derivatives[:, driven] = np.eye(self.width)[driven]
            derivatives[:, driven, self.width - self._centre[number, "driven"].shape[2] :] = -self._centre[
                number, "driven"
            ]
        return derivatives

    def curvature(
        self, number: int, z: Array, directions: Array, loads: Array, factors: Array, reduced: Array
    ) -> Array:
        """Of Σ loads · summands, less the residual tested with the adjoints times `factors` and a `reduced` adjoint."""
        values = self.batches.moved(self.centre(number), z)
        moves = self.batches.moves
        reduced = np.where(
            np.isin(np.arange(self.size), self.basis.driven), 0.0, reduced
        )  # those are no test functions
        for stand_in, (state, adjoints) in zip(self.patch.adjoints, self.adjoints(number).items(), strict=True):
            values[stand_in] = factors @ adjoints + reduced[:, moves[state].places] @ moves[state].vectors.T
        sums = total(self.comm, self.batches.curvature(values, directions, loads, PRECISION.difference))
        products = np.tensordot(loads, self.missed_curvatures, 1) @ directions
        return sums + np.tensordot(directions, products, ((0, 1), (0, 1)))


def _anchors(marks: Array, first: int) -> tuple[list[int], Array]:
    """A few rows of which all are nearly mixtures, and each row's shares in them, which add up to one."""
    differences = marks - marks[first]
    triangle, order = linalg.qr(np.nan_to_num(differences).T, mode="r", pivoting=True)
    others = order[
        : min(
            WINDOWING.anchors - 1,
            int((np.abs(np.diag(triangle)) > WINDOWING.same * np.linalg.norm(marks[first])).sum()),
        )
    ]
    shares = np.linalg.lstsq(differences[others].T, differences.T)[0].T
    return [first, *others], np.column_stack([1 - shares.sum(axis=1), shares])
