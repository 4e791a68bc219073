"""The outcome of the test of convergence."""

from collections.abc import Sequence
from dataclasses import dataclass

from fdrom.arrays import Array


@dataclass(frozen=True)
class Direction:
    """A change of the controls, with the Lagrangian's first and second derivative along it."""

    change: Array
    derivative: float
    curvature: float
    least_gain: float = 0.0  # a shorter step that promises no more is not worth a solve

    def gain(self, share: float = 1.0) -> float:
        return -share * (self.derivative + share * self.curvature / 2)


@dataclass(frozen=True)
class Verdict:
    """What the test of convergence found. `distance` is the optimality or a violation, over its tolerance.

    A point `is_noise` if all that is left to gain is within the error of a solve. `value_error` is the Lagrangian's,
    and `worthwhile` the least gain in it that counts. `escapes` may lead off a saddle, a maximum or a plateau.
    """

    optimality: float
    distance: float
    is_noise: bool
    multipliers: Array
    value_error: float = 0.0
    worthwhile: float = 0.0
    newton: Direction | None = None
    escapes: Sequence[Direction] = ()
    reported_multipliers: Array | None = None  # better ones than those on which the test rests

    @property
    def has_passed(self) -> bool:
        return self.distance <= 1 and not self.escapes
