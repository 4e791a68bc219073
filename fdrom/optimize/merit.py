"""Merit functions, which weigh the objective against the constraints' violation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array
from fdrom.base.rounding import ROUND_OFF
from fdrom.optimize.limits import Limits

Merit = Callable[[Array], float]  # of the objective's and the constraints' values


@dataclass(frozen=True)
class ExactPenalty:
    """objective + penalty · ‖violation‖₂, and infinite at a violation beyond `farthest`."""

    limits: Limits
    penalty: float
    farthest: float = np.inf

    def __call__(self, values: Array) -> float:
        violation = self.limits.infeasibility(values)
        return float(values[0]) + self.penalty * violation if violation <= self.farthest else np.inf


@dataclass(frozen=True)
class PenaltyTuning:
    margin: float = 2.0  # over the least exact penalty, which is only estimated


TUNING = PenaltyTuning()


def needed_penalty(multipliers: Array, rise: float = 0.0, gain: float = 0.0) -> float:
    """The exact penalty that favours a step which adds `rise` to the objective, and takes `gain` off the violation."""
    for_the_step = rise / gain if gain > ROUND_OFF else 0.0  # a gain that is round-off would call for an endless one
    return TUNING.margin * max(float(np.linalg.norm(multipliers)), for_the_step)


def next_penalty(penalty: float, needed: float) -> float:
    """Powell's rule. It rises at once, and falls by halves, as the multipliers of a poor start may be far too large."""
    return max(needed, (needed + penalty) / 2)


@dataclass(frozen=True)
class AugmentedLagrangian:
    """objective + estimates · (c − s) + ½ penalty ‖c − s‖², at the best slacks s within the constraints' bounds."""

    limits: Limits
    estimates: Array
    penalty: float

    def slacks(self, values: Array) -> Array:
        return np.clip(values[1:] + self.estimates / self.penalty, self.limits.floor, self.limits.ceiling)

    def gap(self, values: Array) -> Array:
        return values[1:] - self.slacks(values)

    def multipliers(self, values: Array) -> Array:
        shifted = values[1:] + self.estimates / self.penalty
        return self.penalty * (shifted - self.slacks(values))

    def active(self, values: Array) -> Array:
        """Which constraints have their slack at a bound."""
        slacks = self.slacks(values)
        return (slacks <= self.limits.floor) | (slacks >= self.limits.ceiling)

    def __call__(self, values: Array) -> float:
        gap = self.gap(values)
        return float(values[0] + gap @ (self.estimates + self.penalty / 2 * gap))
