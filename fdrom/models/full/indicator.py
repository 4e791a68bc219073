"""The error indicator of predicted states: the residual that they leave, over what there is to balance."""

import numpy as np

from fdrom.base import Array, norm
from fdrom.models.full.point import FullPoint
from fdrom.pde.instant import Instant
from fdrom.pde.trajectory import Guide

CHECKED_STEPS = 4  # each costs three residuals, so a sweep over all would cost more than the reduced solve


def of_one_instant(centre: Instant, step: Array, residual: Array) -> float:
    """What there is to balance is the residual of the unchanged state, to first order in the step."""
    unbalanced = centre.forcing_along(step[:, None])[1]
    left, whole = norm(centre.system.comm, np.column_stack([residual, unbalanced]))
    indicator = float(left / (whole or np.inf))
    return indicator if np.isfinite(indicator) else np.inf


class OverTime:
    """Judges on the whole mesh, at a few steps.

    Two things are to be balanced in a step. The new controls unbalance the unchanged state. And the change that earlier
    steps have left moves on, also where no control acts: its residual is that of a change which is held as it was.
    """

    def __init__(self, point: FullPoint) -> None:
        self.point = point
        self.system = point.system
        self._at_centre: dict[int, Array] = {}

    def __call__(self, x: Array, predicted: Guide) -> float:
        with self.system.counters.doing("assembly"):
            sizes = [self._sizes(x, predicted, n) for n in self.system.evenly_spaced(CHECKED_STEPS)]
        left, *unbalanced = np.linalg.norm(list(self.system.members.merged(sizes)), axis=0)
        if not np.isfinite(left):
            return np.inf
        # A trial state may lie outside a form's domain where the predicted one does not.
        return float(left / (np.nansum(unbalanced) or np.inf))

    def _sizes(self, x: Array, predicted: Guide, n: int) -> Array:
        system = self.system
        centre = self.point.states
        moved = {k: predicted(k) for k in (*system.numbering.read_by(n), n)}
        # Boundary values follow the controls in any case.
        unchanged = {k: np.where(system.is_fixed, state, centre[k]) for k, state in moved.items()}
        trials = [moved, unchanged]
        if system.depth:
            before = system.numbering.before(n, 1)
            trials.append(moved | {n: np.where(system.is_fixed, moved[n], moved[before] + centre[n] - centre[before])})
        if n not in self._at_centre:
            self._at_centre[n] = self.point.solve.instant(n).residual
        residuals = [system.instant(x, states, n).residual for states in trials]
        return norm(system.comm, np.column_stack(residuals) - self._at_centre[n][:, None])
