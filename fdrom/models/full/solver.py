"""The full solves of a run: where each starts, how accurate it is, and what is tried if it fails."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from fdrom.base import Array, SolveError, norm
from fdrom.base.trajectory_store import Track
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.context import Context
from fdrom.models.full.homotopy import Part, in_parts
from fdrom.models.full.point import FullPoint
from fdrom.models.full.solution import Adjoints, ForwardSolve, Sums
from fdrom.pde.instant import Instant
from fdrom.pde.trajectory import Guide, Trajectory


@dataclass(frozen=True)
class Starting:
    """How a solve gets its first guess, and how long it may work from there."""

    cold_pseudo_steps: int = 200  # from the user's guess, which may be far from any solution
    warm_pseudo_steps: int = 20  # from a nearby solution; if these fail, a shorter step in the controls does better
    worse: float = 3.0  # a prediction with this many times the last state's residual is no better start
    remembered: int = 2  # points; a baseline asks for a value and then its gradient, or goes back by one trial


STARTING = Starting()


class FullModel:
    """`resolution` is a natural step's share of the state, and `finest` the most that is asked of an adjoint.

    `solves` counts its own alone, without those of an earlier stage or run.

    With `every_gradient`, a constraint at every step has one in all its rows, and not only near its bounds.
    """

    def __init__(self, system: Trajectory, every_gradient: bool = False) -> None:
        self.system = system
        self.context = Context(system, every_gradient)
        self.resolution = 1.0
        self.finest = PRECISION.tight
        self.solves = 0
        self.value_error = 0.0  # of the present point's scaled values, beyond that of a full solve
        self._recent: dict[bytes, FullPoint | str] = {}

    def agreed(self, x: Array) -> Array:
        """Ranks on unlike processors may differ in the last bit of controls that each holds whole."""
        return self.system.members.from_first(x if self.system.controls.spread else self.system.comm.bcast(x))

    def start(self, x: Array | None = None, guess: Array | None = None) -> FullPoint:
        """Time steps start from their initial state, and need no `guess`."""
        system = self.system
        x = system.controls.start if x is None else x
        first = system.guess if guess is None else guess
        guide = partial(system.scenario_states.guess, common=first) if system.are_independent else None
        with self._starting():
            system.check_mesh(x)
            return self._first_pass(x, guide)

    def _first_pass(self, x: Array, guide: Guide | None) -> FullPoint:
        solve = self._counted(x, guide, PRECISION.tight, STARTING.cold_pseudo_steps, PRECISION.tight)
        return self._remember(FullPoint(self.context, solve, PRECISION.tight))

    @contextmanager
    def _starting(self) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            advice = ". Give the state a better first guess, or start from other controls." * (str(error)[-1:] != "?")
            raise SolveError(f"the PDE cannot be solved at the starting point: {error}{advice}") from error

    def evaluate(self, x: Array, guide: Guide | None, moved: float, outlook: Array | None = None) -> FullPoint:
        """Solve at `x`, and only as accurately as the step's length needs.

        `guide` has predicted states, and `moved` is the share of the state that the step should change. A method that
        predicts them has a trust region, in which a shorter step costs less than going to `x` in parts.
        """
        key = self.system.controls.spread.key(x)
        known = self._recent.get(key)
        if isinstance(known, str):
            raise SolveError(known)
        if known is not None:
            return known
        assert self.context.anchor is not None
        last = self.context.anchor.solve
        may_go_in_parts = guide is None and not self.system.step.is_linear
        try:
            self.system.check_mesh(x)
            # Linear equations need no first guess, and a time step has one in the step before.
            if self.system.are_independent and (guide is not None or not self.system.step.is_linear):
                guide, moved = self._first_guesses(last, x, guide)
            tolerance, accuracy = PRECISION.after_a_step(moved, self.resolution, self.finest)
            if self.context.watchlist.watched.any():  # no adjoint corrects a constraint at every step
                tolerance = min(tolerance, PRECISION.tight)
            guide = guide or last.states.__getitem__
            try:
                solve = self._counted(x, guide, tolerance, accuracy=accuracy)
            except SolveError as failure:
                if not may_go_in_parts:
                    raise
                solve = self._in_parts(last, x, guide, tolerance, failure)
            return self._remember(FullPoint(self.context, solve, accuracy, outlook))
        except SolveError as error:
            self._recent[key] = str(error)
            raise

    def polished(self, point: FullPoint, multipliers: Array) -> FullPoint:
        """The same point, with the state exact, and all gradients that count in the Lagrangian."""
        solve = point.solve
        active = multipliers[self.system.time_integrals.steps - 1] != 0
        if solve.error > PRECISION.tight:
            solve = self._counted(solve.x, solve.states.__getitem__, PRECISION.tight, accuracy=self.finest)
        elif point.accuracy <= self.finest and point.known_rows[active].all():
            return point
        return self._remember(FullPoint(self.context, solve, self.finest, point.outlook, active))

    def with_every_gradient(self, point: FullPoint) -> FullPoint:
        """The same point, for a method that needs `every_gradient` from now on."""
        self.context.watchlist.watched[:] = True
        if point.known_rows.all():
            return point
        return self._remember(FullPoint(self.context, point.solve, point.accuracy))

    def with_new_smoothing(self, point: FullPoint) -> FullPoint:
        """The other points that it remembers have the old one."""
        self._recent.clear()
        return self._remember(point.with_new_smoothing())

    def precisely_near(self, point: FullPoint, x: Array, tolerance: float) -> FullPoint:
        """A full solve a short step away."""
        changes = point.tangents.track((x - point.x)[:, None])
        solve = self._counted(x, lambda n: point.states[n] + changes[n][:, 0], tolerance)
        return FullPoint(self.context, solve, PRECISION.tight)

    def far_from(self, point: FullPoint, x: Array, guide: Guide | None) -> FullPoint:
        """A full solve at any distance, which nothing remembers. Without a `guide`, it starts from the point's."""
        self.system.check_mesh(x)
        known = point.states.__getitem__
        try:
            solve = self._counted(x, guide or known, PRECISION.loosest)
        except SolveError as failure:
            if self.system.step.is_linear:
                raise
            solve = self._in_parts(point.solve, x, known, PRECISION.loosest, failure)
        return FullPoint(self.context, solve, PRECISION.loosest)

    def _counted(
        self,
        x: Array,
        guide: Guide | None,
        tolerance: float,
        pseudo_steps: int = STARTING.warm_pseudo_steps,
        accuracy: float | None = None,
    ) -> ForwardSolve:
        self.system.counters.counts["full_solves"] += len(self.system.own_scenarios)
        self.solves += 1
        return self._solve(x, guide, tolerance, pseudo_steps, accuracy)

    def _solve(
        self, x: Array, guide: Guide | None, tolerance: float, pseudo_steps: int, accuracy: float | None = None
    ) -> ForwardSolve:
        """Steady scenarios get their adjoints at once, to this `accuracy`, while each one's factors are at hand."""
        system = self.system
        states = Track(self.system.store)
        latest: list[Instant] = []
        errors: list[float] = []
        is_at_once = system.scenarios is not None and system.are_independent
        adjoints = Adjoints(Track(system.store), accuracy) if accuracy and is_at_once else None

        def instants() -> Iterator[Instant]:
            for instant, error in system.forward(x, guide, tolerance, pseudo_steps, states):
                latest[:] = [instant]
                errors.append(error)
                if adjoints is not None:
                    adjoints.track[instant.number] = self._adjoints(instant, adjoints.error)
                yield instant

        sums = Sums.over(system, instants(), self.context.adjoints if adjoints is None else adjoints.track)
        # Where round-off has kept a solve from its tolerance, another one would do no better.
        error = min(max(system.members.merged(errors)), tolerance)
        last = latest[0] if system.members.size == 1 else system.last_instant(x, states)
        return ForwardSolve(system, x, states, last, sums, error, adjoints)

    def _adjoints(self, instant: Instant, accuracy: float) -> Array:
        right = instant.state_gradients @ self.system.time_integrals.sources
        last = self.context.adjoints
        return self.system.step.backward(
            instant.values, right, accuracy, None if last is None else last[instant.number]
        )

    def _in_parts(
        self, last: ForwardSolve, x: Array, guide: Guide, tolerance: float, failure: SolveError
    ) -> ForwardSolve:
        def solve(part: Part[ForwardSolve]) -> ForwardSolve:
            before, earlier = part.known[0]
            reached, latest = part.known[-1]

            def extrapolated(n: int) -> Array:
                u = latest.states[n]
                rate = (u - earlier.states[n]) / (reached - before) if reached else guide(n) - u
                guess = u + (part.share - reached) * rate
                return self._better_start(part.x, n, guess, u) if self.system.are_independent else guess

            return self._solve(part.x, extrapolated, part.tolerance, STARTING.warm_pseudo_steps)

        return in_parts(solve, (last.x, last), (x, tolerance), failure, self.system.counters)

    def _first_guesses(self, last: ForwardSolve, x: Array, guide: Guide | None) -> tuple[Guide, float]:
        """For independent instants; and the largest share of a state that they change."""
        guesses = Track(self.system.store)
        moved = 0.0
        for instant in last.instants():
            n = instant.number
            self.system.turn_to(n)
            predicted = guide(n) if guide else self._along_the_tangent(instant, self.system.controls.at(n, x))
            guesses[n] = guess = self._better_start(x, n, predicted, instant.u)
            change, size = norm(self.system.comm, np.column_stack([guess - instant.u, guess]))
            moved = max(moved, float(change / (size or 1.0)) if np.isfinite(size) else np.inf)
        return guesses.__getitem__, max(self.system.members.merged([moved]))

    def _along_the_tangent(self, instant: Instant, x: Array) -> Array:
        """One step with the Jacobian as it stands, so that no matrix is assembled for a guess."""
        step = self.system.step
        near = instant.x + PRECISION.difference * (x - instant.x)
        values = step.values(self.system.with_boundary_values(instant.u, near, instant.number), near) | instant.given
        change = (step.residual(values) - instant.residual) / PRECISION.difference
        try:
            return instant.u - step.tangents(None, change, PRECISION.rough)
        except SolveError:
            return instant.u

    def _better_start(self, x: Array, n: int, guess: Array, fallback: Array) -> Array:
        step = self.system.step
        own = self.system.controls.at(n, x)
        starts = [self.system.with_boundary_values(u, own, n) for u in (guess, fallback)]
        sizes = step.residual_sizes(own, starts, self.system.data(n))
        return starts[1] if np.isfinite(sizes[1]) and not sizes[0] <= STARTING.worse * sizes[1] else starts[0]

    def _remember(self, point: FullPoint) -> FullPoint:
        key = self.system.controls.spread.key(point.x)
        self._recent.pop(key, None)
        self._recent[key] = point
        for old in list(self._recent)[: -STARTING.remembered]:
            del self._recent[old]
        return point
