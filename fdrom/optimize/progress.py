"""The best point of a run so far, the record of its steps, and the reasons for which a method stops.

A method works in scaled units, which may have grown stale. So it can only say that a point is `STATIONARY` in them.
Whether the run has converged is for the model's test to say.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from fdrom.arrays import Array
from fdrom.base.errors import SolveError
from fdrom.base.options import Options
from fdrom.base.rounding import ROUND_OFF
from fdrom.optimize.common_tuning import COMMON
from fdrom.optimize.criticality import criticality, violation_gradient
from fdrom.optimize.limits import Limits
from fdrom.optimize.metric import length_in
from fdrom.optimize.protocol import Approximation, LocalModel, Model, Point
from fdrom.optimize.state import OptimizerState
from fdrom.optimize.verdict import Verdict

STATIONARY = "stationary"
UNBOUNDED = "unbounded"
BOUNDLESS = 1e100  # a control or a fall of the objective past which squares would soon overflow


@dataclass(frozen=True)
class StoppingTuning:
    solver_noise: float = 1e-11  # what the error of a full solve leaves in a scaled value
    last_digit: float = 1e-15  # of a constraint's value, which an offset may make far larger than its scale
    stuck: float = 1e-2  # a gradient of the violation so small explains a stall: the constraints cannot be met
    tighter: float = 0.3  # of the optimality: far enough for a few steps, and near enough to ask the test again soon


TUNING = StoppingTuning()


class Stop(Exception):
    """Ends a method."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status


