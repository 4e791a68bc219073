"""Short steps toward the constraints, within the bounds, for any number of controls."""

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.projection import Polytope

DAMPINGS = 3.0 ** np.arange(-6, 12)  # tried in turn, as shares of the longest row


def normal_step(region: Polytope, weights: Array, room: float, met: float) -> tuple[Array, bool]:
    """The shortest step into the region, in a diagonal norm, and whether it gets there to within `met`.

    If there is none within `room`, it is the damped least-squares step that fits.
    """
    spread, whitened, count = region.spread, region.whitened(weights), len(region.lower)
    found = whitened.nearest(np.zeros(count))
    if found.length <= room and np.abs(found.reached - np.clip(found.reached, region.low, region.high)).max() <= met:
        return found.step / np.sqrt(weights), True
    slacks, longest = spread.on_first(np.eye(len(region.low))).T, spread.norm(whitened.rows).max()
    lower, upper = np.r_[whitened.lower, [-np.inf] * slacks.shape[1]], np.r_[whitened.upper, [np.inf] * slacks.shape[1]]
    for damping in DAMPINGS * longest:
        elastic = Polytope(lower, upper, np.hstack([whitened.rows, damping * slacks]), region.low, region.high, spread)
        if (length := spread.norm(step := elastic.nearest(np.zeros(len(lower))).step[:count])) <= room:
            break
    return step / np.sqrt(weights) * min(1.0, room / (length or room)), False
