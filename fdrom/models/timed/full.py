"""The full model of a trajectory: one pass through all steps, with its adjoints and tangents."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array, SolveError, total
from fdrom.base.stored_matrix import block_height, matrix_of, row_blocks
from fdrom.base.trajectory_store import Track
from fdrom.models.homotopy import Part, in_parts
from fdrom.models.solved import (
    COLD_PSEUDO_STEPS,
    DIFFERENCE,
    SHORTEST,
    TIGHT,
    WARM_PSEUDO_STEPS,
    Along,
    Solved,
    Solver,
    sizes_of_entries,
)
from fdrom.models.timed.system import Slopes, Trajectory

Guide = Callable[[int], Array]
TANGENT = 1e-4  # the relative residual of a step's tangents. They enter only the Hessian and the metric
KEPT_TANGENTS, IN_SPAN = 16, 1e-9  # so many are stored; a step this near to their span needs no sweep
ROUND_OFF = 1e-13
NEAR, AT_BOUND = 0.1, 1e-5  # distances from a bound, as shares of a constraint's range over time, and of its scale


class Tangents(NamedTuple):
    """The `changes` of state at each time step for columns of `steps`, and their inner products over all time."""

    steps: Array
    changes: Track
    gram: Array


class Run(NamedTuple):
    """One pass through the steps, each solved to the relative `error`. `summands` and `missed` are from `_summed`."""

    x: Array
    states: Track
    summands: Array
    missed: Array
    error: float


class TimedPoint(Solved):
    """Each integral has its own adjoint. Norms of states are root mean squares over time.

    Of a constraint at every step, only the rows that may be active get exact gradients. The others keep those of the
    `outlook`, a model's prediction. Without one, all that have been near a bound are exact, and the others zero.
    """

    model: "TimedModel"
    system: Trajectory

    def __init__(
        self, model: "TimedModel", run: Run, accuracy: float, outlook: Array | None = None, active: Array | bool = False
    ) -> None:
        """`accuracy` is the relative one of each step's adjoints. The `active` rows are exact in any case."""
        self.model, self.system, self.run, self.accuracy, self.outlook = model, model.system, run, accuracy, outlook
        self.x, self.states, self.summands, self.u = run.x, run.states, run.summands, run.states[model.system.count]
        self.comm, self.tally, lengths = model.system.comm, model.system.tally, model.system.time.lengths
        self.shares = lengths / lengths.sum()
        self.tangents: Tangents | None = None
        self._correct(run.missed)
        self.exact_rows = self._rows_that_matter() | active

    def _correct(self, missed: Array) -> None:
        """The adjoint-weighted residuals take the solver's error out of the integrals, to first order."""
        self.integrals = self.tally.integrals(self.summands) - total(self.comm, missed)
        whole, self.slopes, self.outer_hessian = self.system.outputs.expand(self.integrals)
        self.outputs = self.tally.joined(whole, self.summands[:, self.tally.each])
        if not np.isfinite(np.r_[self.outputs, self.slopes.ravel()]).all():
            raise SolveError("the objective or a constraint is not finite")

    def _rows_that_matter(self) -> Array:
        """With an outlook: the rows at a bound, and the peaks near or past one with their neighbours."""
        floor, ceiling = (bound[self.tally.steps - 1] for bound in self.system.constraint_bounds)
        stepwise = self.outputs[self.tally.steps]
        excess, spread = np.maximum(floor - stepwise, stepwise - ceiling), np.ptp(stepwise, axis=0)
        is_near, is_at_bound = excess >= -NEAR * spread, np.abs(excess) <= AT_BOUND * self.scales[self.tally.steps]
        self.model.watched |= is_near | is_at_bound
        if self.outlook is None:
            return self.model.watched.copy()
        padded = np.pad(excess, ((2, 2), (0, 0)), constant_values=-np.inf)
        peaks = (padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:])
        return ((peaks[:-2] | peaks[1:-1] | peaks[2:]) & is_near) | is_at_bound

    def estimated(self, x: Array, states: Track) -> Array:
        """The outputs at other controls, from rough states there and this point's adjoints."""
        system = self.system
        steps = ((n, system.values(x, states, n)) for n in range(1, system.count + 1))
        summands, missed = _summed(system, steps, self.adjoints)
        whole = system.outputs.expand(self.tally.integrals(summands) - total(self.comm, missed))[0]
        return self.tally.joined(whole, summands[:, self.tally.each])

    def inputs(self, n: int) -> Values:
        return self.system.values(self.x, self.states, n)

    def _slopes_of(self, loads: Callable[[int], Array]) -> Slopes:
        """`loads` gives a step's factors on the summands, in a column for each function."""
        system = self.system

        def slopes(n: int, values: Values) -> Values:
            own = loads(n)
            by = {variable: np.zeros((len(values[variable]), own.shape[1])) for variable in system.variables}
            with system.counters.doing("assembly"):
                for unit in np.eye(len(own))[own.any(axis=1)]:
                    for variable, gradient in system.patch.gradients(values, unit, system.variables).items():
                        by[variable] += np.outer(gradient, unit @ own)
            return by

        return slopes

    @property
    def _uses_tangents(self) -> bool:
        """For the exact rows, as the controls are fewer. All rows are exact then."""
        return bool(self.exact_rows.sum() > len(self.x))

    @cached_property
    def _adjoint_blocks(self) -> list[Array]:
        """The rows that get adjoints, as (step, constraint) pairs, in one block for each sweep."""
        pairs = np.argwhere(self.exact_rows & (not self._uses_tangents))
        height = block_height(len(self.x))
        return np.split(pairs, range(height, len(pairs), height))

    def _row_loads(self, pairs: Array, n: int) -> Array:
        """The factors on the summands of step `n`, in a column for each of these rows."""
        steps, constraints = pairs.T
        loads = np.zeros((self.tally.weights.shape[1], len(pairs)))
        loads[self.tally.each[constraints], np.arange(len(pairs))] = steps == n - 1
        return loads

    @cached_property
    def _backward(self) -> tuple[Track, Array, Array]:
        """One sweep gives the adjoints, the integrals' gradients, and those of the first block of exact rows."""
        system, tally, count, pairs = self.system, self.tally, len(self.integrals), self._adjoint_blocks[0]

        def loads(n: int) -> Array:
            return np.hstack([tally.weights[n - 1, :, None] * tally.sources, self._row_loads(pairs, n)])

        adjoints, gradients, missed = Track(system.store), np.zeros((len(self.x), count + len(pairs))), np.zeros(count)
        for n, values, own in system.backward(self.x, self.states, self._slopes_of(loads), self.accuracy, gradients):
            adjoints[n] = own[:, :count]
            missed += system.step.residual(values) @ own[:, :count] if n else 0.0
        self.model.anchor = self
        self._correct(missed)
        return adjoints, gradients.T[:count], gradients.T[count:]

    @property
    def adjoints(self) -> Track:
        """With a column for each integral. Their Dirichlet rows are not part of them; see `Trajectory.backward`."""
        return self._backward[0]

    @property
    def integral_gradients(self) -> Array:
        return self._backward[1]

    @property
    def known_rows(self) -> Array:
        """Those of `Tally.steps` whose gradients are exact."""
        return self.exact_rows | self._uses_tangents

    @cached_property
    def _gradients(self) -> Array:
        """Of the outputs, in the user's units."""
        return matrix_of((self.tally.size, len(self.x)), self._numbered_gradients(), self.system.store)

    def _numbered_gradients(self) -> Iterator[tuple[int, Array]]:
        gradients, rows = self.integral_gradients, self.tally.steps  # first, as the adjoints correct the slopes
        yield from zip(self.tally.whole, self.slopes @ gradients, strict=True)
        if self._uses_tangents:
            for n, values, directions in self.sweep(_identity(len(self.x)), self.accuracy):
                yield from zip(rows[n - 1], self.stepwise_slopes(values, directions), strict=True)
            return
        for number, pairs in enumerate(self._adjoint_blocks):
            block = self._by_adjoints(pairs) if number else self._backward[2]
            yield from zip(rows[tuple(pairs.T)], block, strict=True)
        if self.outlook is not None:
            is_predicted = ~self.exact_rows.ravel()
            for numbers, block in row_blocks(self.outlook[is_predicted]):
                yield from zip(rows.ravel()[is_predicted][numbers], block, strict=True)

    def _by_adjoints(self, pairs: Array) -> Array:
        """The gradients of a further block of rows."""
        gradients, slopes = np.zeros((len(self.x), len(pairs))), self._slopes_of(partial(self._row_loads, pairs))
        for _ in self.system.backward(self.x, self.states, slopes, self.accuracy, gradients):
            pass
        return gradients.T

    @property
    def step_gradients(self) -> Array:
        """Of the constraints at every step, with a row for each entry of `Tally.steps`."""
        return self._gradients[self.tally.steps.ravel()]

    def gradients_by_step(self) -> Array:
        """The same as (step, constraint, control), for few controls."""
        return np.asarray(self.step_gradients).reshape(*self.tally.steps.shape, len(self.x))

    def stepwise_slopes(self, values: Values, directions: Values) -> Array:
        """Of one step's constraints, along columns of directions."""
        patch, width = self.system.patch, next(iter(directions.values())).shape[1]
        by = [patch.gradients(values, unit, list(directions)) for unit in np.eye(patch.integral_count)[self.tally.each]]
        return total(self.comm, [sum(own[v] @ directions[v] for v in own) for own in by]).reshape(-1, width)

    @property
    def gradients(self) -> Array:
        """Where both they and the controls are many, this is a `StoredMatrix`."""
        return self._gradients / self.scales[:, None]

    def factors(self, multipliers: Array) -> Array:
        """The Lagrangian's, on the integrals."""
        return self.mix(multipliers)[self.tally.whole] @ self.slopes

    def lagrangian(self, multipliers: Array) -> tuple[Array, Callable[[int], Array]]:
        """Its factor on each summand at each step, and its adjoint at a step."""
        adjoints, system = self.adjoints, self.system
        mix, factors = self.mix(multipliers), self.factors(multipliers)
        loads = self.tally.loads(factors, mix)
        if not mix[self.tally.steps].any():
            return loads, lambda n: adjoints[n] @ factors
        own, slopes = Track(system.store), self._slopes_of(lambda n: loads[n - 1][:, None])
        for n, _, adjoint in system.backward(self.x, self.states, slopes, TANGENT, np.zeros((len(self.x), 1))):
            own[n] = adjoint[:, 0]
        return loads, own.__getitem__

    def with_adjoint(self, values: Values, adjoint: Array) -> Values:
        return self.system.step.with_adjoint(values, adjoint * ~self.system.is_fixed)

    def changes(self, steps: Array, tolerance: float = TANGENT) -> Iterator[tuple[int, Array]]:
        """Of the states at each time step, for columns of steps. Stored tangents serve if they span those."""
        if self.tangents is not None and tolerance >= TANGENT:
            known, lengths = self.tangents.steps, np.linalg.norm(self.tangents.steps, axis=0) + 1e-300
            shares = np.linalg.lstsq(known / lengths, steps)[0]
            mixture = shares * (np.abs(shares) > ROUND_OFF * np.abs(shares).max(axis=0)) / lengths[:, None]
            if (np.abs(known @ mixture - steps) <= IN_SPAN * (np.abs(known) @ np.abs(mixture))).all():
                changes = self.tangents.changes
                return ((n, changes[n] @ mixture) for n in range(1 - self.system.depth, self.system.count + 1))
        return self.system.tangents(self.x, self.states, steps, tolerance)

    def sweep(self, steps: Array, tolerance: float = TANGENT) -> Iterator[tuple[int, Values, Values]]:
        """Each time step's values, and their change for columns of steps."""
        recent: dict[int, Array] = {}
        for n, recent[n] in self.changes(steps, tolerance):
            if n > 0:
                yield n, self.inputs(n), self.system.directions(steps, recent, n)
                del recent[n - self.system.depth]

    def share_of_gram(self, n: int, changes: Array) -> Array:
        """This rank's, of one time step."""
        return self.shares[n - 1] * (changes.T @ self.system.step.mass_times(changes))

    def keep_tangents(self, steps: Array) -> Tangents:
        changes, gram = Track(self.system.store), np.zeros((steps.shape[1],) * 2)
        for n, change in self.changes(steps):
            changes[n] = change
            gram += self.share_of_gram(n, change) if n > 0 else 0.0
        self.tangents = Tangents(steps, changes, total(self.comm, gram))
        return self.tangents

    def gram(self, steps: Array | None = None) -> Array:
        steps = np.eye(len(self.x)) if steps is None else steps
        if self.tangents is None and steps.shape[1] <= KEPT_TANGENTS:
            return self.keep_tangents(steps).gram
        return total(self.comm, sum(self.share_of_gram(n, change) for n, change in self.changes(steps) if n > 0))

    @cached_property
    def state_size(self) -> float:
        squares = sum(self.share_of_gram(n, self.states[n]) for n in range(1, self.system.count + 1))
        return float(np.sqrt(total(self.comm, squares)))

    @cached_property
    def state_terms(self) -> Array:
        step, tally = self.system.step, self.tally
        terms = np.zeros((2, *self.summands.shape))
        for n in range(1, self.system.count + 1):
            values = self.inputs(n)
            gradients = [step.state_gradient(values, unit) for unit in np.eye(self.system.patch.integral_count)]
            terms[:, n - 1] = sizes_of_entries(step, self.states[n]) @ np.abs(gradients).T
        by_integrals = np.abs(self.slopes)
        return np.array(
            [
                tally.joined(by_integrals @ np.abs(tally.integrals(own)), own[:, tally.each])
                for own in total(self.comm, terms)
            ]
        )

    def outer_products(self, multipliers: Array, steps: Array) -> Array:
        """What functions of several integrals add to the Hessian times a step, or times columns of steps."""
        gradients = self.integral_gradients
        return gradients.T @ self.outer_hessian(self.mix(multipliers)[self.tally.whole], gradients @ steps)

    def along(self, step: Array, multipliers: Array) -> Along:
        system, steps, (loads, adjoint) = self.system, step[:, None], self.lagrangian(multipliers)
        objective, states, sums = self.tally.on_summands(np.abs(self.slopes[0])), system.patch.states, np.zeros(2)
        for n, values, directions in self.sweep(steps):
            with system.counters.doing("Hessian"):
                inputs = self.with_adjoint(values, adjoint(n))
                bend = system.patch.curvature(inputs, directions, loads[n - 1], DIFFERENCE)[0, 0, 0]
                by = system.patch.gradients(values, objective[n - 1], states)
            terms = sum(np.abs(by[s]) @ (np.abs(directions[s][:, 0]) + SHORTEST * np.abs(values[s])) for s in states)
            sums += np.r_[bend, terms]
        bend, terms = total(self.comm, sums)
        bend += step @ system.lifting_curvature(self.x, adjoint, steps)[:, 0]
        bend += step @ self.outer_products(multipliers, step)
        uncancelled = (terms + SHORTEST * abs(self.outputs[0])) / self.scales[0]
        return Along(float(bend) if np.isfinite(bend) else 0.0, float(uncancelled))

    def owned(self, directions: Values) -> Array:
        """The states' rows."""
        parts = zip(self.system.patch.states, self.system.lengths, strict=True)
        return np.concatenate([directions[state][:length] for state, length in parts])

    def precisely_at(self, x: Array, tolerance: float) -> "TimedPoint":
        return TimedPoint(self.model, self.model.run(x, self.states.__getitem__, tolerance), TIGHT)


