"""The reduced trajectory: state at step n = the centre's + basis · yₙ, at controls = the centre's + δ.

Newton's method takes a window of steps at once. Only its back-substitution goes step by step, with small matrices.
An integral is the centre's, plus its exact gradient times δ, plus what its Lagrangian does beyond first order. So
values and gradients at the centre are exact, whatever the basis and the weights are.
"""

from dataclasses import dataclass, replace

import numpy as np

from fdrom.base import Array, SolveError
from fdrom.base.trajectory_store import Track
from fdrom.models.reduced.timed.rows import StepRows
from fdrom.reduction.newton import Inverse, inverted, newton


@dataclass(frozen=True)
class WindowAccuracy:
    """Of a reduced state."""

    accuracy: float = 1e-7  # relative to itself, so that differences of the model's values are smooth,
    finest: float = 1e-12  # and at best relative to the full state


WINDOW = WindowAccuracy()


@dataclass(frozen=True)
class Linearized:
    """The model's first derivatives at `delta`, where it has the states `y`.

    `kept` has, for each window, the rows' derivatives, the inverses of their first blocks, and the coordinates'
    derivatives by the controls. `gradients` are the integrals', and `step_gradients` those of the constraints at every
    step.
    """

    delta: Array
    y: Array
    kept: Track
    gradients: Array
    step_gradients: Array
    gram: Array


