"""The errors of reduced scenarios: estimated from their residuals, and calibrated on those that get a full solve."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdrom.base import Array
from fdrom.base.rounding import TINY
from fdrom.models.full.point import FullPoint
from fdrom.optimize.progress import Progress

Lengths = Callable[[Array], Array]  # of gradients in rows


class Aim(NamedTuple):
    """The factors, as (scenario, integral), that turn errors of gradients and of values into one of the optimality."""

    lengths: Lengths
    on_gradients: Array
    on_values: Array

    @classmethod
    def at(cls, point: FullPoint, progress: Progress) -> "Aim":
        limits = progress.limits
        metric = progress.model.metric
        multipliers = progress.multipliers

        def lengths(gradients: Array) -> Array:
            return limits.spread.norm(metric.whitened_gradients(gradients))

        shape = (-1, point.time_integrals.count)
        weights = point.lagrange_weights(multipliers)
        factors = np.abs(point.factors(multipliers))
        holds = (multipliers != 0) | (limits.excess(point.values) != 0)
        limited = (holds / point.scales[1:]) @ np.abs(point.by_integrals[1:])
        # An error of a value moves the factors, as much as the functions of the integrals curve.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(factors))
        curved = np.abs(point.outer_hessian(weights, signs))
        ties = factors * (curved > 0) * point.system.outputs.has_kinks
        # A violation counts as much as the optimality, until that nears its tolerance and the finer one shows.
        finer = progress.tolerance / progress.options.violation_tolerance
        strictness = max(1.0, finer * min(1.0, finer * progress.tolerance / (progress.optimality + TINY)))
        on_values = curved * lengths(point.integral_gradients) + strictness * (limited + ties)
        on_gradients = factors + limited / max(holds.sum(), 1)
        return cls(lengths, on_gradients.reshape(shape), on_values.reshape(shape))


@dataclass(frozen=True)
class Calibration:
    """Of the latest scenarios that were solved in both ways, as (scenario, integral, …).

    `indicators` are the norms of the reduced solutions' residuals, with the state's first. Each scenario's errors are
    set against its own indicators, so that a single large residual does not hide what the others show.
    """

    indicators: Array
    value_errors: Array
    gradient_errors: Array
    gradients: Array

    @cached_property
    def _usual(self) -> Array:
        medians = np.median(self.indicators, axis=0)
        return np.where(medians > 0, medians, self.indicators.max(axis=0))

    def shares(self, indicators: Array) -> Array:
        """The errors that go with these indicators, over the usual ones; infinite where it has seen none."""
        with np.errstate(all="ignore"):
            ratios = np.where(indicators == 0, 0.0, indicators / self._usual)
        return np.nan_to_num((ratios[:, :1] + ratios[:, 1:]) / 2, nan=np.inf, posinf=np.inf)

    @cached_property
    def _factors(self) -> Array:
        """Those that make its errors usual ones."""
        shares = self.shares(self.indicators)
        return np.divide(1.0, shares, out=np.zeros(shares.shape), where=shares > 0)

    @cached_property
    def _usual_errors(self) -> Array:
        return self.gradient_errors * self._factors[:, :, None]

    def reach(self, indicators: Array) -> float:
        """How far beyond its own the usual indicators are."""
        return float(np.median(self.shares(indicators), axis=0).max())

    def relative_error(self, indicators: Array, lengths: Lengths) -> float:
        """That of a usual scenario's gradients."""
        errors = _times(self.shares(indicators), _typical_length(self._usual_errors, lengths)).mean(axis=0)
        return float((errors / (_typical_length(self.gradients, lengths) + TINY)).max())

    def value_error(self, indicators: Array) -> Array:
        """The adjoints correct the values, which leaves a product of two errors."""
        return _times(self.shares(indicators) ** 2, _typical(self.value_errors * self._factors**2))

    def harms(self, indicators: Array, aim: Aim, coherence: float) -> Array:
        """What each scenario adds to the optimality's error. That share of the errors does not cancel in a sum."""
        sizes = _typical_length(self._usual_errors, aim.lengths)
        shared = aim.lengths(self._usual_errors.mean(axis=0)) ** 2 - sizes**2 / len(self.indicators)
        sizes = np.maximum(coherence * sizes, np.sqrt(np.maximum(shared, 0.0)))
        of_gradients = _times(self.shares(indicators), aim.on_gradients * sizes)
        return (of_gradients + _times(self.value_error(indicators), aim.on_values)).sum(axis=1)

    def first_aim(self, lengths: Lengths, weights: Array) -> Aim:
        """Before there are scales: the relative errors of the mean gradients."""
        factors = np.outer(weights, 1 / (_typical_length(self.gradients, lengths) + TINY))
        return Aim(lengths, factors, 0 * factors)


def _typical(rows: Array) -> Array:
    return np.sqrt((rows**2).mean(axis=0))


def _typical_length(gradients: Array, lengths: Lengths) -> Array:
    return _typical(np.array([lengths(own) for own in gradients]))


def _times(errors: Array, factors: Array) -> Array:
    """An error that is infinite stays so, as that scenario must have a full solve."""
    is_finite = np.isfinite(errors)
    return np.where(is_finite, np.where(is_finite, errors, 0.0) * factors, np.inf)
