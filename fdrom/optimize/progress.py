"""The state that every method shares, and when a method stops.

A method works in scaled units, which may have grown stale. So it can only say that a point is `STATIONARY` in them.
Whether the run has converged is for the model's test to say.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from fdrom.arrays import Array
from fdrom.base.errors import SolveError
from fdrom.base.options import Options
from fdrom.optimize.criticality import criticality, violation_slope
from fdrom.optimize.protocol import Local, Model, Point, Surrogate, Verdict

STATIONARY, UNBOUNDED = "stationary", "unbounded"
STUCK, NEARLY_STUCK = 1e-3, 1e-2  # slopes of the violation: one that ends a run, and one that explains a stall
OUT_OF_REACH = 100  # times the controls' size
SOLVER_NOISE, ROUND_OFF = 1e-11, 1e-13  # in a scaled value, and relative to it
BOUNDLESS = 1e100  # a control or a fall of the objective past which squares would soon overflow
CRAWL = 25  # steps
LAST_DIGIT = 1e-15  # of a constraint's value, which an offset may make far larger than its scale
IDLE_STEPS, NEARER = 6, 0.7  # a stall: so many steps that do not cut the distance to the tolerances to this share


class Stop(Exception):
    """Ends a method."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status


@dataclass
class Memory:
    """What an optimizer carries from step to step, and so what a checkpoint keeps of it."""

    radius: float
    iteration: int = 0
    major: int = 0
    penalty: float = 0.0
    estimates: list[float] = field(default_factory=list)
    optimality_goal: float = 0.0
    violation_goal: float = 0.0
    pull: float | None = None  # of `pqn`, once it has begun
    stage: int = 0  # of a continuation
    method: str | None = None
    easy: float | None = None  # the largest indicator of a step that Newton's method is expected to follow

    def for_stage(self, stage: int, first_radius: float) -> "Memory":
        """A trust region and its penalties have closed in on the last optimum, and start anew. A curvature stays."""
        radius = first_radius if self.pull is None else self.radius
        return Memory(radius, self.iteration, pull=self.pull, stage=stage, method=self.method)

    def renewed(self, first_radius: float) -> "Memory":
        """For new scales, in which no radius, penalty or curvature holds. A pull toward the start stays faded."""
        radius, pull = (first_radius, None) if self.pull is None else (1.0, 0.0)
        return Memory(radius, self.iteration, self.major, pull=pull, stage=self.stage, method=self.method)


