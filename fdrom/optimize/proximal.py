"""The proximal term ½ strength ‖x − start‖², which `pqn` adds to the objective until the gains are small.

It keeps a design soft for as long as its layout still changes. Without it, controls lock at their bounds early, and
often in a poor local optimum. Its strength is zero unless most controls have two bounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from fdrom.arrays import Array
from fdrom.base.control_layout import ControlLayout
from fdrom.optimize.metric import Norm
from fdrom.optimize.progress import Progress


@dataclass(frozen=True)
class ProximalTuning:
    """Both are the strength times the squared norm of the controls' ranges, over a change of the objective."""

    first: float = 4.0  # over its change across those ranges, so that a first step goes a quarter of the way
    per_gain: float = 1000.0  # at most, over the last step's gain, so that it falls only as the design settles


TUNING = ProximalTuning()


@dataclass(frozen=True)
class ProximalTerm:
    """`span` is the squared norm of the controls' ranges."""

    strength: float
    span: float
    start: Array
    norm: Norm
    spread: ControlLayout

    @classmethod
    def of(cls, progress: Progress, is_wanted: bool) -> "ProximalTerm":
        """With the strength that the run has come to, or else a first one."""
        model = progress.model
        spread = model.limits.spread
        ranges = np.nan_to_num(model.limits.upper - model.limits.lower, posinf=0.0)
        ranges *= spread.mostly(ranges > 0)
        span = float(spread.dot(ranges, model.norm.plain * ranges))
        strength = progress.state.proximal_strength
        if strength is None:
            change = float(spread.dot(np.abs(progress.point.gradients[0]), ranges))
            strength = TUNING.first * change / span if span and is_wanted else 0.0
        return cls(strength, span, model.start, model.norm, spread)

    def __call__(self, x: Array) -> float:
        return float(self.spread.dot(x - self.start, self.gradient(x))) / 2 if self.strength else 0.0

    def gradient(self, x: Array) -> Array:
        return self.strength * self.norm.times(x - self.start) if self.strength else np.zeros_like(x)

    def faded(self, gain: float, noise: float) -> "ProximalTerm":
        """After a step with this gain. It ends at zero, once all that it could add is noise."""
        if not self.strength:
            return self
        strength = min(self.strength, TUNING.per_gain * gain / self.span)
        return replace(self, strength=strength if strength * self.span > noise else 0.0)
