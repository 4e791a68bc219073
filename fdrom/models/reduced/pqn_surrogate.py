"""The reduced model of `pqn`: states and adjoints from the span of the last ones, on every cell."""

import logging

import numpy as np

from fdrom.base import Array, SolveError
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.context import Anchor
from fdrom.models.full.point import FullPoint
from fdrom.models.full.solution import ForwardSolve
from fdrom.models.full.solver import FullModel

logger = logging.getLogger("fdrom")


class Sketcher:
    """The optimizers' `Surrogate`. It knows a steady problem's constraints that read no state.

    If it `is_reduced`, it sketches the rest. Each failure in a row doubles the number of steps for which it does not.
    So few sketches are wasted, and no pause is longer than the failures before it have lasted.
    """

    sampled_fraction = 1.0

    def __init__(self, full: FullModel, start: FullPoint, is_reduced: bool) -> None:
        self.full = full
        self.system = full.system.step
        self.is_reduced = is_reduced and full.system.is_single
        self.basis_size = 0
        self._u = start.u
        self._is_known = np.zeros(len(start.outputs) - 1, bool)
        if full.system.is_single:
            self._is_known[:] = [not self.system.reads_states(output) for output in self.system.outputs.masks[1:]]
        self._remembered: Anchor | None = None
        self._pause = 0
        self._next_pause = 0

    def foresee(self, x: Array) -> Array:
        system = self.system
        self.full.system.check_mesh(x)
        if not self._is_known.any():
            return np.full(len(self._is_known), np.nan)
        outputs = system.outputs.expand(system.integrals(system.values(self._u, x)))[0]
        return np.where(self._is_known, (outputs / self.full.context.scales)[1:], np.nan)

    def sketch(self, x: Array) -> FullPoint | None:
        if not self.is_reduced:
            return None
        last = self.full.context.anchor
        assert last is not None
        if last is not self._remembered:
            self.basis_size = self.system.remember(last.solve.last.u, self.full.system.free(last.adjoints[1]))
            self._remembered = last
        if self._pause or not self.basis_size:
            self._pause = max(0, self._pause - 1)
            return None
        try:
            sketch = self._solve_roughly(self.full.agreed(x), last)
        except SolveError as failure:
            logger.debug("This step takes a full solve, as %s.", failure)
            self._pause = self._next_pause
            self._next_pause = 2 * self._next_pause + 1
            return None
        self._next_pause = 0
        return sketch

    def _solve_roughly(self, x: Array, last: Anchor) -> FullPoint:
        """The equations that are not reduced are solved as after any long step."""
        system = self.system
        system.counters.counts["reduced_solves"] += 1
        u, error = system.solve(x, last.solve.last.u, PRECISION.loosest, 0, {}, is_rough=True)
        solve = ForwardSolve.of_one_instant(self.full.system, x, u, error, last.adjoints)
        sketch = FullPoint(self.full.context, solve, PRECISION.loosest, is_rough=True)
        if not system.controls.spread.is_finite(sketch.gradients):
            raise SolveError("the reduced model's gradient is not finite")
        return sketch
