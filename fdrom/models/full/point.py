"""The full model at one point: its outputs, and their gradients by adjoints."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array, SolveError, total
from fdrom.base.stored_matrix import block_height, matrix_of, row_blocks
from fdrom.base.trajectory_store import Track
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.context import AdjointGuess, Anchor, Context
from fdrom.models.full.replayed import Replayed
from fdrom.models.full.solution import ForwardSolve, Sums
from fdrom.models.full.tangents import Tangents, WarmStart
from fdrom.pde.instant import Instant
from fdrom.pde.trajectory import Guide, Partials, Trajectory

Loads = Callable[[int], Array]  # an instant's factors on the summands, in a column for each of some functions


class Lagrangian(NamedTuple):
    """Its `factors` on the integrals, its `loads` on the summands as (instant, summand), and its adjoint."""

    factors: Array
    loads: Array
    adjoint: Guide


class FullPoint:
    """The PDE solved at the controls `x`. `u` is the state of the last instant.

    `outputs` are the objective and the constraints, in the user's units. They are functions of the `integrals`, with
    the derivatives `by_integrals`. Each integral has its own adjoint, of this relative `accuracy`.

    Of a constraint at every step, only the rows that may be active get exact gradients, and the `active` ones in any
    case. The others keep those of the `outlook`, a model's prediction. Without one, they are zero.
    """

    def __init__(
        self,
        context: Context,
        solve: ForwardSolve,
        accuracy: float,
        outlook: Array | None = None,
        active: Array | bool = False,
        is_rough: bool = False,
    ) -> None:
        self.context = context
        self.solve = solve
        self.accuracy = accuracy
        self.outlook = outlook
        self.is_rough = is_rough
        self.system = solve.system
        self.step = solve.system.step
        self.comm = solve.system.comm
        self.time_integrals = solve.system.time_integrals
        self.x = solve.x
        self.states = solve.states
        self.last = solve.last
        self.u = solve.last.u
        self.tangents = Tangents(solve, context.warm_start)
        replay = solve.system.problem.replay
        self.replayed = None if replay is None else Replayed(self.step, replay, solve.x)
        self._take_outputs(solve.sums)
        self.exact_rows = context.watchlist.rows_that_matter(self.outputs, self.scales, outlook is not None) | active

    def _take_outputs(self, sums: Sums) -> None:
        self.integrals = sums.integrals(self.system) + (self.replayed.values if self.replayed else 0.0)
        self._stepwise = sums.summands[:, self.time_integrals.each]
        self._expand()

    def _expand(self) -> None:
        whole, self.by_integrals, self.outer_hessian = self.system.outputs.expand(self.integrals)
        self.outputs = self.time_integrals.joined(self.system.priors.added(whole, self.x), self._stepwise)
        if not np.isfinite(np.r_[self.outputs, self.by_integrals.ravel()]).all():
            faulty = np.flatnonzero(~np.isfinite(self.integrals)) // self.time_integrals.count
            where = f" in scenario {faulty[0]}" if self.system.scenarios and len(faulty) else ""
            raise SolveError(f"the objective or a constraint is not finite{where}")

    def with_new_smoothing(self) -> "FullPoint":
        """The same point, after that of the risk measures has changed. It takes no solve."""
        self._backward  # noqa: B018, as the adjoints serve both
        point = copy(self)
        vars(point).pop("_gradients", None)
        point._expand()
        return point

    def thinned(self, numbers: list[int], inflation: Array) -> "FullPoint":
        """The same values and gradients. All further sweeps are those of `Trajectory.thinned`."""
        self._backward  # noqa: B018, as that sweep takes all scenarios
        point = copy(self)
        point.system = self.system.thinned(numbers, inflation)
        point.time_integrals = point.system.time_integrals
        point.solve = replace(self.solve, system=point.system)
        point.tangents = Tangents(point.solve, WarmStart())
        return point

    @property
    def is_reduced(self) -> bool:
        """Whether a reduced model has given its states and adjoints."""
        return self.solve.error == np.inf

    @property
    def exact_outputs(self) -> Array:
        """The `outputs`, without the smoothing of risk measures."""
        outputs = self.outputs.copy()
        if self.system.scenarios:
            outputs[self.time_integrals.whole] = self.system.priors.added(
                self.system.outputs.exact(self.integrals), self.x
            )
        return outputs

    @property
    def objective(self) -> float:
        """The user's own, without any surcharge."""
        return float(self.exact_outputs[0] - self.system.outputs.surcharge(self.integrals))

    @property
    def scales(self) -> Array:
        return self.context.scales

    @property
    def values(self) -> Array:
        return self.outputs / self.scales

    @property
    def gradients(self) -> Array:
        """Of `values`. Where both they and the controls are many, this is a `StoredMatrix`."""
        return self._gradients / self.scales[:, None]

    @property
    def state_size(self) -> float:
        return self.solve.state_size

    def lagrange_weights(self, multipliers: Array) -> Array:
        """The Lagrangian's factor on each output."""
        return np.r_[1.0, multipliers] / self.scales

    def factors(self, multipliers: Array) -> Array:
        """The Lagrangian's factor on each integral."""
        return self.lagrange_weights(multipliers)[self.time_integrals.whole] @ self.by_integrals

    def lagrangian(self, multipliers: Array) -> Lagrangian:
        """It takes a sweep if a constraint at every step has a multiplier."""
        self._backward  # noqa: B018, as the adjoints correct the factors
        weights = self.lagrange_weights(multipliers)
        factors = self.factors(multipliers)
        loads = self.time_integrals.loads(factors, weights)
        if not weights[self.time_integrals.steps].any():
            return Lagrangian(factors, loads, partial(self.adjoint, factors))
        own = Track(self.system.store)
        gradient = np.zeros((len(self.x), 1))
        for n, _, adjoint in self._sweep(lambda n: loads[n - 1][:, None], PRECISION.tangent, gradient):
            own[n] = adjoint[:, 0]
        return Lagrangian(factors, loads, own.__getitem__)

    def adjoint(self, factors: Array, key: int) -> Array:
        """That of Σ factors · integrals."""
        scenario = self.system.numbering.scenario(key)
        own = factors.reshape(-1, self.time_integrals.count)[scenario] * self.time_integrals.inflation[scenario]
        return self.adjoints[key] @ own

    @property
    def last_adjoints(self) -> Array:
        """Those of the last instant, as test functions."""
        return self.system.free(self.adjoints[self.last.number])

    def with_adjoint(self, instant: Instant, adjoint: Array) -> Values:
        return self.step.with_adjoint(instant.values, self.system.free(adjoint))

    def outer_products(self, multipliers: Array, steps: Array) -> Array:
        """What the priors, functions of integrals and a replay add to the Hessian times a step or columns of steps."""
        products = self.system.priors.hessian_times(steps) / self.scales[0]
        if self.system.outputs.are_plain and not self.replayed:
            return products
        gradients = self.integral_gradients
        weights = self.lagrange_weights(multipliers)[self.time_integrals.whole]
        products += gradients.T @ self.outer_hessian(weights, self.system.controls.spread.dot(gradients, steps))
        return products + (self.replayed.hessian_times(self.factors(multipliers), steps) if self.replayed else 0.0)

    @property
    def adjoints(self) -> Track:
        """With a column for each of a scenario's integrals; see `Trajectory.backward`."""
        return self._backward[0]

    @property
    def integral_gradients(self) -> Array:
        return self._backward[1]

    @cached_property
    def _backward(self) -> tuple[Track, Array, Array]:
        """One sweep gives the adjoints, the integrals' gradients, and those of the first block of exact rows."""
        integrals = self.time_integrals
        count = integrals.count
        pairs = self._adjoint_blocks[0]

        def loads(n: int) -> Array:
            return np.hstack([integrals.weights[n - 1, :, None] * integrals.sources, self._row_loads(pairs, n)])

        adjoints = Track(self.system.store)
        gradients = np.zeros((len(self.x), count + len(pairs)))
        tested = np.zeros(integrals.total)
        tested_rows = np.zeros(len(pairs))
        numbering = self.system.numbering
        known = self.solve.adjoints
        tolerance = np.inf if known is not None and known.error <= self.accuracy else self.accuracy

        def numbered_gradients() -> Iterator[tuple[int, Array]]:
            for n, instant, own in self._sweep(loads, tolerance, gradients, self._adjoint_guide()):
                adjoints[n] = own[:, :count]
                if instant is not None and tolerance < np.inf:
                    products = instant.residual @ own
                    tested[integrals.places(n)] += products[:count]
                    tested_rows[:] += products[count:]
                if instant is None or not numbering.depth:  # the sweep has left a scenario
                    yield from enumerate(gradients.T[:count].copy(), start=numbering.scenario(n) * count)
                    gradients[:, :count] = 0.0

        members = self.system.members
        by_controls = matrix_of((integrals.total, len(self.x)), members.merged(numbered_gradients()), self.system.store)
        self.context.anchor = Anchor(self.solve, adjoints)
        # The rows with an adjoint are corrected as the integrals are. Their errors would reject the last, short steps.
        summands = self.solve.sums.summands.copy()
        summands[pairs[:, 0], integrals.each[pairs[:, 1]]] -= self.system.total(tested_rows)
        self._take_outputs(Sums(summands, members.total(tested) if tolerance < np.inf else self.solve.sums.tested))
        if self.replayed:
            by_controls = by_controls + self.replayed.gradients
        return adjoints, by_controls, members.total(gradients.T[count:])

    def _adjoint_guide(self) -> Guide | None:
        """A time step's adjoints are better guessed from those of the steps after it."""
        anchor = self.context.anchor
        if self.solve.adjoints is not None:
            return self.solve.adjoints.track.__getitem__
        if anchor is None or not self.system.are_independent:
            return None
        return anchor.adjoints.__getitem__ if self.is_rough else partial(AdjointGuess(), anchor, self.solve)

    def _sweep(
        self, loads: Loads, tolerance: float, gradients: Array, guide: Guide | None = None
    ) -> Iterator[tuple[int, Instant | None, Array]]:
        partials = partials_of(self.system, loads, tolerance)
        return self.system.backward(self.x, self.solve.instant, partials, tolerance, gradients, guide, self.is_rough)

    @cached_property
    def _gradients(self) -> Array:
        """Of the outputs, in the user's units."""
        by_controls = self.integral_gradients  # first, as the adjoints correct `by_integrals`
        gradients = self.by_integrals @ by_controls
        gradients[0] += self.system.priors.gradient(self.x)
        if self.time_integrals.steps.size:
            shape = (self.time_integrals.size, len(self.x))
            gradients = matrix_of(shape, self._numbered_gradients(gradients), self.system.store)
        self.context.gradients = gradients
        return gradients

    @property
    def _uses_tangents(self) -> bool:
        """For the exact rows, as the controls are fewer. All rows are exact then."""
        return bool(self.exact_rows.sum() > self.system.controls.count)

    @property
    def known_rows(self) -> Array:
        """Those of `TimeIntegrals.steps` whose gradients are exact."""
        return self.exact_rows | self._uses_tangents

    @cached_property
    def _adjoint_blocks(self) -> list[Array]:
        """The rows that get adjoints, as (step, constraint) pairs, in one block for each sweep."""
        pairs = np.argwhere(self.exact_rows & (not self._uses_tangents))
        height = block_height(self.system.controls.count)
        return np.split(pairs, range(height, len(pairs), height))

    def _row_loads(self, pairs: Array, n: int) -> Array:
        """The factors on the summands of step `n`, in a column for each of these rows."""
        steps, constraints = pairs.T
        loads = np.zeros((self.time_integrals.weights.shape[1], len(pairs)))
        loads[self.time_integrals.each[constraints], np.arange(len(pairs))] = steps == n - 1
        return loads

    def _numbered_gradients(self, whole: Array) -> Iterator[tuple[int, Array]]:
        rows = self.time_integrals.steps
        yield from zip(self.time_integrals.whole, whole, strict=True)
        if self._uses_tangents:
            yield from self.system.members.merged(self._by_tangents())
            return
        for number, pairs in enumerate(self._adjoint_blocks):
            block = self._by_adjoints(pairs) if number else self._backward[2]
            yield from zip(rows[tuple(pairs.T)], block, strict=True)
        if self.outlook is not None:
            is_predicted = ~self.exact_rows.ravel()
            for numbers, block in row_blocks(self.outlook[is_predicted]):
                yield from zip(rows.ravel()[is_predicted][numbers], block, strict=True)

    def _by_tangents(self) -> Iterator[tuple[int, Array]]:
        controls = self.system.controls
        own = controls.spread.place(controls.size)
        for instant, _, directions in self.tangents.sweep(_identity(controls.count)[own], self.accuracy):
            derivatives = self.stepwise_derivatives(instant, directions)[:, own]
            yield from zip(self.time_integrals.steps[instant.number - 1], derivatives, strict=True)

    def _by_adjoints(self, pairs: Array) -> Array:
        """The gradients of a further block of rows."""
        gradients = np.zeros((len(self.x), len(pairs)))
        for _ in self._sweep(partial(self._row_loads, pairs), self.accuracy, gradients):
            pass
        return self.system.members.total(gradients.T)

    def gradients_by_step(self) -> Array:
        """Of the constraints at every step, as (step, constraint, control), for few controls."""
        rows = self.time_integrals.steps
        return np.asarray(self._gradients[rows.ravel()]).reshape(*rows.shape, len(self.x))

    def stepwise_derivatives(self, instant: Instant, directions: Values) -> Array:
        """Of one step's constraints, along columns of directions."""
        patch = self.system.patch
        width = next(iter(directions.values())).shape[1]
        units = np.eye(patch.integral_count)[self.time_integrals.each]
        gradients = [patch.gradients(instant.values, unit, list(directions)) for unit in units]
        return total(self.comm, [sum(own[v] @ directions[v] for v in own) for own in gradients]).reshape(-1, width)


def partials_of(system: Trajectory, loads: Loads, tolerance: float) -> Partials:
    """Those of the sums of the summands with these factors, for a backward sweep to this `tolerance`."""
    needs_states = tolerance < np.inf or system.step.has_lifting

    def partials(instant: Instant) -> tuple[Array, Values]:
        own = loads(instant.number)
        by_inputs = {input_: np.zeros((len(instant.values[input_]), own.shape[1])) for input_ in system.inputs}
        with system.counters.doing("assembly"):
            for unit in np.eye(len(own))[own.any(axis=1)]:
                factors = unit @ own
                columns = np.flatnonzero(factors)
                for input_, gradient in system.patch.gradients(instant.values, unit, system.inputs).items():
                    by_inputs[input_][:, columns] += np.outer(gradient, factors[columns])
        return instant.state_gradients @ own if needs_states else np.zeros((len(instant.u), own.shape[1])), by_inputs

    return partials


def _identity(size: int) -> Array:
    """A view of one long row, whose memory is linear in the size."""
    return np.lib.stride_tricks.sliding_window_view(np.eye(1, 2 * size - 1, size - 1)[0], size)[::-1]
