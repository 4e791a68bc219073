"""The likelihood of many draws at once, by Galerkin's method about the most likely point.

The basis holds the adjoints of the misfit as well as the states, so the misfit's error is a product of two errors. A
value depends on its controls alone, and not on earlier ones, as the correction of a chain needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fdrom.assembly.basis_blocks import basis_blocks
from fdrom.base import Array, total
from fdrom.base.rounding import ROUND_OFF, TINY
from fdrom.base.trajectory_store import Track
from fdrom.models.full.point import FullPoint
from fdrom.models.reduced.pod_basis import SNAPSHOTS, pod_of
from fdrom.pde.trajectory import Guide
from fdrom.reduction.basis import Basis
from fdrom.reduction.newton import inverted
from fdrom.statement.functionals import integrals_of


@dataclass(frozen=True)
class Accelerating:
    steps: int = 15  # a draw that needs more is better solved in full
    vectors: int = 300  # of a field at one instant; more cost as much as a full solve
    vectors_in_time: int = 100  # as each step keeps a matrix


ACCELERATING = Accelerating()


class Estimates(NamedTuple):
    """Minus the log-likelihood of each draw, which is NaN where the model has failed; and its states."""

    misfits: Array
    guides: list[Guide | None]


class ReducedLikelihood:
    """Its basis is made from the `snapshots`. An iteration ends with a step that is a `tolerance` of the change."""

    def __init__(self, centre: FullPoint, snapshots: list[FullPoint]) -> None:
        self.centre = centre
        self.system = system = centre.system
        self.step = step = centre.step
        self.tolerance = ROUND_OFF
        counted = set(map(id, integrals_of(system.problem.objective)))
        is_counted = [id(summand.source) in counted for summand in system.problem.summands]
        self._are_wanted = (system.time_integrals.weights != 0) & is_counted
        self._inverses = Track(system.store)
        with system.counters.doing("basis"):
            self.basis = self._modes(snapshots)
            # Products with it take most of the time, and a proposal needs few digits.
            self._single = self.basis.with_rows(lambda _, block: np.asfortranarray(block, np.float32))
            for instant in centre.solve.instants():
                blocks = partial(step.jacobian_blocks, instant.values)
                jacobian = total(step.comm, self.basis.projected(blocks, self.basis))
                self._inverses[instant.number] = inverted(jacobian)
            self._tangents = self._by_controls()

    def _by_controls(self) -> Array | None:
        """The derivative of a single instant's coordinates, as (control, coordinate). It saves one or two residuals."""
        step = self.step
        no_summand = np.zeros(step.patch.integral_count)
        blocks = step.control_blocks(self.centre.last.values, no_summand, np.ones(step.controls.size))
        if blocks is None or not self.system.is_single:
            return None
        forcing = blocks.tested(self.basis @ np.eye(self.basis.size))
        return (-forcing @ self._inverses[1].T).astype(np.float32)

    def _first_guesses(self, rows: Array) -> Array:
        if self._tangents is None:
            return np.zeros((len(rows), self.basis.size))
        return ((rows - self.centre.x).astype(np.float32) @ self._tangents).astype(float)

    def _modes(self, snapshots: list[FullPoint]) -> Basis:
        centre = self.centre
        system = self.system

        def adjoint(point: FullPoint, n: int) -> Array:
            return point.adjoint(point.by_integrals[0], n)

        def changes(n: int) -> Array:
            states = [point.states[n] - centre.states[n] for point in snapshots]
            adjoints = [adjoint(point, n) - adjoint(centre, n) for point in snapshots]
            return self.step.homogeneous(np.column_stack([*states, *adjoints, adjoint(centre, n)]))

        instants = system.evenly_spaced(SNAPSHOTS.count).tolist()
        most = ACCELERATING.vectors_in_time if system.depth else ACCELERATING.vectors
        blocks: list[list[Array]] = [[] for _ in system.lengths]
        for group in basis_blocks(system.forms):
            blocks[group.number].append(pod_of(system, group, changes, instants, most)[0])
        return Basis.of([np.hstack(own) for own in blocks])

    def __call__(self, rows: Array) -> Estimates:
        """For rows of controls."""
        system = self.system
        system.counters.counts["reduced_solves"] += len(rows) * system.numbering.scenarios
        integrals = system.time_integrals.integrals
        tracks = [Track(system.store) for _ in rows]
        summands = np.zeros((len(rows), *system.time_integrals.weights.shape))
        with system.counters.doing("reduced solves"), np.errstate(all="ignore"):
            for n in system.numbers:
                system.poll()
                if system.numbering.step(n) == 1:
                    coordinates = self._first_guesses(rows)
                    for x, track in zip(rows, tracks, strict=True):
                        system.begin(x, track, n)
                summands[:, n - 1] = self._solve(n, rows, tracks, coordinates)
            misfits = np.array([system.outputs.exact(integrals(own))[0] for own in total(system.comm, summands)])
        return Estimates(
            misfits, [own.__getitem__ if np.isfinite(m) else None for own, m in zip(tracks, misfits, strict=True)]
        )

    def _solve(self, n: int, rows: Array, tracks: list[Track], coordinates: Array) -> Array:
        """One instant of each, from the last one's coordinates. Returns this rank's shares of the summands."""
        system = self.system
        step = self.step
        own = [system.controls.at(n, x) for x in rows]
        given = [step.controls.values(x) | system.given(track, n) for x, track in zip(own, tracks, strict=True)]
        base = self.centre.states[n]
        bases = np.array([system.with_boundary_values(base, x, n) if step.has_lifting else base for x in own])
        inverse = self._inverses[n]

        def states(places: Array, y: Array) -> Array:
            return bases[places] + self._single.combined(y.astype(np.float32)) if y.any() else bases[places]

        def newton_steps(places: Array, y: Array) -> Array:
            pairs = zip(places.tolist(), states(places, y), strict=True)
            residuals = np.array([step.residual(given[at] | step.layout.ghosted(u)) for at, u in pairs], np.float32)
            return -total(step.comm, residuals @ self._single) @ inverse.T

        coordinates[:] = anderson(newton_steps, coordinates, self.tolerance)
        summands = np.zeros((len(rows), step.patch.integral_count))
        for place, u in enumerate(states(np.arange(len(rows)), coordinates)):
            tracks[place][n] = u
            summands[place] = step.patch.integrals(given[place] | step.layout.ghosted(u), self._are_wanted[n - 1])
        summands[~np.isfinite(coordinates).all(axis=1)] = np.nan
        return summands


