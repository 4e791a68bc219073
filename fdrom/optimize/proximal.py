"""A pull toward the start, ½ strength ‖x − start‖², which `pqn` adds to the objective until the gains are small.

It keeps a design soft for as long as its layout still changes. Without it, controls lock at their bounds early, and
often in a poor local optimum. There is no pull unless most controls have two bounds.
"""

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.progress import Progress
from fdrom.optimize.protocol import Norm

# The strength, times the squared norm of the controls' ranges: at first, over the objective's change across those
# ranges; and later at most, over the last step's gain. In one step it falls to no less than `FADE` of itself.
FIRST, PER_GAIN, FADE = 4.0, 1000.0, 0.15


class Pull:
    """Its strength is kept in the optimizer's memory. `span` is the squared norm of the ranges."""

    def __init__(self, progress: Progress, norm: Norm) -> None:
        self.progress, self.norm, self.dot = progress, norm, progress.limits.spread.dot
        ranges = np.nan_to_num(progress.limits.upper - progress.limits.lower, posinf=0.0)
        ranges *= progress.limits.spread.mostly(ranges > 0)
        self.span = float(self.dot(ranges, norm.plain * ranges))
        if progress.memory.pull is None:
            change = float(self.dot(np.abs(progress.point.gradients[0]), ranges))
            progress.memory.pull = FIRST * change / self.span if self.span else 0.0

    @property
    def strength(self) -> float:
        return self.progress.memory.pull or 0.0

    def gradient(self, x: Array) -> Array:
        return self.strength * self.norm.times(x - self.progress.model.start) if self.strength else np.zeros_like(x)

    def energy(self, x: Array) -> float:
        return float(self.dot(x - self.progress.model.start, self.gradient(x))) / 2 if self.strength else 0.0

    def fade(self, gain: float) -> None:
        if self.strength:
            strength = min(self.strength, max(FADE * self.strength, PER_GAIN * gain / self.span))
            self.progress.memory.pull = strength if strength * self.span > self.progress.noise else 0.0
