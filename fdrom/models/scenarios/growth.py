"""Solves all scenarios at one design: the worst in full, which adds them to the basis, and the rest in that basis."""

import logging
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fdrom.base import Array, SolveError, norm, total
from fdrom.base.progress_bar import counted
from fdrom.base.rounding import TINY
from fdrom.base.trajectory_store import Track
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.point import partials_of
from fdrom.models.full.solution import Adjoints, ForwardSolve, Sums
from fdrom.models.full.solver import STARTING
from fdrom.models.scenarios.common_basis import CommonBasis
from fdrom.models.scenarios.errors import Aim, Calibration
from fdrom.pde.trajectory import Guide, Trajectory

logger = logging.getLogger("fdrom")


@dataclass(frozen=True)
class Growth:
    first: int = 4  # scenarios that get a full solve together, which is the least that can calibrate the indicators,
    further: float = 0.3  # and at most this share of those before them, as each new basis needs its own Jacobians
    most: float = 0.5  # of the scenarios, at one design; if that is not enough, all get a full solve
    vectors: int = 300  # beyond these, a reduced solve costs about as much as a full one
    batch: int = 32  # scenarios that are solved together: enough for the products with the basis to run at full speed
    entries: int = 2**22  # of their states, which bounds a batch's memory on a large mesh
    slack: float = 3.0  # on the wanted error, before all scenarios are solved again
    worst: float = 0.2  # the relative error of one scenario's gradient, past which no estimate can be trusted
    calibrating: int = 8  # scenarios; fewer may all be lucky, and older ones had another basis and design
    reach: float = 3.0  # residuals so many times those of the calibration call for a new one
    trial: int = 12  # full solves, after which a basis that misses half of a gradient shows that there is no small one
    hopeless: float = 0.5


GROWTH = Growth()


@dataclass(frozen=True)
class ReducedSolve(ForwardSolve):
    """`indicators` are the norms of each scenario's residuals. Their `coherence` is the share that a sum keeps."""

    indicators: Array
    coherence: float
    snapshots: int  # from which its basis was made
    accuracy: float  # of Newton's method
    gradient_error: float  # as estimated


class Grower:
    """What lasts from design to design. `snapshots` counts the full solves that it has taken."""

    def __init__(self, system: Trajectory, is_sampled: bool) -> None:
        self.system = system
        self.basis = CommonBasis(system, is_sampled)
        self.calibration: Calibration | None = None
        self._rows: list[tuple[Array, ...]] = []
        self.snapshots = 0
        self.is_hopeless = False
        self.latest_error = np.inf  # relative, of the last scenarios that had a reduced solution to compare
        self.lengths = system.controls.spread.norm
        self.order = np.random.default_rng(0).permutation(system.count)

    @property
    def is_full(self) -> bool:
        return self.basis.vectors.size >= GROWTH.vectors

    def calibrate(self, rows: list[tuple[Array, ...]]) -> None:
        """With the last ones before them, if they are few."""
        self._rows = (self._rows + rows)[-max(GROWTH.calibrating, len(rows)) :]
        self.calibration = Calibration(*map(np.array, zip(*self._rows, strict=True)))
        self.latest_error = self.calibration.relative_error(np.array([row[0] for row in rows]), self.lengths)

    def harms(self, indicators: Array, coherence: float, aim: Aim | None) -> Array:
        """What each scenario adds to the error."""
        calibration = self.calibration
        if calibration is None:
            return np.where(indicators.any(axis=1), np.inf, 0.0)
        aim = aim or calibration.first_aim(self.lengths, self.system.scenario_weights)
        return calibration.harms(indicators, aim, coherence)

    def error(self, indicators: Array, coherence: float, aim: Aim | None) -> float:
        """Of the optimality."""
        calibration = self.calibration
        if calibration and calibration.relative_error(indicators, self.lengths) > GROWTH.worst:
            return np.inf
        if calibration and calibration.reach(indicators) > GROWTH.reach:
            return np.inf
        return float(self.harms(indicators, coherence, aim).sum())


