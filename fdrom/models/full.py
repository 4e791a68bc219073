"""The full model: a solved state with its adjoints and sensitivities, and the solves that produce it."""

from functools import cached_property

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array, SolveError, norm, total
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
from fdrom.models.system import System

SENSITIVITY, FIRST_SENSITIVITY = 1e-3, 1e-4  # relative residuals. They enter only the Hessian, and at first the metric
GUESS_STEP, GUESS_RESIDUAL = 1e-4, 1e-2  # the difference and the solve behind a first guess
WORSE = 3  # a prediction with this many times the last state's residual is no better start
PARALLEL = 0.999  # the squared cosine between two vectors
Solution = tuple[Array, float]  # a state and its relative error


def _independent(gram: Array) -> tuple[Array, Array]:
    """Combinations of nearly dependent right-hand sides that are orthogonal, and the way back from them."""
    sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    vectors = np.linalg.eigh(np.nan_to_num(gram / np.outer(sizes, sizes)))[1]
    return vectors / sizes[:, None], vectors.T * sizes * (np.diag(gram) > 0)


class FullPoint(Solved):
    """The state `u` at controls `x`. Each integral has its own adjoint; outputs are functions of the integrals."""

    model: "FullModel"
    system: System
    is_rough = False

    def __init__(self, model: "FullModel", x: Array, u: Array, error: float, accuracy: float) -> None:
        """`error` is the state's, and `accuracy` what is asked of the adjoints; both are relative."""
        self.model, self.system, self.x, self.u, self.error, self.accuracy = model, model.system, x, u, error, accuracy
        self.comm, self.counters, self.expand = self.system.comm, self.system.counters, self.system.outputs.expand
        self.inputs, self._has_sensitivities = self.system.values(u, x), False
        self._uncorrected, self._residual = self.system.integrals(self.inputs), self.system.residual(self.inputs)
        self._correct(model.latest_adjoints)

    def _correct(self, adjoints: Array | None) -> None:
        """The adjoint-weighted residual takes the solver's error out of the integrals, to first order."""
        self.integrals = self._uncorrected - (0.0 if adjoints is None else total(self.comm, self._residual @ adjoints))
        self.outputs, self.slopes, self.outer_hessian = self.expand(self.integrals)
        if not np.isfinite(np.r_[self.outputs, self.slopes.ravel()]).all():
            raise SolveError("the objective or a constraint is not finite")

    def nearby(self, u: Array, x: Array) -> tuple[Array, Array, Array]:
        """For a rough state at other controls: it with its boundary values, its residual, and corrected integrals."""
        u = self.system.with_boundary_values(u, x)
        inputs = self.system.values(u, x)
        residual = self.system.residual(inputs)
        return u, residual, self.system.integrals(inputs) - total(self.comm, residual @ self.adjoints)

    @property
    def gradients(self) -> Array:
        gradients = self.integral_gradients  # first, as the adjoints correct the slopes
        return self.slopes @ gradients / self.scales[:, None]

    @cached_property
    def state_gradients(self) -> Array:
        return np.column_stack([self.system.state_gradient(self.inputs, unit) for unit in np.eye(len(self.integrals))])

    @cached_property
    def adjoints(self) -> Array:
        adjoints = self.system.backward(self.inputs, self.state_gradients, self.accuracy, self._guess(), self.is_rough)
        self.model.anchor = self
        self._correct(adjoints)
        return adjoints

    def _guess(self) -> Array | None:
        """The last adjoints. A field of them that was a multiple of the state's field is that multiple again.

        So it is for a compliance, and for the pressure where the objective is a dissipation.
        """
        last, system = self.model.anchor, self.system
        if last is None or self.is_rough or not system.is_linear:
            return self.model.latest_adjoints
        guess, states = last.adjoints.copy(), system.homogeneous(np.column_stack([last.u, self.u]))
        for rows, own in zip(system.by_field(states), system.by_field(guess), strict=True):
            before, now = rows.T
            shared, size = total(self.comm, before @ own), total(self.comm, before @ before)
            is_multiple = shared**2 > PARALLEL * size * norm(self.comm, own) ** 2
            own[:, is_multiple] = np.outer(now, shared[is_multiple] / size)
        return guess

    @cached_property
    def integral_gradients(self) -> Array:
        units, rows = np.eye(len(self.integrals)), []
        for unit, adjoint, is_used in zip(units, self.adjoints.T, norm(self.comm, self.adjoints), strict=True):
            inputs = self.with_adjoint(adjoint) if is_used else self.inputs
            rows.append(self.system.control_gradient(inputs, self.x, unit))
        return np.array(rows)

    def with_adjoint(self, adjoint: Array) -> Values:
        return self.system.with_adjoint(self.inputs, adjoint)

    def whiten(self, steps: Array, back: Array) -> None:
        """From now on, solve for the sensitivities along these steps. `back` is their inverse."""
        self.model.whitened = (steps, back)

    @property
    def whitened_steps(self) -> Array:
        return np.eye(len(self.x)) if self.model.whitened is None else self.model.whitened[0]

    @cached_property
    def forcing(self) -> tuple[Array, Array]:
        """For each control, the change in the boundary data and in the residual."""
        return self.system.forcing(self.inputs, self.x, np.eye(len(self.x)))

    @cached_property
    def sensitivities(self) -> Array:
        """∂u/∂x. They are solved for along whitened controls, where a relative tolerance is meaningful."""
        (lifted, forcing), model = self.forcing, self.model
        basis, back = model.whitened or _independent(total(self.comm, forcing.T @ forcing))
        guess = None if model.last_sensitivities is None else model.last_sensitivities @ basis
        tolerance = SENSITIVITY if model.whitened else FIRST_SENSITIVITY
        solved = self.system.tangents(self.inputs, -forcing @ basis, tolerance, guess) @ back
        model.last_sensitivities, self._has_sensitivities = solved + lifted, True
        return model.last_sensitivities

    def change_of_state(self, steps: Array) -> Array:
        """From the sensitivities if there are any, which with many controls there never are."""
        return self.sensitivities @ steps if self._has_sensitivities else self.tangents(steps, FIRST_SENSITIVITY)[0]

    def tangents(self, steps: Array, tolerance: float) -> tuple[Array, Array]:
        """∂u/∂x times each column of steps, and the residual's change that it balances."""
        lifted, forcing = self.system.forcing(self.inputs, self.x, steps)
        return lifted - self.system.tangents(self.inputs, forcing, tolerance), forcing

    def curvature(self, states: Array, steps: Array, factors: Array) -> Array:
        """The Lagrangian's, on the whole mesh, between steps whose changes of state are `states`."""
        return self.system.curvature(self.with_adjoint(self.adjoints @ factors), states, steps, factors, DIFFERENCE)

    def lifting_curvature(self, steps: Array, factors: Array) -> Array:
        return self.system.lifting_curvature(self.with_adjoint(self.adjoints @ factors), self.x, steps, factors)

    def inner(self, states: Array) -> Array:
        """The inner products of columns of states."""
        return total(self.comm, states.T @ self.system.mass_times(states))

    def norm(self, state: Array) -> float:
        return float(np.sqrt(self.inner(state[:, None])[0, 0]))

    @cached_property
    def state_size(self) -> float:
        return self.norm(self.u)

    @cached_property
    def state_terms(self) -> Array:
        terms = total(self.comm, sizes_of_entries(self.system, self.u) @ np.abs(self.state_gradients))
        return terms @ np.abs(self.slopes).T

    def gram(self, steps: Array | None = None) -> Array:
        return self.inner(self.sensitivities if steps is None else self.tangents(steps, SENSITIVITY)[0])

    def along(self, step: Array, multipliers: Array) -> Along:
        steps, mix = step[:, None], self.mix(multipliers)
        states = self.change_of_state(steps)
        dot, factors = self.system.controls.spread.dot, mix @ self.slopes
        changes = dot(self.integral_gradients, step)
        bend = self.curvature(states, steps, factors)[0, 0, 0] + dot(step, self.lifting_curvature(steps, factors)[:, 0])
        bend += changes @ self.outer_hessian(mix, changes)
        by_state = np.abs(self.state_gradients) @ np.abs(self.slopes[0])
        through_state = total(self.comm, by_state @ (np.abs(states[:, 0]) + SHORTEST * np.abs(self.u)))
        uncancelled = float(through_state + SHORTEST * abs(self.outputs[0])) / self.scales[0]
        return Along(float(bend) if np.isfinite(bend) else 0.0, uncancelled)

    def precisely_at(self, x: Array, tolerance: float) -> "FullPoint":
        guess = self.u + self.change_of_state((x - self.x)[:, None])[:, 0]
        return FullPoint(self.model, x, *self.system.forward(x, guess, tolerance, WARM_PSEUDO_STEPS), TIGHT)