class Progress:
    """`observe` is told of each step: whether it was accepted, and the model that proposed it."""

    def __init__(
        self,
        model: Model,
        point: Point,
        options: Options,
        memory: Memory,
        observe: Callable[["Progress", bool, Surrogate | None], None] = lambda *_: None,
    ) -> None:
        self.model, self.options, self.memory, self.limits = model, options, memory, model.limits
        self.point, self.optimality, self.multipliers = point, np.inf, np.zeros(len(model.limits.floor))
        self.observe = observe
        self.failure, self.was_rejected = "", False
        self.was_feasible = False  # with no violation at all, so that no scale has a say
        self.verdict: Verdict | None = None  # on `point`, if it has been tested
        self.watch_anew()

    def watch_anew(self) -> None:
        self._best, self._idle, self._halved = np.inf, 0, (np.inf, self.memory.iteration)

    def renew(self, model: Model, memory: Memory) -> None:
        """Go on from the same point, in this model's scales."""
        self.model, self.limits, self.memory = model, model.limits, memory
        self.was_rejected, self.verdict = False, None
        self.watch_anew()
        self._measure()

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
        return self.is_feasible and self.optimality <= self.options.optimality_tolerance

    @property
    def noise(self) -> float:
        """The uncertainty of a scaled value. Changes below it cannot be told from zero."""
        values = np.abs(self.point.values)
        return float(SOLVER_NOISE + ROUND_OFF * values[0] + LAST_DIGIT * values[1:].max(initial=0.0))

    @property
    def _distance(self) -> float:
        options = self.options
        return max(self.optimality / options.optimality_tolerance, self.violation / options.violation_tolerance)

    def begin(self, record: bool = True) -> None:
        """Measure the starting point."""
        self._measure()
        if record:
            self.observe(self, True, None)
        self.check_count()

    def attempt(self, x: Array, local: Local | None) -> Point | None:
        """A full solve; None if it fails, which rejects the step."""
        try:
            return self.model.evaluate(x, local)
        except SolveError as error:
            self.failure = str(error)
            return None

    def step(self, trial: Point | None, local: Surrogate | None = None, hint: Array | None = None) -> bool:
        """A method's `record`, which raises `Stop` at the end."""
        accepted = self.record(trial, local, hint)
        self.check_limits()
        return accepted

    def record(self, trial: Point | None, local: Surrogate | None = None, hint: Array | None = None) -> bool:
        """A step to `trial`, or a rejection if None. Says whether it was taken."""
        try:
            accepted = trial is not None and self.limits.spread.is_finite(trial.gradients)
        except SolveError as error:
            accepted, self.failure = False, str(error)
        if accepted:
            assert trial is not None
            self.point, self.failure, self.verdict = trial, "", None
            self._measure(hint)
        self.memory.iteration += 1
        self.was_rejected = not accepted
        self.observe(self, accepted, local)
        largest = self.limits.spread.largest(np.abs(self.point.x))
        if max(largest, -self.point.values[0] * self.model.scales[0]) > BOUNDLESS:
            raise Stop(UNBOUNDED)
        return accepted

    def judge(self) -> Verdict | None:
        """The test of convergence; None far outside a constraint. Raises `SolveError` if it cannot be carried out."""
        if self.verdict is None:
            self.point = self.model.polished(self.point, self.multipliers)
            self.verdict = self.model.judge(self.point, self.options)
        return self.verdict

    def check_limits(self) -> None:
        if self.is_stationary:
            raise Stop(STATIONARY)
        self.check_count()

    def check_count(self) -> None:
        if self.memory.iteration >= self.options.max_iterations:
            raise Stop("iteration limit")

    def watch_for_stall(self, predicted: float, patience: int = IDLE_STEPS) -> None:
        """Stop after many steps in a row that promise only noise and bring the tolerances no nearer."""
        distance = self._distance
        self._idle = self._idle + 1 if predicted <= self.noise and distance > NEARER * self._best else 0
        self._best = min(self._best, distance)
        if self._idle >= patience:
            self.give_up()

    def watch_for_a_crawl(self) -> None:
        """A Newton-like method that needs many steps to halve the distance has stale scales, or poor subproblems."""
        distance, iteration = self._distance, self.memory.iteration
        if distance <= self._halved[0] / 2:
            self._halved = (distance, iteration)
        elif iteration >= self._halved[1] + CRAWL:
            self.give_up()

    def is_stuck_outside(self, slope: float) -> bool:
        """Whether the constraints are violated, and no direction lowers the violation faster than `slope`.

        Slopes are in scaled units, and may have become small everywhere. So the step that would remove
        the violation must also be far longer than the controls themselves.
        """
        if self.is_feasible:
            return False
        x, limits, metric = self.point.x, self.limits, self.model.metric
        steepest = violation_slope(x, self.point.values, self.point.gradients, limits, metric)
        size = max(1.0, float(np.sqrt(limits.spread.dot(x, metric * x if metric.ndim == 1 else metric @ x))))
        return steepest <= min(slope, limits.infeasibility(self.point.values) / (OUT_OF_REACH * size))

    def give_up(self) -> NoReturn:
        if self.is_stationary:
            raise Stop(STATIONARY)
        raise Stop("infeasible" if self.is_stuck_outside(NEARLY_STUCK) else "stalled")

    def _measure(self, hint: Array | None = None) -> None:
        for is_polished in (False, True):
            point, model, metric = self.point, self.model, self.model.metric
            length, self.multipliers = criticality(point.x, point.values, point.gradients, self.limits, metric, hint)
            self.optimality = float(length)
            self.was_feasible |= not self.violation
            if is_polished or not self.is_stationary:
                return
            self.point = model.polished(point, self.multipliers)