class Progress:
    """`observe` is told of each step: whether it was accepted, and the model that proposed it."""

    def __init__(
        self,
        model: Model,
        point: Point,
        options: Options,
        state: OptimizerState,
        observe: Callable[["Progress", bool, Approximation | None], None] = lambda *_: None,
    ) -> None:
        self.model = model
        self.point = point
        self.options = options
        self.state = state
        self.observe = observe
        self.optimality = np.inf
        self.multipliers = np.zeros(len(model.limits.floor))
        self.failure = ""  # why the last solve failed, if it did
        self.was_rejected = False
        self.was_feasible = False  # with no violation at all, so that no scale has a say
        self.verdict: Verdict | None = None  # on `point`, if it has been tested
        self.reset_watches()

    @property
    def limits(self) -> Limits:
        return self.model.limits

    @property
    def tolerance(self) -> float:
        """On the optimality. It falls below the user's if the test of convergence needs more."""
        return self.state.tolerance_share * self.options.optimality_tolerance

    @property
    def violation(self) -> float:
        """Beyond the round-off of the constraints' values."""
        values = self.point.values
        return float((np.abs(self.limits.excess(values)) - ROUND_OFF * np.abs(values[1:])).max(initial=0.0))

    @property
    def is_feasible(self) -> bool:
        return self.violation <= self.options.violation_tolerance

    @property
    def is_stationary(self) -> bool:
        return self.is_feasible and self.optimality <= self.tolerance

    @property
    def noise(self) -> float:
        """The uncertainty of a scaled value. Changes below it cannot be told from zero."""
        values = np.abs(self.point.values)
        rounding = ROUND_OFF * values[0] + TUNING.last_digit * values[1:].max(initial=0.0)
        return float(TUNING.solver_noise + self.model.value_error + rounding)

    @property
    def _distance(self) -> float:
        return max(self.optimality / self.tolerance, self.violation / self.options.violation_tolerance)

    def begin(self, record: bool = True) -> None:
        """Measure the starting point."""
        self._measure()
        if record:
            self.observe(self, True, None)
        self.check_count()

    def renew(self, model: Model, state: OptimizerState) -> None:
        """Go on from the same point, in this model's scales."""
        was_stationary = self.is_stationary and self.optimality > 0
        self.model = model
        self.state = state
        self.was_rejected = False
        self.verdict = None
        self._measure()
        # The test of convergence has failed this point, so a method that stops here is asked for too little.
        if (was_stationary or self.is_stationary) and self.optimality:
            tolerance = TUNING.tighter * min(self.tolerance, self.optimality)
            state.tolerance_share = tolerance / self.options.optimality_tolerance
        self.reset_watches()

    def distance_at(self, point: Point) -> float:
        """The larger of the optimality and the violation."""
        projected = criticality(point.x, point.values, point.gradients, self.limits, self.model.metric)
        return max(projected.length, float(np.abs(self.limits.excess(point.values)).max(initial=0.0)))

    def restate(self, point: Point) -> None:
        """Go on from the same controls, at which the model now has other values."""
        self.point = point
        self.was_rejected = False
        self.verdict = None
        self._measure()
        self.reset_watches()

    def attempt(self, x: Array, local: LocalModel | None) -> Point | None:
        """A full solve; None if it fails, which rejects the step."""
        try:
            return self.model.evaluate(x, local)
        except SolveError as error:
            self.failure = str(error)
            return None

    def has_gradients(self, trial: Point | None) -> bool:
        """Whether a method could go on from there. It takes the adjoint solves."""
        try:
            return trial is not None and self.limits.spread.is_finite(trial.gradients)
        except SolveError as error:
            self.failure = str(error)
            return False

    def record(self, point: Point | None, source: Approximation | None = None, hint: Array | None = None) -> None:
        """A step to a point that has gradients, or a rejection if None. `hint` is a guess of its multipliers."""
        if point is not None:
            self.point = point
            self.failure = ""
            self.verdict = None
            self._measure(hint)
        self.state.iteration += 1
        self.was_rejected = point is None
        self.observe(self, point is not None, source)
        largest = self.limits.spread.largest(np.abs(self.point.x))
        if max(largest, -self.point.values[0] * self.model.scales[0]) > BOUNDLESS:
            raise Stop(UNBOUNDED)

    def judge(self) -> Verdict | None:
        """The test of convergence; None far outside a constraint. Raises `SolveError` if it cannot be carried out."""
        if self.verdict is None:
            while self._is_polished_further():
                pass
            self.verdict = self.model.judge(self.point, self.options).verdict()
        return self.verdict

    def check_limits(self) -> None:
        if self.is_stationary:
            raise Stop(STATIONARY)
        self.check_count()

    def check_count(self) -> None:
        if self.state.iteration >= self.options.max_iterations:
            raise Stop("iteration limit")

    def reset_watches(self) -> None:
        self._least_distance = np.inf
        self._idle_steps = 0
        self._halved_distance = np.inf
        self._halved_at = self.state.iteration

    def watch_for_a_stall(self, predicted: float, patience: float) -> None:
        """Stop after so many steps in a row that promise only noise and bring the tolerances no nearer."""
        distance = self._distance
        is_idle = predicted <= self.noise and distance > COMMON.contraction * self._least_distance
        self._idle_steps = self._idle_steps + 1 if is_idle else 0
        self._least_distance = min(self._least_distance, distance)
        if self._idle_steps >= patience:
            self.give_up()

    def watch_for_slow_convergence(self, patience: float) -> None:
        """Stop if so many steps do not halve the distance to the tolerances."""
        if self._distance <= COMMON.contraction * self._halved_distance:
            self._halved_distance = self._distance
            self._halved_at = self.state.iteration
        elif self.state.iteration >= self._halved_at + patience:
            self.give_up()

    def is_stuck_outside(self, flat: float = TUNING.stuck) -> bool:
        """Whether the constraints are violated, and the violation's gradient is `flat`.

        Gradients are in scaled units, and may have become small everywhere. So the step that would remove
        the violation must also be far longer than the controls themselves.
        """
        if self.is_feasible:
            return False
        point = self.point
        gradient = violation_gradient(point.x, point.values, point.gradients, self.limits, self.model.metric)
        size = max(1.0, length_in(self.model.metric, point.x, self.limits.spread))
        return gradient <= min(flat, TUNING.stuck * self.limits.infeasibility(point.values) / size)

    def give_up(self) -> NoReturn:
        if self.is_stationary:
            raise Stop(STATIONARY)
        raise Stop("infeasible" if self.is_stuck_outside() else "stalled")

    def _measure(self, hint: Array | None = None) -> None:
        """A rough solve may only seem stationary, so such a point is polished and measured again."""
        self._measure_as_solved(hint)
        while self.is_stationary and self._is_polished_further():
            self._measure_as_solved(hint)

    def _is_polished_further(self) -> bool:
        last = self.point
        self.point = self.model.polished(last, self.multipliers)
        return self.point is not last

    def _measure_as_solved(self, hint: Array | None) -> None:
        point = self.point
        projected = criticality(point.x, point.values, point.gradients, self.limits, self.model.metric, hint)
        self.optimality = projected.length
        self.multipliers = projected.multipliers
        self.was_feasible |= not self.violation
