"""Risk measures: functions of one quantity's values in all scenarios.

A measure with kinks is the largest of the sums p · values over a convex set of p. Less a penalty on p's distance from
an estimate, that largest sum is smooth. It is never above the measure, and equals it once the estimate is right. This
is the method of multipliers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fdrom.base import Array


class Smoothing(NamedTuple):
    """The `estimate` of the measure's gradient, and the `width` of values over which a kink is rounded."""

    estimate: Array
    width: float


class Expanded(NamedTuple):
    """A measure's value, its gradient by the values, and its Hessian's product with columns of their changes."""

    value: float
    gradient: Array
    hessian_times: Callable[[Array], Array] = np.zeros_like


class Measure(Protocol):
    def first_smoothing(self, size: float, weights: Array) -> Smoothing | None:
        """For values that differ by about `size`. None if it has no kinks."""

    def expand(self, values: Array, weights: Array, smoothing: Smoothing | None = None) -> Expanded:
        """Without a `smoothing`, the measure itself."""


@dataclass(frozen=True)
class Mean:
    def first_smoothing(self, size: float, weights: Array) -> None:
        return None

    def expand(self, values: Array, weights: Array, smoothing: Smoothing | None = None) -> Expanded:
        return Expanded(float(weights @ values), weights)


@dataclass(frozen=True)
class WeightedSum:
    """Of some scenarios, each of which `terms` has with a factor of its own."""

    terms: tuple[tuple[int, float], ...]

    def first_smoothing(self, size: float, weights: Array) -> None:
        return None

    def expand(self, values: Array, weights: Array, smoothing: Smoothing | None = None) -> Expanded:
        scenarios, factors = zip(*self.terms, strict=True)
        gradient = np.bincount(scenarios, factors, len(values))
        return Expanded(float(gradient @ values), gradient)


@dataclass(frozen=True)
class Variance:
    def first_smoothing(self, size: float, weights: Array) -> None:
        return None

    def expand(self, values: Array, weights: Array, smoothing: Smoothing | None = None) -> Expanded:
        deviations = values - weights @ values
        return Expanded(float(weights @ deviations**2), 2 * weights * deviations, _centring(2 * weights))


@dataclass(frozen=True)
class Deviation:
    """The largest E[q · values] with E[q] = 0 and E[q²] ≤ 1. Its only kink is where all values are the same."""

    def first_smoothing(self, size: float, weights: Array) -> Smoothing:
        return Smoothing(0 * weights, size / 2)

    def expand(self, values: Array, weights: Array, smoothing: Smoothing | None = None) -> Expanded:
        deviations = values - weights @ values
        estimate, width = smoothing or Smoothing(0 * weights, 0.0)
        estimate = np.divide(estimate, weights, out=0 * weights, where=weights > 0)
        shifted = deviations + width * estimate
        length = float(np.sqrt(weights @ shifted**2))
        divisor = max(length, width) or np.inf
        q = shifted / divisor
        gradient = weights * q

        def hessian_times(changes: Array) -> Array:
            radial = np.outer(gradient, gradient @ changes) if length > width else 0.0
            return (_centring(weights)(changes) - radial) / divisor

        value = gradient @ deviations - width / 2 * weights @ (q - estimate) ** 2
        return Expanded(float(value), gradient, hessian_times)


@dataclass(frozen=True)
class TailMean:
    """The mean of the worst `share` of the scenarios; or the worst one, if that is zero.

    It is the largest p · values with Σ p = 1, where each p is between zero and a cap.
    """

    share: float

    def _caps(self, weights: Array) -> Array:
        return np.minimum(weights / self.share, 1.0) if self.share else np.ones(len(weights))

    def first_smoothing(self, size: float, weights: Array) -> Smoothing:
        return Smoothing(weights, size * self._caps(weights).sum())

    def expand(self, values: Array, weights: Array, smoothing: Smoothing | None = None) -> Expanded:
        caps = self._caps(weights)
        if smoothing is None:
            order = np.argsort(-values)
            gradient = np.zeros(len(values))
            gradient[order] = np.diff(np.minimum(np.cumsum(caps[order]), 1.0), prepend=0.0)
            return Expanded(float(gradient @ values), gradient)
        estimate, width = smoothing
        filled = np.divide(estimate, caps, out=0 * caps, where=caps > 0)
        now = _filled(filled + (values - values.max()) / width, caps)
        is_tied = (now > 0) & (now < 1)
        now /= caps @ now  # a narrow width magnifies the threshold's round-off
        value = (caps * now) @ (values - values.max()) + values.max() - width / 2 * caps @ (now - filled) ** 2
        return Expanded(float(value), caps * now, _centring(caps / width * is_tied))


def _filled(levels: Array, caps: Array) -> Array:
    """The levels less one threshold, and clipped to [0, 1], such that caps · that is one."""
    kinks = np.r_[levels, levels - 1]
    order = np.argsort(-kinks)
    slopes = np.cumsum(np.r_[caps, -caps][order])
    sums = np.r_[0.0, np.cumsum(-np.diff(kinks[order]) * np.maximum(slopes[:-1], 0.0))]
    return np.clip(levels - np.interp(1.0, sums, kinks[order]), 0.0, 1.0)


def _centring(weights: Array) -> Callable[[Array], Array]:
    """Multiplies by the Hessian of half the weighted squares of the deviations from the weighted mean."""
    return lambda changes: weights[:, None] * (changes - weights @ changes / (weights.sum() or 1.0))