class FullModel(Solver):
    """`anchor` is the latest point with adjoints: the next solve starts from it, and is corrected by them."""

    system: System

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.anchor: FullPoint | None = None
        self.whitened: tuple[Array, Array] | None = None
        self.last_sensitivities: Array | None = None
        self._recent: dict[bytes, FullPoint | str] = {}

    @property
    def latest_adjoints(self) -> Array | None:
        return None if self.anchor is None else self.anchor.adjoints

    def agreed(self, x: Array) -> Array:
        """Ranks on unlike processors may differ in the last bit of controls that each holds whole."""
        return x if self.system.controls.spread else self.system.comm.bcast(x)

    def _cold(self, x: Array, guess: Array) -> FullPoint:
        return self._remember(FullPoint(self, x, *self.system.forward(x, guess, TIGHT, COLD_PSEUDO_STEPS), TIGHT))

    def evaluate(self, x: Array, guess: Array | None, moved: float | None = None) -> FullPoint:
        """Solve at `x`, from `guess` or else along the tangent, and only as accurately as the step's length needs.

        `moved` may give that length, as a share of the state. Linear equations then need no tangent.
        """
        anchor, system = self.anchor, self.system
        known = self._recent.get(key := system.controls.spread.key(x))
        if isinstance(known, str):
            raise SolveError(known)
        if known is not None:
            return known
        assert anchor is not None
        try:
            system.check_mesh(x)
            if guess is None and moved is not None and system.is_linear:
                guess = anchor.u
            else:
                guess = self._better_start(x, guess if guess is not None else self._tangent_guess(anchor, x), anchor.u)
                change, size = norm(system.comm, np.column_stack([guess - anchor.u, guess]))
                moved = float(change / (size or 1.0))
            tolerance, accuracy = self._tolerances(moved)
            return self._remember(FullPoint(self, x, *self._reached(anchor, x, guess, tolerance), accuracy))
        except SolveError as error:
            self._recent[key] = str(error)
            raise

    def _reached(self, anchor: FullPoint, x: Array, guess: Array, tolerance: float) -> Solution:
        system = self.system

        def solve(part: Part[Solution]) -> Solution:
            (before, (earlier, _)), (last, (u, _)) = part.known[0], part.known[-1]
            slope = (u - earlier) / (last - before) if last else guess - u
            start = self._better_start(part.x, u + (part.share - last) * slope, u)
            return system.solve(part.x, start, part.tolerance, WARM_PSEUDO_STEPS, {})

        try:
            return system.forward(x, guess, tolerance, WARM_PSEUDO_STEPS)
        except SolveError as failure:
            if system.is_linear:
                raise
            return in_parts(solve, (anchor.x, (anchor.u, anchor.error)), (x, tolerance), failure, system.counters)

    def polished(self, point: Solved, multipliers: Array) -> FullPoint:
        assert isinstance(point, FullPoint)
        if point.error > TIGHT:
            u, error = self.system.forward(point.x, point.u, TIGHT, 0)
            return self._remember(FullPoint(self, point.x, u, error, self.finest))
        return point if point.accuracy <= self.finest else FullPoint(self, point.x, point.u, point.error, self.finest)

    def _tangent_guess(self, anchor: FullPoint, x: Array) -> Array:
        """One step with the Jacobian as it stands, so that no matrix is assembled for a guess."""
        system, fraction = self.system, GUESS_STEP
        near = anchor.x + fraction * (x - anchor.x)
        lifted = system.with_boundary_values(anchor.u, near)
        change = (system.residual(system.values(lifted, near)) - system.residual(anchor.inputs)) / fraction
        try:
            return anchor.u - system.tangents(None, change, GUESS_RESIDUAL)
        except SolveError:
            return anchor.u

    def _better_start(self, x: Array, guess: Array, fallback: Array) -> Array:
        starts = [self.system.with_boundary_values(u, x) for u in (guess, fallback)]
        sizes = self.system.residual_sizes(x, starts)
        return starts[1] if np.isfinite(sizes[1]) and not sizes[0] <= WORSE * sizes[1] else starts[0]

    def _remember(self, point: FullPoint) -> FullPoint:
        self._recent[self.system.controls.spread.key(point.x)] = point
        for key in list(self._recent)[:-2]:
            del self._recent[key]
        return point
