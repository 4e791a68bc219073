"""The rounds in which the smoothing of risk measures vanishes: the method of multipliers, beside any optimizer.

A smoothed measure is never above the true one. So where the two agree, its optimum is the true one's too.
"""

from dataclasses import dataclass

import numpy as np

from fdrom.base import Array, Options
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF
from fdrom.models.full.point import FullPoint
from fdrom.models.full.sizes import LEAST_VALUE
from fdrom.models.model import ScaledModel
from fdrom.optimize.progress import Progress
from fdrom.statement.functionals import Outputs
from fdrom.statement.risk_measures import Smoothing
from fdrom.statement.scenario_outputs import ScenarioOutputs


@dataclass(frozen=True)
class RoundRules:
    # A round ends where the next one's distance from optimality is so many times its own, as a method must then learn
    # anew. One whose steps follow the kinks need not, and goes on as soon as that distance is larger.
    lead: float = 3.0
    # A narrower width speeds the estimates up, but sharpens the kinks. So it falls only after a round that has left
    # more than this share of the gap between the two measures; or a smaller share, if the steps follow the kinks.
    slow: float = 0.5
    slow_if_followed: float = 0.1
    narrowing: float = 0.3
    # With good estimates any width serves, and a step that the test of convergence offers fails at a sharp kink.
    widening: float = 30.0
    widenings: int = 3


ROUNDS = RoundRules()


class RiskRounds:
    """It sets the `smoothings` of a run's outputs. Without measures that have kinks, every point `is_exact`."""

    def __init__(self, outputs: Outputs, options: Options) -> None:
        self.outputs = outputs if isinstance(outputs, ScenarioOutputs) else None
        self.tolerance = options.violation_tolerance  # a tie between two scenarios is a constraint
        self._first_sizes: Array | float = 0.0
        self._last_gaps: Array | float = 0.0
        self._widenings = 0

    @property
    def smoothings(self) -> list[Smoothing | None]:
        return [] if self.outputs is None else self.outputs.smoothings

    @smoothings.setter
    def smoothings(self, smoothings: list[Smoothing | None]) -> None:
        if self.outputs is not None:
            self.outputs.smoothings = smoothings

    def _values(self, point: FullPoint) -> Array:
        assert self.outputs is not None
        return self.outputs.quantities(point.integrals)[self.outputs.places]

    def _first(self, values: Array) -> list[Smoothing | None]:
        assert self.outputs is not None
        weights = self.outputs.scenario_weights
        largest = np.abs(values).max(axis=1)
        deviations = values.std(axis=1)
        # Where all scenarios agree, as they may at the start, only the values themselves give a size.
        sizes = np.where(deviations > HALF_PRECISION * largest, deviations, np.where(largest > 0, largest, 1.0))
        pairs = zip(self.outputs.measured, sizes, strict=True)
        return [own.measure.first_smoothing(float(size), weights) for own, size in pairs]

    def begin(self, point: FullPoint, stored: list[list[float]]) -> None:
        """`stored` are those of a checkpoint, if there is one."""
        if self.outputs is None:
            return
        values = self._values(point)
        self._first_sizes = np.abs(values).max(axis=1)
        self.smoothings = self._first(values)
        if [len(own) for own in stored] == [len(own) for own in self.stored()]:
            self.smoothings = [Smoothing(np.array(own[1:]), own[0]) if own else None for own in stored]

    def stored(self) -> list[list[float]]:
        return [[] if own is None else [own.width, *own.estimate.tolist()] for own in self.smoothings]

    def _open_gaps(self, point: FullPoint) -> Array:
        """What its smoothing takes off each measure; or zero, if the tolerance allows that."""
        if self.outputs is None or not any(self.smoothings):
            return np.zeros(0)
        weights = self.outputs.scenario_weights
        values = self._values(point)
        noise = ROUND_OFF * np.maximum(np.abs(values).max(axis=1), LEAST_VALUE * self._first_sizes)
        gaps = []
        for own, row, smoothing, least in zip(self.outputs.measured, values, self.smoothings, noise, strict=True):
            exact = own.measure.expand(row, weights).value
            size = np.clip(abs(exact), LEAST_VALUE * np.ptp(row), np.ptp(row))
            gap = exact - own.measure.expand(row, weights, smoothing).value
            gaps.append(gap if gap > max(self.tolerance * size, least) else 0.0)
        return np.array(gaps)

    def is_exact(self, point: FullPoint) -> bool:
        return not self._open_gaps(point).any()

    def has_advanced(self, design: ScaledModel, progress: Progress, is_due: bool) -> bool:
        """Begins the next round, unless the smoothing has vanished, or this round has more to gain."""
        point = progress.point
        assert isinstance(point, FullPoint)
        gaps = self._open_gaps(point)
        if not gaps.any():
            return False
        present = self.smoothings
        is_followed = design.is_dense and progress.state.method in ("sqp", "auglag")
        slow = ROUNDS.slow_if_followed if is_followed else ROUNDS.slow
        lead = 1.0 if is_followed else ROUNDS.lead
        factors = np.where(gaps > slow * self._last_gaps, ROUNDS.narrowing, 1.0)
        self.smoothings = self._renewed(point, factors * (gaps > 0))
        if not (is_due or progress.distance_at(point.with_new_smoothing()) > lead * progress.distance_at(point)):
            self.smoothings = present
            return False
        self._last_gaps = gaps
        self._restate(design, progress, point)
        return True

    def has_widened(self, design: ScaledModel, progress: Progress) -> bool:
        """After a failed test of convergence, a few times in a run."""
        point = progress.point
        if self.outputs is None or not self.outputs.has_kinks or self._widenings == ROUNDS.widenings:
            return False
        assert isinstance(point, FullPoint)
        self._widenings += 1
        self._last_gaps = np.inf
        self.smoothings = self._renewed(point, np.full(len(self.smoothings), ROUNDS.widening))
        self._restate(design, progress, point)
        return True

    def _restate(self, design: ScaledModel, progress: Progress, point: FullPoint) -> None:
        progress.state.smoothings = self.stored()
        design.forget_the_steps()
        progress.restate(design.full.with_new_smoothing(point))

    def _renewed(self, point: FullPoint, factors: Array) -> list[Smoothing | None]:
        """With the gradients here as estimates, and these factors on the widths. One whose factor is zero stays."""
        assert self.outputs is not None
        values = self._values(point)
        renewed = self.smoothings.copy()
        for number, first in enumerate(self._first(values)):
            if factors[number] and first is not None and (last := renewed[number]) is not None:
                measure = self.outputs.measured[number].measure
                gradient = measure.expand(values[number], self.outputs.scenario_weights, last).gradient
                width = min(factors[number] * min(last.width, first.width), max(last.width, first.width))
                renewed[number] = Smoothing(gradient, float(width))
        return renewed
