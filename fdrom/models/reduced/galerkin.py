"""The Galerkin model of a batch of instants: its solution, and its first and second derivatives by the controls.

Newton's method takes a window of instants at once. Only its back-substitution goes one by one, with small matrices.
An integral is the centre's, plus its exact gradient times δ, plus what its Lagrangian does beyond first order. So
values and gradients at the centre are exact, whatever the basis and the weights are. The paper's bare sums are not.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fdrom.base import Array, SolveError
from fdrom.base.trajectory_store import Track
from fdrom.models.reduced.equations import ReducedEquations
from fdrom.reduction.newton import Inverse, inverted, newton


@dataclass(frozen=True)
class Linearized:
    """The model's first derivatives at `delta`, where it has the states `y`.

    `kept` has, for each window, the rows' "derivatives", the "inverses" of their first blocks, and the "directions" in
    which each control moves the coordinates. `gradients` are the integrals', and `step_gradients` those of the
    constraints at every step.
    """

    delta: Array
    y: Array
    kept: Track
    gradients: Array
    step_gradients: Array


class Galerkin:
    """`y` has a row for each instant, after those for the states before its scenario's first."""

    def __init__(self, equations: ReducedEquations) -> None:
        self.equations = equations
        self.basis = equations.basis
        point = equations.point
        self.point = point
        self.system = point.system
        self.size = equations.size
        self.depth = point.system.depth
        self.time_integrals = point.time_integrals
        self.numbering = point.system.numbering
        self._windows = list(enumerate(equations.windows))
        self._rows = [self.numbering.places[own[0]] + np.arange(len(own)) for own in equations.windows]
        # The full model's first order replaces the reduced one's, unless the sums are to stay bare.
        self._exact = float(equations.is_centred)
        self._first_order = Track(self.system.store)
        for number, instants in self._windows:
            self._first_order[number] = self._exact * self._lagrangians(instants, equations.derivatives(number))
        self._step_defect: Array | float = 0.0
        centre = self.linearize(np.zeros(len(point.x)), np.zeros((len(self.numbering.keys), self.size)))
        self._step_defect = (point.gradients_by_step() - centre.step_gradients) * point.known_rows[:, :, None]
        self.centre = replace(centre, step_gradients=centre.step_gradients + self._step_defect)

    def coordinates(self, number: int, y: Array, delta: Array) -> Array:
        """z at the instants of a window."""
        own = self._rows[number]
        states = [y[own - lag] for lag in range(self.depth + 1)]
        return np.hstack([*states, self.equations.given(number) @ delta])

    def _substituted(self, derivatives: Array, inverses: Array, right: Array, before: Array) -> Array:
        """The y of a window that balance `right`, as (instant, row, column), after those `before` it."""
        size = self.size
        depth = self.depth
        count = len(right)
        # In a block of rows, the latest state comes first, as it does in z.
        states = np.concatenate([-(inverses @ right)[::-1], before[::-1]]).reshape(-1, right.shape[2])
        for n in range(count if depth else 0):
            own = slice((count - n - 1) * size, (count - n) * size)
            earlier = slice((count - n) * size, (count - n + depth) * size)
            states[own] -= inverses[n] @ (derivatives[n, :size, size : (depth + 1) * size] @ states[earlier])
        return states.reshape(count + depth, size, right.shape[2])[:count][::-1]

    def _inverses(self, derivatives: Array) -> Array:
        return inverted(derivatives[:, : self.size, : self.size])

    def directions(self, at: Linearized) -> Iterator[tuple[Array, Array]]:
        """Each window's instants, and the change in their z for each control."""
        return ((instants, at.kept[number, "directions"]) for number, instants in self._windows)

    def gram(self) -> Array:
        """The inner products of the centre's sensitivities."""
        basis = self.basis
        own = np.r_[: self.size, basis.unknowns : basis.unknowns + basis.lifting.size]
        gram = np.zeros((len(self.point.x),) * 2)
        for instants, directions in self.directions(self.centre):
            shares = self.time_integrals.shares_of_time[instants - 1, None, None]
            gram += np.tensordot(shares * directions[:, own], basis.gram @ directions[:, own], ((0, 1), (0, 1)))
        return gram

    def predicted(self, guide: Linearized, delta: Array) -> Array:
        """y, to first order."""
        change = delta - guide.delta
        changes = []
        for instants, directions in self.directions(guide):
            if self.numbering.step(instants[0]) == 1:
                changes.append(self.basis.start(instants[0]) @ change)
            changes.append(directions[:, : self.size] @ change)
        return guide.y + np.concatenate(changes)

    def solve(self, guide: Linearized, delta: Array, y: Array, tolerance: float, offset: Array | float = 0.0) -> Array:
        """Solves residual + offset = 0 from `y`, to an error in the state's norm. `guide` lends its Jacobians."""
        self.system.counters.counts["reduced_solves"] += self.numbering.scenarios
        y = y.copy()
        with self.system.counters.doing("reduced solves"), np.errstate(all="ignore"):
            for number, _ in self._windows:
                self._newton(guide, number, y, delta, tolerance, offset)
        return y

    def _newton(
        self, guide: Linearized, number: int, y: Array, delta: Array, tolerance: float, offset: Array | float
    ) -> None:
        """Solves for one window's rows of `y`, in place."""
        equations = self.equations
        own = self._rows[number]
        unmoved = np.zeros((self.depth, self.size, 1))

        def coordinates(window: Array) -> Array:
            y[own] = window
            return self.coordinates(number, y, delta)

        def residual(window: Array) -> Array:
            return equations.residual(number, coordinates(window)) + offset

        def inverse(derivatives: Array, inverses: Array) -> Inverse:
            return lambda right: -self._substituted(derivatives, inverses, right[:, :, None], unmoved)[:, :, 0]

        def linearize(window: Array) -> Inverse:
            jacobian = equations.jacobian(number, coordinates(window))
            return inverse(jacobian, self._inverses(jacobian))

        nearby = inverse(guide.kept[number, "derivatives"], guide.kept[number, "inverses"])
        y[own] = newton(residual, linearize, y[own], tolerance, nearby)

    def outputs(self, delta: Array, y: Array) -> tuple[Array, Array]:
        """The integrals, and the constraints at every step."""
        point = self.point
        equations = self.equations
        integrals = self._exact * (point.integrals + point.integral_gradients @ delta)
        stepwise = point.outputs[self.time_integrals.steps] + np.dot(self._step_defect, delta)
        with self.system.counters.doing("reduced solves"), np.errstate(all="ignore"):
            for number, instants in self._windows:
                z = self.coordinates(number, y, delta)
                rows = equations.rows(number, z)
                shares = self._lagrangians(instants, rows[:, :, None]) - self._first_order[number] @ z[:, :, None]
                np.add.at(integrals, self.time_integrals.places(instants), shares[:, :, 0])
                stepwise[instants - 1] += self._limited(rows)
        return integrals, stepwise

    def _lagrangians(self, instants: Array, rows: Array) -> Array:
        """Each integral's, at each instant, from rows with columns."""
        summands = self.equations.summands
        return self.time_integrals.shares(instants, rows[:, summands]) - rows[:, summands.stop :]

    def _beyond_first_order(self, number: int, derivatives: Array) -> Array:
        return self._lagrangians(self.equations.windows[number], derivatives) - self._first_order[number]

    def _limited(self, rows: Array) -> Array:
        """Those of the summands that are bounded at every step."""
        return rows[:, self.size + self.time_integrals.each]

    def linearize(self, delta: Array, y: Array) -> Linearized:
        equations = self.equations
        depth = self.depth
        kept = Track(self.system.store)
        gradients = self._exact * np.asarray(self.point.integral_gradients)
        stepwise = np.zeros((*self.time_integrals.steps.shape, len(delta)))
        is_centre = not (delta.any() or y.any())
        with self.system.counters.doing("reduced solves"):
            for number, instants in self._windows:
                if self.numbering.step(instants[0]) == 1:
                    before = self.basis.start(instants[0])
                derivatives = equations.derivatives(number, None if is_centre else self.coordinates(number, y, delta))
                inverses = self._inverses(derivatives)
                given = equations.given(number)
                forcing = derivatives[:, : self.size, self.basis.unknowns :] @ given
                states = np.concatenate([before, self._substituted(derivatives, inverses, forcing, before)])
                lagged = [states[depth - lag :][: len(instants)] for lag in range(depth + 1)]
                directions = np.concatenate([*lagged, given], axis=1)
                if not np.isfinite(directions).all():
                    raise SolveError("the reduced model is not finite")
                shares = self._beyond_first_order(number, derivatives) @ directions
                np.add.at(gradients, self.time_integrals.places(instants), shares)
                stepwise[instants - 1] = self._limited(derivatives) @ directions
                before = states[len(instants) :]
                kept[number, "derivatives"] = derivatives
                kept[number, "inverses"] = inverses
                kept[number, "directions"] = directions
        return Linearized(delta, y, kept, gradients, stepwise + self._step_defect)

    def curvature(self, at: Linearized, factors: Array, weights: Array, steps: Array) -> Array:
        """`hessians.curvature` between columns of steps.

        The Lagrangian has `factors` on the integrals, and `weights` on the outputs.
        """
        loads = self.time_integrals.loads(factors, weights)
        sums = np.zeros((2, steps.shape[1], steps.shape[1]))
        with self.system.counters.doing("Hessian"):
            for number, instants in reversed(self._windows):
                if self.numbering.step(instants[-1]) == self.numbering.steps:
                    carried = np.zeros(self.basis.unknowns)
                own = loads[instants - 1]
                derivatives = at.kept[number, "derivatives"]
                beyond = self._beyond_first_order(number, derivatives)
                right = np.einsum("nk,nkz->nz", factors[self.time_integrals.places(instants)], beyond)
                right += np.einsum("nc,ncz->nz", own[:, self.time_integrals.each], self._limited(derivatives))
                adjoints, carried = self._adjoints(derivatives, at.kept[number, "inverses"], right, carried)
                z = self.coordinates(number, at.y, at.delta)
                directions = at.kept[number, "directions"] @ steps
                sums += self.equations.curvature(number, z, directions, own, factors, adjoints)
        return sums

    def _adjoints(self, derivatives: Array, inverses: Array, right: Array, carried: Array) -> tuple[Array, Array]:
        """Those of a window. Later instants have `carried` a gradient to its last one's y, and it passes one on."""
        size = self.size
        unknowns = self.basis.unknowns
        adjoints = np.zeros((len(right), size))
        for n in reversed(range(len(right))):
            gradient = carried + right[n, :unknowns]
            adjoints[n] = gradient[:size] @ inverses[n]
            gradient -= adjoints[n] @ derivatives[n, :size, :unknowns]
            carried = np.concatenate([gradient[size:], np.zeros(size)])
        return adjoints, carried
