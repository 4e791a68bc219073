"""One basis for the states and adjoints of all scenarios, and Galerkin's method in it for a batch of them at once.

Each scenario starts from what is known of it, and the basis gives the change. So one that has had a full solve stays
accurate nearby, and the boundary values need no vectors.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdrom.assembly.basis_blocks import basis_blocks
from fdrom.assembly.patch import Values
from fdrom.base import Array, SolveError, anywhere, stacked, total
from fdrom.base.rounding import TINY
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.scenarios.jacobians import MixedJacobians, sample_of
from fdrom.pde.system import System
from fdrom.pde.trajectory import Trajectory
from fdrom.reduction.basis import Basis

Jacobians = Callable[[Array, Array], Array]  # of the scenarios at some places; exact where those are marked as slow


@dataclass(frozen=True)
class Iterating:
    steps: int = 12  # a scenario that needs more is better solved in full
    contraction: float = 0.5  # from step to step; one that is slower gets its own Jacobian


ITERATING = Iterating()


class Solutions(NamedTuple):
    """A row for each scenario. `adjoints` have a column for each integral, and `residuals` the state's before those.

    The residuals are those before Newton's last step. So are the `summands`, which `tested` corrects: this rank's
    shares of the state's residual times each adjoint.
    """

    states: Array
    adjoints: Array
    residuals: Array
    summands: Array
    tested: Array


class CommonBasis:
    """`origin` is the first state that it was given. Only the `state_integrals` have adjoints."""

    def __init__(self, system: Trajectory, is_sampled: bool) -> None:
        self.system = system
        self.step = system.step
        self.sample = sample_of(system.step) if is_sampled else None
        self.origin: Array | None = None
        self._row_weights: Array | float = 1.0
        sources = system.time_integrals.sources.T.astype(float)
        self._loads = {number: own for number, own in enumerate(sources) if self.step.reads_states(own)}
        self.state_integrals = list(self._loads)
        self._sizes: Array = np.zeros(1 + len(sources))
        self._fields = _field_masks(self.step)
        self._multipliers = np.zeros(len(system.guess), bool)
        for group in basis_blocks(system.forms):
            self.step.by_equation(self._multipliers)[group.number][group.rows & ~group.measured] = True
        self.clear()

    def clear(self) -> None:
        self._take(Basis.empty(self.step.masses))

    def _take(self, vectors: Basis) -> None:
        self.vectors = vectors
        self.jacobians = MixedJacobians(self.step, vectors, self.sample)

    def renew_the_anchors(self) -> None:
        """If no more can be added, as those of earlier controls serve less and less."""
        if self.jacobians.is_full:
            self._take(self.vectors)

    def extend(self, states: list[Array], adjoints: list[Array]) -> None:
        """By each member's full solves. Each field gets its own vectors, which makes the basis free of units."""
        step = self.step
        members = self.system.members
        if self.origin is None:
            first = [(u, stacked([stage.row_weights() for stage in step.stages])) for u in states[:1]]
            self.origin, self._row_weights = next(iter(members.merged(first)))
        with step.counters.doing("basis"):
            with members.agreeing():
                own = [self._columns(u - self.origin, own) for u, own in zip(states, adjoints, strict=True)]
                motions = self._supremizers([columns for columns, _ in own])
            columns, squares = zip(*members.merged(own), strict=True)
            self._sizes = np.maximum(np.sqrt(np.mean(squares, axis=0)), TINY)
            self._take(self.vectors.extended(step.masses, np.hstack([*columns, *members.merged(motions)]))[0])

    def _columns(self, change: Array, adjoints: Array) -> tuple[Array, Array]:
        """What one scenario adds to the basis, and the squared lengths of its change of state and its adjoints."""
        step = self.step
        snapshots = step.homogeneous(np.column_stack([change, adjoints]))
        squares = total(step.comm, np.einsum("ij,ij->j", snapshots, step.mass_times(snapshots)))
        snapshots = snapshots[:, squares > 0]
        return np.hstack([snapshots * rows[:, None] for rows in self._fields]), squares

    def _supremizers(self, snapshots: list[Array]) -> list[Array]:
        """For each multiplier, such as a pressure, a motion on which it works. Nothing else would determine it.

        They are those of the new orthonormal directions, as a snapshot's own would drown the little that is new in it.
        """
        step = self.step
        if not snapshots or not anywhere(step.comm, self._multipliers.any()):
            return []
        rows = self._multipliers[:, None]
        grown = self.vectors.extended(step.masses, np.hstack(snapshots) * rows)[0]
        new = grown.between(self.vectors.size, grown.size)
        if not new.size:
            return []
        loads = step.mass_times((new @ np.eye(new.size)) * rows)
        return [step.homogeneous(step.tangents(None, loads, PRECISION.rough) * ~rows)]

    def solve(self, x: Array, numbers: list[int], states: Array, adjoints: Array, accuracy: float) -> Solutions:
        """From guesses with the right boundary values, until a step is this share of the usual size.

        A failure leaves residuals that are not finite.
        """
        system = self.system
        own = system.controls.at(1, x)
        controls = self.step.controls.values(own)
        given = [controls | system.data(n) for n in numbers]
        jacobians = np.zeros((len(numbers), self.vectors.size, self.vectors.size))
        is_projected = np.zeros(len(numbers), bool)

        def values(place: int) -> Values:
            return given[place] | self.step.layout.ghosted(states[place])

        def renewed(places: Array, are_slow: Array) -> Array:
            if len(mixed := places[~are_slow]):
                jacobians[mixed] = self.jacobians([values(place) for place in mixed])
            for place in places[are_slow]:
                jacobians[place] = self.jacobians.projected(values(place))
            is_projected[places] = are_slow
            return jacobians[places]

        def transposed(places: Array, are_slow: Array) -> Array:
            due = places[are_slow & ~is_projected[places]]
            renewed(due, np.ones(len(due), bool))
            return -jacobians[places].swapaxes(1, 2)

        system.counters.counts["reduced_solves"] += len(numbers)
        residuals = np.zeros((*states.shape, len(self._sizes)))
        tolerances = max(accuracy, PRECISION.gradient) * self._sizes
        adjoints[:, system.is_fixed] = 0.0
        with system.counters.doing("reduced solves"), np.errstate(all="ignore"):
            unbalanced, last = self._newton(states, lambda at: self.step.residual(values(at)), renewed, tolerances[0])
            summands = np.array([self.step.integrals(values(at)) for at in range(len(numbers))])
            states -= last
            residuals[:, :, 0] = unbalanced * self._row_weights
            for column, loads in self._loads.items():
                columns = np.ascontiguousarray(adjoints[:, :, column])

                def gradient(at: int, columns: Array = columns, loads: Array = loads) -> Array:
                    return self.step.state_gradient(self.step.with_adjoint(values(at), columns[at]), loads)

                left, last = self._newton(columns, gradient, transposed, tolerances[1 + column])
                residuals[:, :, 1 + column] = np.where(system.is_fixed, 0.0, left)
                adjoints[:, :, column] = columns - last
            tested = np.einsum("si,sik->sk", unbalanced, adjoints)
        return Solutions(states, adjoints, residuals, summands, tested)

    def _newton(
        self, rows: Array, residual: Callable[[int], Array], jacobians: Jacobians, tolerance: float
    ) -> tuple[Array, Array]:
        """Changes the rows in place. Returns their residuals, with NaN for a failure, and the steps still to take."""
        residuals = np.zeros(rows.shape)
        steps = np.zeros((len(rows), self.vectors.size))
        lengths = np.full(len(rows), np.inf)
        are_slow = np.zeros(len(rows), bool)
        active = np.arange(len(rows))
        for _ in range(ITERATING.steps):
            self.system.poll()
            for place in active.tolist():
                residuals[place] = residual(place)
            tested = total(self.step.comm, residuals[active] @ self.vectors)
            new = self.step.comm.bcast(_solved(jacobians, active, are_slow[active], tested))
            new_lengths = np.linalg.norm(new, axis=1)
            # A step after which the next is no shorter is halved, and the Jacobian is then no mixture.
            is_better = (new_lengths < lengths[active]) | (new_lengths <= tolerance)
            are_slow[active] |= ~(new_lengths <= ITERATING.contraction * lengths[active])
            change = np.where(is_better[:, None], new, -steps[active] / 2)
            steps[active] = np.where(is_better[:, None], new, steps[active] / 2)
            lengths[active] = np.where(is_better, new_lengths, lengths[active] / ITERATING.contraction)
            goes_on = ~(new_lengths <= tolerance)
            active = active[goes_on]
            if not len(active):
                break
            rows[active] -= (self.vectors @ change[goes_on].T).T
        residuals[active] = np.nan
        return residuals, (self.vectors @ steps.T).T


def _field_masks(system: System) -> list[Array]:
    """The rows of each state's first field, then of each one's second, and so on."""
    places = [
        np.repeat(np.arange(len(own)), [at.stop - at.start for at in own])
        for own in (stage.layout.slices for stage in system.stages)
    ]
    return [stacked(places) == place for place in range(max(len(stage.layout.slices) for stage in system.stages))]


def _solved(jacobians: Jacobians, places: Array, are_slow: Array, right: Array) -> Array:
    """NaN where a residual is not finite, or if a matrix is singular."""
    steps = np.full(right.shape, np.nan)
    is_finite = np.isfinite(right).all(axis=1)
    with suppress(np.linalg.LinAlgError, SolveError):
        if is_finite.any():
            steps[is_finite] = np.linalg.solve(
                jacobians(places[is_finite], are_slow[is_finite]), right[is_finite, :, None]
            )[:, :, 0]
    return steps
