"""A projected quasi-Newton method, for many controls and a few constraints.

Each step minimizes an L-BFGS model within the bounds and the linearized constraints, and a line search checks it.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from fdrom.arrays import Array
from fdrom.base.errors import SolveError
from fdrom.optimize.feasibility import normal_step
from fdrom.optimize.limited_memory import LimitedMemory, least_point
from fdrom.optimize.progress import STUCK, Progress, Stop
from fdrom.optimize.projection import Polytope
from fdrom.optimize.protocol import Point
from fdrom.optimize.proximal import Pull

MOVE = 0.3  # of its range: the most that a control changes in a step
ARMIJO, WINDOW = 1e-4, 3  # a step must gain this share of its promise, on the worst of so many last points
SHORTENED, BACKTRACKS = (0.1, 0.5), 4  # the shares of a failed step that are tried next; then the model starts anew
PENALTY_MARGIN, FIRST_ROOM = 1.5, 10.0  # over the multipliers' norm; natural steps, for one toward the constraints
MET, CORRECTIONS = 1e-3, 4  # of the tolerance: a violation that is none; and the tries to get there without a solve
PATIENCE, STUCK_STEPS = 40, 3  # steps that promise only noise; and steps at a least violation


@dataclass(frozen=True)
class Move:
    """A `step` from `origin`, which the constraints' curvature may bend to end at `x`.

    `promise` is the merit's decrease to first order. The merit of a move that `restores` is the violation alone.
    """

    origin: Point
    step: Array
    x: Array
    multipliers: Array
    promise: float
    restores: bool = False
    backtracks: int = 0


def run(progress: Progress) -> None:
    """It ends by raising `Stop`."""
    progress.check_limits()
    walk, surrogate, stuck = _Walk(progress), progress.model.surrogate, 0
    move = walk.propose(progress.point)
    while True:
        centre, first = progress.point, move
        for _ in range(0 if progress.was_rejected else progress.options.reduction.steps):
            if move.restores or move.backtracks > 1 or (sketch := surrogate.sketch(move.x)) is None:
                break
            if not walk.accepts(move, sketch):
                move = walk.shortened(move, sketch)
            elif not (further := walk.onward(move, sketch)).restores and further.promise > progress.noise:
                move = further
            else:
                break
        trial, is_plain = progress.attempt(move.x, None), move.origin is centre
        # Reduced steps must keep the first one's promise on the full model, so convergence does not rest on them.
        is_better = walk.accepts(move, trial) if is_plain else walk.accepts(first, trial, strictly=True)
        if progress.step(trial if is_better else None, surrogate, progress.multipliers):
            move = walk.onward(move, progress.point)
        else:
            move = walk.shortened(move, trial) if is_plain else walk.restart(centre)
        if progress.limits.spread.same(move.x, progress.point.x):
            progress.give_up()
        progress.watch_for_stall(first.promise, PATIENCE)
        stuck = stuck + 1 if progress.is_stuck_outside(STUCK) else 0
        if stuck >= STUCK_STEPS:
            raise Stop("infeasible")


class _Walk:
    """The model and the merit function. `memory.radius` is one over the model's curvature."""

    def __init__(self, progress: Progress) -> None:
        self.progress, self.memory, self.limits, norm = progress, progress.memory, progress.limits, progress.model.norm
        if self.memory.pull is None:
            self.memory.radius = progress.options.trust_region.radius or 1.0
        self.spread, self.weights, self.pull = self.limits.spread, norm.plain, Pull(progress, norm)
        self.hessian = LimitedMemory(norm, self.spread, 1 / self.memory.radius, is_bold=self.pull.span > 0)
        self.multipliers, self.met = progress.multipliers, MET * progress.options.violation_tolerance
        self.recent, self.room = deque([progress.point], WINDOW), FIRST_ROOM

    def merit(self, point: Point, move: Move) -> float:
        outside = self.limits.infeasibility(point.values)
        return outside if move.restores else point.values[0] + self.pull.energy(point.x) + self.memory.penalty * outside

    def accepts(self, move: Move, trial: Point | None, strictly: bool = False) -> bool:
        """Unless `strictly`, it may be worse than the move's origin."""
        worst = max(self.merit(point, move) for point in ([move.origin] if strictly or move.restores else self.recent))
        noise = self.progress.noise * (1 + self.memory.penalty)
        return trial is not None and self.merit(trial, move) <= worst + noise - ARMIJO * move.promise

    def propose(self, point: Point) -> Move:
        limits, spread, reach = self.limits, self.spread, MOVE * (self.limits.upper - self.limits.lower)
        lower, upper = np.maximum(limits.lower - point.x, -reach), np.minimum(limits.upper - point.x, reach)
        rows, low, high = point.gradients[1:], limits.floor - point.values[1:], limits.ceiling - point.values[1:]
        region, normal, is_in_reach = Polytope(lower, upper, rows, low, high, spread), np.zeros_like(point.x), True
        if (outside := limits.infeasibility(point.values)) > self.met:
            normal, is_in_reach = normal_step(region, self.weights, self.room, self.met)
        reached = spread.dot(rows, normal)
        gain = outside - limits.infeasibility(point.values + np.r_[0.0, reached])
        if not is_in_reach:
            return self._bent(Move(point, normal, point.x, 0 * self.multipliers, gain, restores=True))
        low, high = np.where(low == high, reached, [np.minimum(low, reached), np.maximum(high, reached)])
        region = replace(region, low=low, high=high)
        while True:
            slope = point.gradients[0] + self.pull.gradient(point.x)
            step, self.multipliers = least_point(
                self.hessian, self.pull.strength, slope, region, normal, self.multipliers
            )
            if -(rise := float(spread.dot(slope, step))) > self.progress.noise or gain or not self.pull.strength:
                break
            self.pull.fade(0.0)
        needed = max(PENALTY_MARGIN * float(np.linalg.norm(self.multipliers)), 2 * rise / gain if gain > 0 else 0.0)
        self.memory.penalty = max(needed, (needed + self.memory.penalty) / 2)  # Powell's rule
        return self._bent(Move(point, step, point.x, self.multipliers, self.memory.penalty * gain - rise))

    def _bent(self, move: Move) -> Move:
        """Finds `x`. It takes out what curvature adds to the constraints on the controls alone, such as a volume."""
        origin, limits, rows = move.origin, self.limits, move.origin.gradients[1:]
        linear, size = origin.values[1:] + self.spread.dot(rows, move.step), np.inf
        eased = np.minimum(limits.floor, linear), np.maximum(limits.ceiling, linear)
        (low, high), x = np.where(move.multipliers != 0, linear, eased), limits.clip(origin.x + move.step)
        move = replace(move, x=x)
        for _ in range(CORRECTIONS):
            try:
                found = self.progress.model.surrogate.foresee(x)
            except SolveError as error:
                self.progress.failure = str(error)
                return move if size < np.inf else self.shortened(move, None)
            found = linear if found is None else np.where(np.isnan(found), linear, found)
            size, last = float(np.linalg.norm(found - np.clip(found, low, high))), size
            move = replace(move, x=x) if size < last else move
            if not self.met < size < last:
                break
            region = Polytope(limits.lower - x, limits.upper - x, rows, low - found, high - found, self.spread)
            x = limits.clip(x + normal_step(region, self.weights, self._length(move.step), self.met)[0])
        return move

    def _length(self, step: Array) -> float:
        return float(self.spread.norm(step * np.sqrt(self.weights)))

    def onward(self, move: Move, point: Point) -> Move:
        """Learns from a step that was taken, and proposes the next."""
        origin, hessian = move.origin, self.hessian
        self.room = max(self.room, (1 if move.backtracks else 2) * self._length(move.step))
        if not move.restores:
            self.pull.fade(abs(self.merit(origin, move) - self.merit(point, move)))
            change = np.r_[1.0, move.multipliers] @ (point.gradients - origin.gradients)
            if not hessian.learn(point.x - origin.x, change) and not move.backtracks:
                hessian.rescale(hessian.curvature / 2)
        self.memory.radius = 1 / hessian.curvature
        self.recent.append(point)
        return self.propose(point)

    def shortened(self, move: Move, trial: Point | None) -> Move:
        """To the least point of a parabola through the merit's values, within limits."""
        share = SHORTENED[1]
        if trial is not None and (excess := self.merit(trial, move) - self.merit(move.origin, move) + move.promise) > 0:
            share = float(np.clip(move.promise / (2 * excess), *SHORTENED))
        move = replace(move, step=share * move.step, promise=share * move.promise, backtracks=move.backtracks + 1)
        if move.backtracks == BACKTRACKS:
            self.hessian.forget()
        if move.restores or self.limits.infeasibility(move.origin.values) > self.progress.options.violation_tolerance:
            self.room = min(self.room, self._length(move.step))
        return self._bent(move)

    def restart(self, centre: Point) -> Move:
        """Goes back from reduced steps that have misled."""
        self.recent = deque([centre], WINDOW)
        return self.propose(centre)
