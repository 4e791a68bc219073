"""The Galerkin model away from its centre, where the inner iterations take it between two full solves."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fdrom.base import Array, SolveError
from fdrom.base.rounding import ROUND_OFF
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.indicator import OverTime
from fdrom.models.reduced.galerkin import Galerkin, Linearized
from fdrom.pde.trajectory import Guide


@dataclass(frozen=True)
class Visiting:
    remembered: int = 3  # earlier visits, as a step, its correction and its prediction ask for the same


VISITING = Visiting()


@dataclass(frozen=True)
class Visit:
    """The reduced states at `x`, with the integrals and the constraints at every step."""

    x: Array
    y: Array
    integrals: Array
    stepwise: Array


@dataclass(frozen=True)
class Iterate:
    """`guide` is the latest reduced centre, and `linear` has the model's derivatives there."""

    model: Galerkin
    linear: Linearized
    guide: Visit
    over_time: OverTime
    _visits: dict[bytes, Visit] = field(default_factory=dict, init=False)

    @classmethod
    def at_the_centre(cls, model: Galerkin) -> Self:
        point = model.point
        centre = Visit(point.x, model.centre.y, point.integrals, point.outputs[point.time_integrals.steps])
        return cls(model, model.centre, centre, OverTime(point))

    def visit(self, x: Array) -> Visit:
        if x.tobytes() not in self._visits:
            self.remember(self._solved(x))
        return self._visits[x.tobytes()]

    def remember(self, visit: Visit) -> None:
        for key in list(self._visits)[: -VISITING.remembered]:
            del self._visits[key]
        self._visits[visit.x.tobytes()] = visit

    def _solved(self, x: Array) -> Visit:
        model = self.model
        delta = x - model.point.x
        y = model.predicted(self.linear, delta)
        tolerance = max(PRECISION.loosest * np.linalg.norm(y, axis=1).max(), ROUND_OFF * model.point.state_size)
        y = model.solve(self.linear, delta, y, tolerance)
        return Visit(x, y, *model.outputs(delta, y))

    def states(self, x: Array) -> Guide:
        """The best that is known of them without a further solve."""
        model = self.model
        basis = model.basis
        delta = x - model.point.x
        known = self._visits.get(x.tobytes())
        y = model.predicted(self.linear, delta) if known is None else known.y
        return lambda n: basis.state(n, y[basis.point.system.numbering.places[n]], delta)

    def judged(self, x: Array) -> tuple[Visit, float] | None:
        """With its error indicator. None if the initial or boundary values are nonlinear in the controls."""
        if not self.model.system.is_lifting_affine:
            return None
        try:
            visit = self.visit(x)
        except SolveError:
            guide = self.guide
            return replace(guide, x=x, integrals=np.nan * guide.integrals, stepwise=np.nan * guide.stepwise), np.inf
        return visit, self.over_time(x, self.states(x))

    def recentred(self, x: Array, weights: Array) -> Self:
        """With `x` as the guide. `weights` are the Lagrangian's, on the outputs."""
        guide = self.visit(x)
        there = replace(self, guide=guide, linear=self.model.linearize(x - self.model.point.x, guide.y))
        there.remember(guide)
        return there

    def gradient(self, factors: Array) -> Array:
        """That of Σ factors · integrals, at the guide."""
        return factors @ self.linear.gradients