class ReducedTrajectory:
    """`y` has a row for each step, after those for the states before the first."""

    def __init__(self, rows: StepRows) -> None:
        self.rows = rows
        self.point = rows.point
        self.system = rows.point.system
        self.size = rows.size
        point = rows.point
        system = rows.point.system
        self.depth = rows.point.system.depth
        self.time_integrals = point.time_integrals
        self.count = len(point.x)
        first = system.lifted(point.x, np.eye(system.step.controls.size), 0)
        self._start = rows.basis.coordinates(system, first) @ system.controls.at(0, np.eye(self.count))
        self._at_centre = Track(system.store)  # the derivatives of each integral's Lagrangian
        self._step_defect: Array | float = 0.0
        centre = self.linearize(np.zeros(self.count), np.zeros((system.count + self.depth, self.size)), is_centre=True)
        exact = point.gradients_by_step()
        known = point.known_rows
        self._step_defect = (exact - centre.step_gradients) * known[:, :, None]
        self.centre = replace(centre, step_gradients=centre.step_gradients + self._step_defect)

    def _coordinates(self, steps: Array, y: Array, delta: Array) -> Array:
        """z at these steps. Both `y` and `delta` may have columns."""
        earlier = [y[steps - lag + self.depth - 1] for lag in range(self.depth + 1)]
        return np.concatenate([*earlier, self.system.controls.at(steps, delta)], axis=1)

    def _substituted(self, derivatives: Array, inverses: Array, right: Array, before: Array) -> Array:
        """The states of a window that balance `right`, (step, row, column), after those `before` it, earliest first."""
        size = self.size
        depth = self.depth
        count = len(right)
        # In a block of rows, the latest state comes first, as it does in z.
        states = np.concatenate([-(inverses @ right)[::-1], before[::-1]]).reshape(-1, right.shape[2])
        for n in range(count):
            own = slice((count - n - 1) * size, (count - n) * size)
            earlier = slice((count - n) * size, (count - n + depth) * size)
            states[own] -= inverses[n] @ (derivatives[n, :size, size : (depth + 1) * size] @ states[earlier])
        return states.reshape(count + depth, size, right.shape[2])[:count][::-1]

    def _inverses(self, derivatives: Array) -> Array:
        return inverted(derivatives[:, : self.size, : self.size])

    def predicted(self, guide: Linearized, delta: Array) -> Array:
        """To first order."""
        change = delta - guide.delta
        steps = [guide.kept[w, "directions"][:, : self.size] @ change for w in range(len(self.rows.windows))]
        return guide.y + np.concatenate([np.tile(self._start @ change, (self.depth, 1)), *steps])

    def solve(self, guide: Linearized, delta: Array) -> tuple[Array, Array, Array]:
        """The reduced states, the integrals, and the constraints at every step."""
        point = self.point
        time_integrals = self.time_integrals
        rows = self.rows
        y = self.predicted(guide, delta)
        self.system.counters.counts["reduced_solves"] += 1
        tolerance = max(WINDOW.accuracy * np.linalg.norm(y, axis=1).max(), WINDOW.finest * point.state_size)
        integrals = point.integrals + point.integral_gradients @ delta
        stepwise = point.outputs[time_integrals.steps] + np.dot(self._step_defect, delta)
        for number, steps in enumerate(rows.windows):
            self._newton(guide, number, y, delta, tolerance)
            z = self._coordinates(steps, y, delta)
            changes = rows.rows(number, z)
            integrals = integrals + self._lagrangians(steps, changes[:, :, None]).sum(axis=0)[:, 0]
            integrals -= np.einsum("nkz,nz->k", self._at_centre[number], z)
            stepwise[steps - 1] += changes[:, rows.parts][:, time_integrals.each]
        return y, integrals, stepwise

    def _newton(self, guide: Linearized, number: int, y: Array, delta: Array, tolerance: float) -> None:
        """Solves for one window's rows of `y`, in place."""
        steps = self.rows.windows[number]
        own = steps + self.depth - 1
        unmoved = np.zeros((self.depth, self.size, 1))

        def coordinates(window: Array) -> Array:
            y[own] = window
            return self._coordinates(steps, y, delta)

        def residual(window: Array) -> Array:
            return self.rows.rows(number, coordinates(window), residual_only=True)

        def inverse(derivatives: Array, inverses: Array) -> Inverse:
            return lambda right: -self._substituted(derivatives, inverses, right[:, :, None], unmoved)[:, :, 0]

        def linearize(window: Array) -> Inverse:
            derivatives = self.rows.derivatives(number, coordinates(window))
            return inverse(derivatives, self._inverses(derivatives))

        nearby = inverse(guide.kept[number, "derivatives"], guide.kept[number, "inverses"])
        y[own] = newton(residual, linearize, y[own], tolerance, nearby)

    def _lagrangians(self, steps: Array, rows: Array) -> Array:
        """Each integral's, at each step, from rows with columns."""
        parts = self.rows.parts
        return self.time_integrals.shares(steps, rows[:, parts]) - rows[:, parts.stop :]

    def linearize(self, delta: Array, y: Array, is_centre: bool = False) -> Linearized:
        point = self.point
        system = self.system
        rows = self.rows
        size = self.size
        depth = self.depth
        kept = Track(system.store)
        gradients = point.integral_gradients.copy()
        gram = np.zeros((self.count,) * 2)
        stepwise = np.zeros((*self.time_integrals.steps.shape, self.count))
        before = np.tile(self._start, (depth, 1, 1))
        for number, steps in enumerate(rows.windows):
            derivatives = kept[number, "derivatives"] = rows.derivatives(number, self._coordinates(steps, y, delta))
            inverses = kept[number, "inverses"] = self._inverses(derivatives)
            own = system.controls.at(steps, np.eye(self.count))
            changes = self._substituted(
                derivatives, inverses, derivatives[:, :size, (depth + 1) * size :] @ own, before
            )
            states = np.concatenate([before, changes])
            earlier = [states[depth - lag :][: len(steps)] for lag in range(depth + 1)]
            directions = kept[number, "directions"] = np.concatenate([*earlier, own], axis=1)
            if is_centre:
                self._at_centre[number] = self._lagrangians(steps, derivatives)
            remainder = self._lagrangians(steps, derivatives) - self._at_centre[number]
            gradients += np.tensordot(remainder, directions, ((0, 2), (0, 1)))
            stepwise[steps - 1] = derivatives[:, rows.parts][:, self.time_integrals.each] @ directions
            gram += np.tensordot(
                point.time_integrals.shares_of_time[steps - 1, None, None] * changes, changes, ((0, 1), (0, 1))
            )
            before = states[-depth:]
        if not np.isfinite(gram).all():
            raise SolveError("the reduced model is not finite")
        return Linearized(delta, y, kept, gradients, stepwise + self._step_defect, gram)

    def curvature(self, at: Linearized, factors: Array, weights: Array, step_scales: Array) -> Array:
        """`curvature.summed` between the controls. The Lagrangian has `factors` on integrals, `weights` on outputs."""
        rows = self.rows
        size = self.size
        depth = self.depth
        loads = self.time_integrals.loads(factors, weights)
        sums = np.zeros((2, self.count, self.count))
        carried = np.zeros(depth * size)
        for number, steps in reversed(list(enumerate(rows.windows))):
            derivatives = at.kept[number, "derivatives"]
            inverses = at.kept[number, "inverses"]
            right = factors @ (self._lagrangians(steps, derivatives) - self._at_centre[number])
            right += np.einsum(
                "nc,ncz->nz",
                loads[steps - 1][:, self.time_integrals.each],
                derivatives[:, rows.parts][:, self.time_integrals.each],
            )
            adjoints = np.zeros((len(steps), size))
            for n in reversed(range(len(steps))):
                adjoints[n] = (right[n, :size] + carried[:size]) @ inverses[n]
                passed = (right[n] - adjoints[n] @ derivatives[n, :size])[size : (depth + 1) * size]
                passed[: (depth - 1) * size] += carried[size:]
                carried = passed
            z = self._coordinates(steps, at.y, at.delta)
            directions = at.kept[number, "directions"] * step_scales
            sums += rows.curvature(number, z, directions, loads[steps - 1], factors, adjoints)
        return sums / np.outer(step_scales, step_scales)