def anderson(steps_at: Callable[[Array, Array], Array], start: Array, tolerance: float) -> Array:
    """For each row, the point at which the step is zero, by Anderson's acceleration; or NaN.

    `steps_at` gets the numbers of the rows that go on, and their points.
    """
    found = np.full(start.shape, np.nan)
    active = np.flatnonzero(np.isfinite(start).all(axis=1))
    y = start[active]
    steps = np.zeros((len(y), 0, start.shape[1]))
    targets = steps
    for _ in range(ACCELERATING.steps if len(active) else 0):
        step = steps_at(active, y)
        is_finite = np.isfinite(np.einsum("ij,ij->i", step, step))
        step[~is_finite] = 0.0
        target = y + step
        changes = steps - step[:, None]
        gram = changes @ changes.swapaxes(1, 2)
        gram += (ROUND_OFF * gram + TINY) * np.eye(gram.shape[1])
        shares = np.linalg.solve(gram, -changes @ step[:, :, None])
        y = target + (shares.swapaxes(1, 2) @ (targets - target[:, None]))[:, 0]
        is_done = is_finite & (np.linalg.norm(step, axis=1) <= tolerance * np.linalg.norm(y, axis=1))
        found[active[is_done]] = y[is_done]
        goes_on = is_finite & ~is_done
        if not goes_on.any():
            break
        active = active[goes_on]
        y = y[goes_on]
        steps = np.concatenate([steps, step[:, None]], axis=1)[goes_on]
        targets = np.concatenate([targets, target[:, None]], axis=1)[goes_on]
    return found
