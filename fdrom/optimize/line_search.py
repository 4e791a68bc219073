"""The globalization of `pqn`: a backtracking line search, which need only beat the worst of the last few points."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fdrom.arrays import Array
from fdrom.base.errors import SolveError
from fdrom.optimize.common_tuning import COMMON
from fdrom.optimize.loop import Proposal
from fdrom.optimize.merit import Merit
from fdrom.optimize.progress import Progress
from fdrom.optimize.protocol import Point


@dataclass(frozen=True)
class LineSearchTuning:
    window: int = 10  # a step must beat the worst of so many last points, as in Grippo's nonmonotone search
    least_share: float = 0.1  # of a failed step that is tried next, as a parabola can be far off,
    most_share: float = 0.5  # and the most, so that a search soon ends


TUNING = LineSearchTuning()


@dataclass(frozen=True)
class Ray:
    """A `change` from `origin`, along which the merit falls by `predicted` to first order.

    `control_term`, a function of the controls, is added to the objective. The merit of a ray that `restores` is the
    violation alone.
    """

    origin: Point
    change: Array
    multipliers: Array
    merit: Merit
    control_term: Callable[[Array], float]
    predicted: float
    noise: float
    restores: bool = False
    backtracks: int = 0

    def merit_for(self, x: Array) -> Merit:
        """That of the values at these controls."""
        term = self.control_term(x)
        return lambda values: self.merit(np.r_[values[0] + term, values[1:]])

    def merit_at(self, point: Point) -> float:
        return self.merit_for(point.x)(point.values)


@dataclass(frozen=True, kw_only=True)
class LineProposal(Proposal):
    ray: Ray


class LineStep(Protocol):
    """A kind of step for a line search."""

    def ray(self, point: Point) -> Ray: ...

    def end(self, ray: Ray) -> Array:
        """The controls to which it leads. Raises `SolveError` if they are unusable."""

    def learn(self, ray: Ray, point: Point) -> None:
        """From a step that was taken."""

    def note_backtrack(self, ray: Ray) -> None:
        """`ray` has just been shortened."""


class LineSearch:
    def __init__(self, progress: Progress, rule: LineStep) -> None:
        self.progress = progress
        self.rule = rule
        self.surrogate = progress.model.surrogate
        self._recent = deque([progress.point], TUNING.window)
        self._last: tuple[Ray, Point | None, bool] | None = None  # what `update` was told

    def propose(self) -> LineProposal:
        point = self.progress.point
        if self._last is not None:
            ray, trial, is_accepted = self._last
            self._last = None
            if is_accepted:
                return self.onward(ray, point)
            if ray.origin is point:
                return self.shortened(ray, trial)
            self._recent = deque([point], TUNING.window)  # the inner iterations have misled
        return self._along(self.rule.ray(point))

    def inner_search(self, first: LineProposal) -> "_InnerLineSearch":
        return _InnerLineSearch(self, first)

    def update(self, proposal: LineProposal, trial: Point | None, is_accepted: bool) -> None:
        """It is acted on only if another step is wanted."""
        self._last = (proposal.ray, trial, is_accepted)

    def onward(self, ray: Ray, point: Point) -> LineProposal:
        """The next step, after the ray has led to this point."""
        self.rule.learn(ray, point)
        self._recent.append(point)
        return self._along(self.rule.ray(point))

    def shortened(self, ray: Ray, trial: Point | None) -> LineProposal:
        """To the least point of a parabola through the merit's values, within limits."""
        share = TUNING.most_share
        if trial is not None and (excess := ray.merit_at(trial) - ray.merit_at(ray.origin) + ray.predicted) > 0:
            share = float(np.clip(ray.predicted / (2 * excess), TUNING.least_share, TUNING.most_share))
        ray = replace(ray, change=share * ray.change, predicted=share * ray.predicted, backtracks=ray.backtracks + 1)
        self.rule.note_backtrack(ray)
        return self._along(ray)

    def _along(self, ray: Ray) -> LineProposal:
        try:
            x = self.rule.end(ray)
        except SolveError as error:
            self.progress.failure = str(error)
            return self.shortened(ray, None)
        return LineProposal(
            x=x,
            multipliers=ray.multipliers,
            merit=ray.merit_for(x),
            reference=max(map(ray.merit_at, [ray.origin] if ray.restores else self._recent)),
            predicted=ray.predicted,
            noise=ray.noise,
            least_ratio=COMMON.armijo,
            source=self.surrogate,
            ray=ray,
        )


class _InnerLineSearch:
    """The same search goes on, with the reduced model's values and gradients in place of the full one's."""

    def __init__(self, search: LineSearch, first: LineProposal) -> None:
        self.search = search
        self.first = first
        self.last = first

    def propose(self) -> LineProposal | None:
        return None if self.last.ray.restores else self.last

    def evaluate(self, proposal: LineProposal) -> Point | None:
        return self.search.surrogate.sketch(proposal.x)

    def update(self, proposal: LineProposal, outcome: Point | None, is_accepted: bool) -> bool:
        if outcome is None:
            return False
        if not is_accepted:
            self.last = self.search.shortened(proposal.ray, outcome)
            return True
        further = self.search.onward(proposal.ray, outcome)
        if further.ray.restores or not further.predicted > self.search.progress.noise:
            return False
        self.last = further
        return True

    def result(self) -> LineProposal:
        ray = self.last.ray
        centre = self.first.ray.origin
        if ray.origin is centre:
            return self.last
        return replace(self.last, reference=ray.merit_at(centre), predicted=self.first.predicted)