class TimedModel(Solver):
    """`anchor` is the latest point with adjoints. The `watched` rows of `Tally.steps` have been near a bound."""

    system: Trajectory

    def __init__(self, system: Trajectory, watch_all: bool) -> None:
        super().__init__(system)
        self.anchor: TimedPoint | None = None
        self.watched = np.full(system.tally.steps.shape, watch_all)

    def run(self, x: Array, guide: Guide | None, error: float) -> Run:
        self.system.counters.counts["full_solves"] += 1
        return self._marched(x, guide, error)

    def _marched(self, x: Array, guide: Guide | None, error: float) -> Run:
        system, anchor, states = self.system, self.anchor, Track(self.system.store)
        steps = system.forward(x, guide, error, COLD_PSEUDO_STEPS if anchor is None else WARM_PSEUDO_STEPS, states)
        return Run(x, states, *_summed(system, steps, None if anchor is None else anchor.adjoints), error)

    def _cold(self, x: Array, guess: Array) -> TimedPoint:
        self.anchor = None
        return TimedPoint(self, self.run(x, None, TIGHT), TIGHT)

    def evaluate(self, x: Array, guide: Guide | None, moved: float, outlook: Array | None) -> TimedPoint:
        """`guide` is a predicted trajectory, and `moved` the share of the state that the step should change."""
        anchor = self.anchor
        assert anchor is not None
        if np.array_equal(x, anchor.x):
            return anchor
        self.system.check_mesh(x)
        error, accuracy = self._tolerances(moved)
        error = min(error, TIGHT) if self.watched.any() else error  # no adjoint corrects a constraint at every step
        if outlook is not None and outlook.ndim == 3:  # (step, constraint, control)
            outlook = outlook.reshape(-1, len(x))
        return TimedPoint(self, self._reached(anchor, x, guide, error), accuracy, outlook)

    def _reached(self, anchor: TimedPoint, x: Array, guide: Guide | None, error: float) -> Run:
        def solve(part: Part[Run]) -> Run:
            return self._marched(part.x, part.known[-1][1].states.__getitem__, part.tolerance)

        try:
            return self.run(x, guide or anchor.states.__getitem__, error)
        except SolveError as failure:
            if self.system.step.is_linear:
                raise
            return in_parts(solve, (anchor.x, anchor.run), (x, error), failure, self.system.counters)

    def polished(self, point: Solved, multipliers: Array) -> TimedPoint:
        assert isinstance(point, TimedPoint)
        run, active = point.run, multipliers[self.system.tally.steps - 1] != 0
        if run.error > TIGHT:
            run = self.run(run.x, run.states.__getitem__, TIGHT)
        elif point.accuracy <= self.finest and point.known_rows[active].all():
            return point
        return TimedPoint(self, run, self.finest, point.outlook, active)


def _identity(size: int) -> Array:
    """A view of one long row, whose memory is linear in the size."""
    return np.lib.stride_tricks.sliding_window_view(np.eye(1, 2 * size - 1, size - 1)[0], size)[::-1]


def _summed(system: Trajectory, steps: Iterable[tuple[int, Values]], adjoints: Track | None) -> tuple[Array, Array]:
    """The summands at each step, and this rank's share of the residuals tested with each integral's adjoint."""
    summands = np.zeros(system.tally.weights.shape)
    missed = np.zeros(len(system.outputs.forms))
    for n, values in steps:
        summands[n - 1] = system.step.integrals(values)
        missed += 0.0 if adjoints is None else system.step.residual(values) @ adjoints[n]
    return summands, missed
