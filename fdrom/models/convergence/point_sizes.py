"""The sizes of a point that the test of convergence holds it against, and that test's thresholds.

An offset can only inflate a size. So the least of several is taken, down to a floor that keeps zero within reach.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdrom.base import Array
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF
from fdrom.models.full.sizes import LEAST_VALUE
from fdrom.optimize.limits import Limits
from fdrom.optimize.protocol import Point


@dataclass(frozen=True)
class Thresholds:
    slack: float = 10.0  # Newton's step may be this many tolerances long, as the gain is its square
    far_outside: float = 1e-2  # a violation, over the constraint's terms, that is left to the method
    doubts: int = 3  # negative curvatures, and faint gradients, that are tried; limits may block the strongest
    nearby: float = 0.03  # the last step's Hessian serves if that step was this short beside the point's sizes,
    secant_error: float = 0.3  # and if it predicted the gradient's change to this relative error
    least_real: float = 1e-2  # a natural step that moves the state by less than this share of its length is a guess
    perfect: float = 0.1  # a fit is perfect if Newton's step would gain this share of the objective
    forcing: float = 1e-3  # a search that has failed the point ends when it can add no more than this share


THRESHOLDS = Thresholds()


class _Values(NamedTuple):
    x: Array
    values: Array
    gradients: Array


@dataclass(frozen=True)
class Survey:
    """A point, with values and gradients in any units. Lengths are in units of the state.

    `roots` are the changes of state for a unit of each control, with their `real_shares`; the rest is a floor.
    `state_terms` are Σ |∂value/∂uᵢ · uᵢ| for each value, and `centred_terms` the same with each field less its mean.
    """

    point: Point
    limits: Limits
    roots: Array
    real_shares: Array
    state_terms: Array
    centred_terms: Array
    state_size: float
    start: Array

    def length(self, controls: Array) -> float:
        return float(self.limits.spread.norm(controls * self.roots))

    @cached_property
    def radius(self) -> float:
        """The point's size."""
        return max(self.length(self.point.x), self.state_size)

    @cached_property
    def vanished(self) -> float:
        """A size for controls that tend to zero together with all else, and so have none of their own."""
        return HALF_PRECISION * self.length(self.start)

    @cached_property
    def terms(self) -> Array:
        """How much each value changes, to first order, if every unknown and control changes by its own size."""
        terms = self.state_terms + self.limits.spread.dot(np.abs(self.point.gradients), np.abs(self.point.x))
        # A value may read only controls that are zero. They count as a share of the others, or of the state.
        return np.maximum(terms, LEAST_VALUE * self.steepest_changes)

    @cached_property
    def steepest_changes(self) -> Array:
        """How much each value changes over a step as long as the point, in its steepest direction."""
        length = max(min(self.length(self.point.x), self.state_size), LEAST_VALUE * self.radius, self.vanished)
        return length * self.limits.spread.norm(self.point.gradients / self.roots)

    def violations(self, error: float = ROUND_OFF) -> Array:
        """How far each constraint is outside its bounds, beyond this relative error, as a share of its size."""
        values = self.point.values
        terms = self.terms[1:]
        bounds = np.abs(np.clip(values[1:], self.limits.floor, self.limits.ceiling))
        sizes = np.where(bounds > 0, np.clip(bounds, LEAST_VALUE * terms, terms), terms)
        # A step mixes the controls, so its round-off reaches those that are zero too.
        round_off = ROUND_OFF * (bounds + self.steepest_changes[1:])
        excess = np.abs(self.limits.excess(values)) - round_off - error * terms
        return np.array([ratio(max(amount, 0.0), size) for amount, size in zip(excess, sizes, strict=True)])

    @property
    def is_far_outside(self) -> bool:
        return bool((self.violations(THRESHOLDS.far_outside) > 0).any())

    def of_the_violation(self) -> "Survey":
        """The same point in another problem: that of the least squared violation, within the controls' bounds."""
        point = self.point
        excess = self.limits.excess(self.point.values)
        squares = _Values(point.x, np.array([excess @ excess / 2]), (excess @ point.gradients[1:])[None])
        limits = replace(self.limits, floor=excess[:0], ceiling=excess[:0])
        whole, centred = (np.abs(excess)[None] @ terms[1:] for terms in (self.state_terms, self.centred_terms))
        return replace(self, point=squares, limits=limits, state_terms=whole, centred_terms=centred)


def ratio(amount: float, size: float) -> float:
    return amount / size if size else np.inf if amount else 0.0
