"""A projected quasi-Newton method, for many controls and a few constraints.

Each step minimizes an L-BFGS model within the bounds and the linearized constraints, and a line search checks it.
"""

from dataclasses import dataclass, replace

import numpy as np

from fdrom.arrays import Array
from fdrom.base.errors import SolveError
from fdrom.optimize.common_tuning import COMMON
from fdrom.optimize.feasibility import normal_step
from fdrom.optimize.limited_memory import LimitedMemory, least_point
from fdrom.optimize.line_search import LineSearch, Ray
from fdrom.optimize.loop import Patience, descend
from fdrom.optimize.merit import ExactPenalty, needed_penalty, next_penalty
from fdrom.optimize.progress import Progress
from fdrom.optimize.projection import Polytope
from fdrom.optimize.protocol import Point
from fdrom.optimize.proximal import ProximalTerm


@dataclass(frozen=True)
class QuasiNewtonTuning:
    move_limit: float = 0.3  # of its range: the most that a control changes, which saves a few percent of the solves
    first_room: float = 10.0  # in natural steps, of one toward the constraints; later ones follow the steps' success
    corrections: int = 4  # Newton's steps onto the constraints that need no solve; each costs an assembly


TUNING = QuasiNewtonTuning()
PATIENCE = Patience(idle_steps=40, slow_steps=np.inf)  # it converges only linearly, and its gradient often rises


def run(progress: Progress, is_proximal: bool = False) -> None:
    """It ends by raising `Stop`."""
    progress.check_limits()
    descend(progress, LineSearch(progress, QuasiNewtonStep(progress, is_proximal)), PATIENCE)


class QuasiNewtonStep:
    def __init__(self, progress: Progress, is_proximal: bool) -> None:
        self.progress = progress
        self.state = progress.state
        self.limits = progress.limits
        self.spread = progress.limits.spread
        self.weights = progress.model.norm.plain
        self.multipliers = progress.multipliers
        self.met = COMMON.forcing * progress.options.violation_tolerance  # not worth a step of its own
        self.room = TUNING.first_room
        if self.state.proximal_strength is None:
            self.state.radius = progress.options.trust_region.radius or 1.0
        self._set_proximal(ProximalTerm.of(progress, is_proximal))
        is_bounded = self.proximal.span > 0
        self.hessian = LimitedMemory(progress.model.norm, self.spread, 1 / self.state.radius, is_bounded)

    def ray(self, point: Point) -> Ray:
        limits = self.limits
        region = limits.linearized(point.x, point.values, point.gradients)
        most = TUNING.move_limit * (limits.upper - limits.lower)
        region = replace(region, lower=np.maximum(region.lower, -most), upper=np.minimum(region.upper, most))
        violation = limits.infeasibility(point.values)
        normal = np.zeros_like(point.x)
        is_feasible = True
        if violation > self.met:
            normal, is_feasible = normal_step(region, self.weights, self.room, self.met)
        reached = self.spread.dot(region.rows, normal)
        gain = violation - limits.infeasibility(point.values + np.r_[0.0, reached])
        if not is_feasible:
            none = np.zeros_like(self.multipliers)
            return Ray(point, normal, none, limits.infeasibility, self.proximal, gain, self._noise, restores=True)
        is_equality = region.low == region.high
        low = np.where(is_equality, reached, np.minimum(region.low, reached))
        high = np.where(is_equality, reached, np.maximum(region.high, reached))
        return self._descent(point, replace(region, low=low, high=high), normal, gain)

    def _descent(self, point: Point, region: Polytope, normal: Array, gain: float) -> Ray:
        """`gain` is the normal step's, in feasibility."""
        while True:
            strength = self.proximal.strength
            gradient = point.gradients[0] + self.proximal.gradient(point.x)
            change, self.multipliers = least_point(self.hessian, strength, gradient, region, normal, self.multipliers)
            rise = float(self.spread.dot(gradient, change))
            if -rise > self.progress.noise or gain or not strength:
                break
            self._set_proximal(self.proximal.faded(0.0, self.progress.noise))  # only it holds the point
        needed = needed_penalty(self.multipliers, rise, gain)
        self.state.penalty = next_penalty(self.state.penalty, needed)
        merit = ExactPenalty(self.limits, self.state.penalty)
        return Ray(point, change, self.multipliers, merit, self.proximal, merit.penalty * gain - rise, self._noise)

    def end(self, ray: Ray) -> Array:
        """It takes out what curvature adds to the constraints on the controls alone, such as a volume."""
        limits = self.limits
        rows = ray.origin.gradients[1:]
        linear = ray.origin.values[1:] + self.spread.dot(rows, ray.change)
        low = np.where(ray.multipliers != 0, linear, np.minimum(limits.floor, linear))
        high = np.where(ray.multipliers != 0, linear, np.maximum(limits.ceiling, linear))
        x = limits.clip(ray.origin.x + ray.change)
        best = x
        least_miss = np.inf
        for correction in range(TUNING.corrections):
            try:
                known = self.progress.model.surrogate.foresee(x)
            except SolveError as error:
                if not correction:
                    raise
                self.progress.failure = str(error)
                break
            values = np.where(np.isnan(known), linear, known)
            miss = float(np.linalg.norm(values - np.clip(values, low, high)))
            if not miss < least_miss:
                break
            best = x
            least_miss = miss
            if miss <= self.met:
                break
            region = replace(limits.box(x), rows=rows, low=low - values, high=high - values)
            x = limits.clip(x + normal_step(region, self.weights, self._length(ray), self.met)[0])
        return best

    def learn(self, ray: Ray, point: Point) -> None:
        origin = ray.origin
        self.room = max(self.room, (1 if ray.backtracks else 2) * self._length(ray))
        if not ray.restores:
            gain = abs(ray.merit_at(origin) - ray.merit_at(point))
            self._set_proximal(self.proximal.faded(gain, self.progress.noise))
            gradient_change = np.r_[1.0, ray.multipliers] @ (point.gradients - origin.gradients)
            if not self.hessian.learn(point.x - origin.x, gradient_change) and not ray.backtracks:
                self.hessian.halve()  # nothing curves upward, so a longer step may do
        self.state.radius = 1 / self.hessian.curvature

    def note_backtrack(self, ray: Ray) -> None:
        if ray.restores or self.limits.infeasibility(ray.origin.values) > self.progress.options.violation_tolerance:
            self.room = min(self.room, self._length(ray))

    @property
    def _noise(self) -> float:
        return self.progress.noise * (1 + self.state.penalty)

    def _length(self, ray: Ray) -> float:
        return float(self.spread.norm(ray.change * np.sqrt(self.weights)))

    def _set_proximal(self, proximal: ProximalTerm) -> None:
        self.proximal = proximal
        self.state.proximal_strength = proximal.strength
