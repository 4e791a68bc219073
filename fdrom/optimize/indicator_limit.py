"""A limit on a step's error indicator, which keeps a trust region to steps that Newton's method follows without help.

A *rescue*, by pseudo-time steps or a homotopy, costs several ordinary solves. They are common where a shock moves.
"""

import sys
from dataclasses import dataclass

import numpy as np

from fdrom.optimize.state import OptimizerState

UNLIMITED = sys.float_info.max  # a checkpoint holds no infinity


@dataclass(frozen=True)
class IndicatorTuning:
    short: float = 1e-3  # the indicator of a shorter step may be noise
    least: float = 0.1  # if steps with so good a prediction need help too, no limit will spare it
    most: float = 0.3  # the loosest limit after a rescue, and the one for a first step
    saturated: float = 2.0  # an indicator beyond this no longer tells long steps from short ones
    cut: float = 0.5  # after a rescue, steps keep to this share of its indicator
    growth: float = 1.05  # of the limit with each other step, so that one hard stretch does not slow the whole run


TUNING = IndicatorTuning()


def needs_a_rescue(state: OptimizerState, length: float, indicator: float) -> bool:
    """Whether a step is likely to.

    Before any step has shown that, the sign is a predicted state that would be of no use within one natural step.
    """
    if length <= TUNING.short:
        return False
    if state.iteration == 0:
        return max(TUNING.most, length) < indicator < TUNING.saturated
    return state.indicator_limit is not None and indicator > state.indicator_limit


def limit_after_a_rescue(limit: float | None, indicator: float) -> float:
    """No limit is left if short steps need help too, or if the indicator is too large to tell steps apart."""
    if limit in (TUNING.least, UNLIMITED) or not TUNING.least < indicator < (limit or TUNING.saturated):
        return UNLIMITED
    return float(np.clip(TUNING.cut * indicator, TUNING.least, TUNING.most))


def relaxed_limit(limit: float | None) -> float | None:
    return None if limit is None else min(TUNING.growth * limit, UNLIMITED)