class ReducedPass:
    """The work at the controls `x`, which begins with the states and adjoints of the `last` solve, if there is one.

    `exact` are the scenarios that have had a full solve here.
    """

    def __init__(self, grower: Grower, x: Array, last: ForwardSolve | None, adjoints: Track | None) -> None:
        system = self.system = grower.system
        self.grower = grower
        self.basis = grower.basis
        self.x = x
        self.exact: set[int] = set()
        self._is_cold = last is None
        self._is_tried = np.full(system.count, last is not None)
        self._held = dict.fromkeys(system.numbers, (last.states, adjoints)) if last and adjoints else {}
        self.indicators = np.full((system.count, 1 + system.time_integrals.count), 0.0 if last else np.inf)
        self._summands = np.zeros(system.time_integrals.weights.shape)
        self._tested = np.zeros((system.count, system.time_integrals.count))
        self.coherence = 1.0
        self._has_grown = False  # since the indicators were found
        if isinstance(last, ReducedSolve):
            self._has_grown = last.snapshots != grower.snapshots
            self.indicators = last.indicators.copy()
            self.coherence = last.coherence
        self.basis.renew_the_anchors()

    @property
    def _allowance(self) -> int:
        return 0 if self.grower.is_hopeless else int(GROWTH.most * self.system.count) - len(self.exact)

    def state(self, n: int) -> Array:
        """The best that is known."""
        if n in self._held:
            return self._held[n][0][n]
        common = self.system.guess if self.basis.origin is None else self.basis.origin
        return self.system.scenario_states.guess(n, common)

    def _guess(self, n: int) -> Array:
        """With its boundary values, which take Firedrake long to find."""
        system = self.system
        if n in self._held and not system.step.has_lifting:
            return self.state(n)
        return system.with_boundary_values(self.state(n), system.controls.at(n, self.x), n)

    def _adjoints(self, n: int) -> Array:
        if n in self._held:
            return self._held[n][1][n]
        return np.zeros((len(self.system.guess), self.system.time_integrals.count))

    def solve(self, aim: Aim | None, wanted: float, accuracy: float) -> ReducedSolve | None:
        """To the `wanted` error; or None, if that takes too many full solves. `accuracy` is for Newton's method."""
        grower = self.grower
        while True:
            self._grow(aim, wanted, accuracy)
            if self._allowance <= 0:
                return None
            states, adjoints = self._reduced(list(range(1, self.system.count + 1)), accuracy, aim)
            self._has_grown = False
            error = grower.error(self.indicators, self.coherence, aim)
            logger.debug("With %d vectors, the error is %.1e of %.1e.", self.basis.vectors.size, error, wanted)
            if error <= GROWTH.slack * wanted:
                break
        system = self.system
        sums = Sums(system.members.total(self._summands), system.members.total(self._tested.ravel()))
        last = system.last_instant(self.x, states)
        estimates = (self.indicators, self.coherence, grower.snapshots, accuracy, error)
        return ReducedSolve(system, self.x, states, last, sums, np.inf, Adjoints(adjoints, np.inf), *estimates)

    def _grow(self, aim: Aim | None, wanted: float, accuracy: float) -> None:
        """The next scenarios in line show how much the last ones have taken off the errors of all."""
        grower = self.grower
        while self._allowance > 0 and grower.error(self.indicators, self.coherence, aim) > wanted:
            numbers = self._worst(aim, wanted)[: self._allowance if self.basis.origin is not None else 1]
            if self.basis.origin is not None:
                self._probe(numbers, accuracy, self._has_grown)
                if self._has_grown and grower.error(self.indicators, self.coherence, aim) <= wanted:
                    return
            self._add(numbers)
            self._has_grown = True

    def _worst(self, aim: Aim | None, wanted: float) -> list[int]:
        """No more than would meet the goal by themselves."""
        grower = self.grower
        order = grower.order[~np.isin(grower.order + 1, list(self.exact))]
        harms = grower.harms(self.indicators, self.coherence, aim)[order]
        ranks = np.argsort(-harms, kind="stable")
        count = int(np.count_nonzero(np.cumsum(harms[ranks[::-1]]) > wanted))
        if not grower.is_full:
            count = min(count, int(GROWTH.further * grower.snapshots))
        return self.system.comm.bcast((order[ranks[: max(count, GROWTH.first)]] + 1).tolist())

    def _probe(self, numbers: list[int], accuracy: float, stand_for_all: bool) -> None:
        rows = np.array(numbers) - 1
        before = self.indicators[rows].mean(axis=0)
        self._reduced(numbers, accuracy)
        others = np.setdiff1d(np.arange(self.system.count), [*rows, *(n - 1 for n in self.exact)])
        after = self.indicators[rows].mean(axis=0)
        if stand_for_all and np.isfinite(after).all():
            is_known = np.isfinite(before) & (before > 0)
            factors = np.divide(after, before, out=np.ones(len(after)), where=is_known)
            fallen = self.indicators[others] * np.minimum(factors, 1.0)
            self.indicators[others] = np.where(self._is_tried[others, None], fallen, after)

    def _reduced(self, numbers: list[int], accuracy: float, aim: Aim | None = None) -> tuple[Track, Track]:
        system = self.system
        tracks = (Track(system.store), Track(system.store))
        weights = system.scenario_weights if aim is None else aim.on_gradients.sum(axis=1)
        own = [n for n in numbers if n in system.numbers]
        indicators = np.zeros(self.indicators.shape)
        summed = np.zeros((len(system.guess), indicators.shape[1]))
        length = int(np.clip(GROWTH.entries // system.comm.allreduce(len(system.guess)), 1, GROWTH.batch))
        firsts = range(0, len(own), length)
        with system.members.agreeing(), counted(system.comm, firsts, "reduced scenarios") as shown:
            for batch in (own[first : first + length] for first in shown):
                rows = np.array(batch) - 1
                residuals = self._solve_together(batch, accuracy, *tracks)
                indicators[rows] = np.nan_to_num(norm(system.comm, residuals.swapaxes(0, 1)), nan=np.inf, posinf=np.inf)
                summed += np.tensordot(weights[rows], residuals, 1)
        self._held |= dict.fromkeys(own, tracks)
        self._is_tried[np.array(numbers) - 1] = True
        self.indicators[np.array(numbers) - 1] = system.members.total(indicators)[np.array(numbers) - 1]
        if len(numbers) == system.count and np.isfinite(self.indicators).all():
            sizes = norm(system.comm, system.members.total(summed))
            self.coherence = float((sizes / (weights @ self.indicators + TINY)).max())
        return tracks

    def _solve_together(self, batch: list[int], accuracy: float, states: Track, adjoints: Track) -> Array:
        """Fills the tracks, and returns the residuals. One that has failed keeps its guess."""
        guesses = np.array([self._guess(n) for n in batch])
        found = self.basis.solve(self.x, batch, guesses, np.array([self._adjoints(n) for n in batch]), accuracy)
        has_failed = total(self.system.comm, ~np.isfinite(found.residuals).all(axis=(1, 2)))
        for place, n in enumerate(batch):
            states[n] = self._guess(n) if has_failed[place] else found.states[place]
            adjoints[n] = self._adjoints(n) if has_failed[place] else found.adjoints[place]
        self._summands[np.array(batch) - 1] = found.summands
        self._tested[np.array(batch) - 1] = found.tested
        return found.residuals

    def _add(self, numbers: list[int]) -> None:
        """Full solves. They calibrate the indicators of the reduced ones before them."""
        system = self.system
        grower = self.grower
        own = [n for n in numbers if n in system.numbers]
        states = Track(system.store)
        adjoints = Track(system.store)
        with system.members.agreeing():
            compared = [pair for n in own for pair in self._compared(n, states, adjoints)]
        self._held |= dict.fromkeys(own, (states, adjoints))
        self.exact.update(numbers)
        self.indicators[np.array(numbers) - 1] = 0.0
        grower.snapshots += len(numbers)
        if not grower.is_full:
            self.basis.extend([states[n] for n in own], [adjoints[n] for n in own])
        if compared := list(system.members.merged(compared)):
            grower.calibrate(compared)
        if grower.snapshots >= GROWTH.trial and self._is_cold:
            grower.is_hopeless = grower.latest_error > GROWTH.hopeless

    def _compared(self, n: int, states: Track, adjoints: Track) -> list[tuple[Array, ...]]:
        """Solves into the tracks. Returns its row of a `Calibration`, if it had a reduced solution."""
        states[n] = self._in_full(n)
        values, gradients, adjoints[n] = self._outputs(n, states[n], PRECISION.gradient)
        if not np.isfinite(indicators := self.indicators[n - 1].copy()).all():
            return []
        near_values, near_gradients, _ = self._outputs(n, self.state(n), np.inf)
        return [(indicators, np.nan_to_num(near_values - values), np.nan_to_num(near_gradients - gradients), gradients)]

    def _in_full(self, n: int) -> Array:
        """A reduced state may be a worse guess than the first one."""
        system = self.system
        system.counters.counts["full_solves"] += 1
        steps = STARTING.cold_pseudo_steps if self._is_cold else STARTING.warm_pseudo_steps
        if self._is_cold and n in self._held:
            with suppress(SolveError):
                return system.solve(self.x, {}, n, self.state, PRECISION.tight, 0)[0]
        return system.solve(self.x, {}, n, None if self._is_cold else self.state, PRECISION.tight, steps)[0]

    def _outputs(self, n: int, u: Array, tolerance: float) -> tuple[Array, Array, Array]:
        """One scenario's integrals, their gradients as rows, and their adjoints, which have this `tolerance`."""
        system = self.system
        sources = system.time_integrals.sources.astype(float)
        instant = system.instant(self.x, {n: u}, n)
        gradients = np.zeros((len(self.x), sources.shape[1]))
        partials = partials_of(system, lambda _: sources, tolerance)
        guide: Guide = self._adjoints
        ((_, _, adjoints),) = system.thinned([n]).backward(
            self.x, lambda _: instant, partials, tolerance, gradients, guide
        )
        values = system.step.integrals(instant.values) @ sources - total(system.comm, instant.residual @ adjoints)
        return values, gradients.T, adjoints
