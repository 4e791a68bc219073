"""Merit functions, which weigh the objective against the constraints' violation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array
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
    multiplier_margin: float = 1.5  # a penalty is exact only above the multipliers' norm, which is an estimate
    rise_margin: float = 2.0  # half of what a step gains in feasibility must outweigh the objective's rise
    round_off: float = 1e-14  # a smaller gain in feasibility is none, and would call for an endless penalty


TUNING = PenaltyTuning()


def needed_penalty(multipliers: Array, rise: float, gain: float) -> float:
    """The exact penalty that favours a step which adds `rise` to the objective, and takes `gain` off the violation."""
    for_the_step = TUNING.rise_margin * rise / gain if gain > TUNING.round_off else 0.0
    return max(TUNING.multiplier_margin * float(np.linalg.norm(multipliers)), for_the_step)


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
