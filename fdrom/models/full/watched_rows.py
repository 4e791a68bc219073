"""Which rows of the constraints at every step get exact gradients. Each costs an adjoint."""

from dataclasses import dataclass

import numpy as np

from fdrom.base import Array
from fdrom.pde.trajectory import Trajectory


@dataclass(frozen=True)
class Nearness:
    near: float = 0.1  # a row may soon be active within this share of its constraint's range over time,
    at_bound: float = 1e-5  # and is active within this share of its scale


NEARNESS = Nearness()


class Watchlist:
    """The rows that have been near a bound, as (step, constraint). A method that has no model needs `every` row."""

    def __init__(self, system: Trajectory, every: bool) -> None:
        self.rows = system.time_integrals.steps
        self.floor, self.ceiling = (bound[self.rows - 1] for bound in system.constraint_bounds)
        self.watched = np.full(self.rows.shape, every)

    def rows_that_matter(self, outputs: Array, scales: Array, are_others_predicted: bool) -> Array:
        """All that are watched; or only those at a bound, and the peaks near or past one with their neighbours."""
        values = outputs[self.rows]
        excess = np.maximum(self.floor - values, values - self.ceiling)
        is_near = excess >= -NEARNESS.near * np.ptp(values, axis=0)
        is_at_bound = np.abs(excess) <= NEARNESS.at_bound * scales[self.rows]
        self.watched |= is_near | is_at_bound
        if not are_others_predicted:
            return self.watched.copy()
        padded = np.pad(excess, ((2, 2), (0, 0)), constant_values=-np.inf)
        peaks = (padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:])
        return ((peaks[:-2] | peaks[1:-1] | peaks[2:]) & is_near) | is_at_bound
