"""The tuned numbers of assembly: what sweeps cost, and the steps of differences."""

import math
from dataclasses import dataclass

from fdrom.base.rounding import EPSILON


@dataclass(frozen=True)
class SweepCosts:
    by_entry: float = 1.4  # a difference along one of an entity's entries, over one along a direction
    chunk: int = 1 << 17  # numbers in a chunk of local tensors: few enough to stay in the processor's cache
    directions_in_cache: int = 2  # chunks shrink once there are more directions than this
    dense_gain: float = 12.0  # a matrix product is this much faster for each entry than picking single ones


@dataclass(frozen=True)
class DifferenceSteps:
    """In units of a natural step of the controls."""

    central: float = math.cbrt(EPSILON)  # where a central difference errs least
    boundary_data: float = 1e-4  # long enough to rise above the error of the shape's own difference


SWEEPS = SweepCosts()
DIFFERENCE_STEPS = DifferenceSteps()
