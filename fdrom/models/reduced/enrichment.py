"""An iterate that the whole mesh corrects, for a batch of one instant. There a sweep costs far less than a solve.

What costs one evaluation per direction still comes from the sampled cells: Newton's method, the reduced Jacobian,
sensitivities and the Hessian. A few sweeps correct the residual and the gradient. What they find unbalanced, times the
centre's inverse Jacobian, joins the basis.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array, SolveError, norm, total
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF
from fdrom.models.full import indicator
from fdrom.models.full.local import nearby
from fdrom.models.reduced.basis import ReducedBasis
from fdrom.models.reduced.galerkin import Galerkin, Linearized
from fdrom.models.reduced.iterate import Iterate, Visit
from fdrom.pde.trajectory import Guide


@dataclass(frozen=True)
class Enriching:
    contraction: float = 0.5  # if a larger basis leaves more of the residual than this, the model is out of its depth
    accuracy: float = 1e-3  # of a reduced solve, relative to the step's square, which is the size of what it adds
    rough: float = 0.1  # the relative residual of a solve that only finds a missing direction


ENRICHING = Enriching()


@dataclass(frozen=True)
class SweptVisit(Visit):
    """With the state `u`, and the whole mesh's residual there, by which the integrals are corrected, and its norm."""

    u: Array
    residual: Array
    error: float


@dataclass(frozen=True, kw_only=True)
class EnrichedIterate(Iterate):
    """`model_on` makes the Galerkin model for a larger basis, and `length` is a natural change of the state.

    `offset` is what the sample misses of the reduced residual at the guide, or None at the centre. `adjoint_shift` is
    how far the Lagrangian's adjoint has moved.
    """

    model_on: Callable[[ReducedBasis], Galerkin]
    length: float
    offset: Array | None = None
    adjoint_shift: Array | float = 0.0

    @classmethod
    def of(cls, plain: Iterate, model_on: Callable[[ReducedBasis], Galerkin], length: float) -> Self:
        return cls(plain.model, plain.linear, plain.guide, plain.over_time, model_on=model_on, length=length)

    def _swept(self, x: Array) -> SweptVisit:
        visit = self.visit(x)
        assert isinstance(visit, SweptVisit)
        return visit

    def _solved(self, x: Array) -> SweptVisit:
        model = self.model
        model.system.check_mesh(x)
        assert model.basis.projection is not None
        return self._best(x, self.guide.y + model.basis.projection.sensitivities @ (x - self.guide.x), self.linear)

    def _best(self, x: Array, y: Array, nearest: Linearized) -> SweptVisit:
        """A linear prediction, or the Galerkin solution from it. Under convection, the first is often the better."""
        point = self.model.point
        visits = [self._on_the_mesh(x, y)]
        if self.offset is not None:
            moved = float(np.linalg.norm(y - self.guide.y))
            tolerance = max(ENRICHING.accuracy * moved * min(1.0, moved / self.length), ROUND_OFF * point.state_size)
            with suppress(SolveError):
                visits.append(self._on_the_mesh(x, self.model.solve(nearest, x - point.x, y, tolerance, self.offset)))
        return min(visits, key=lambda visit: visit.error)

    def _on_the_mesh(self, x: Array, y: Array) -> SweptVisit:
        point = self.model.point
        instant, sums = nearby(point, x, point.u + self.model.basis.vectors @ y[0])
        error = float(np.nan_to_num(norm(point.comm, instant.residual), nan=np.inf))
        return SweptVisit(x, y, sums.integrals(point.system), self.guide.stepwise, instant.u, instant.residual, error)

    def states(self, x: Array) -> Guide:
        u = self._swept(x).u
        return lambda _: u

    def judged(self, x: Array) -> tuple[Visit, float]:
        point = self.model.point
        visit = self._swept(x)
        return visit, indicator.of_one_instant(point.last, x - point.x, visit.residual)

    def _guided_by(self, guide: SweptVisit) -> Self:
        model = self.model
        tested = total(model.point.comm, guide.residual @ model.basis.vectors)
        sampled = model.equations.residual(0, model.coordinates(0, guide.y, guide.x - model.point.x))
        return replace(self, guide=guide, offset=tested - sampled)

    def recentred(self, x: Array, weights: Array) -> Self:
        """The basis is enriched at `x` first."""
        point = self.model.point
        step = point.step
        delta = x - point.x
        rough = self._swept(x)
        correction = step.tangents(point.last.values, rough.residual, ENRICHING.rough)
        with step.counters.doing("basis"):
            basis, coordinates = self.model.basis.extended(correction[:, None])
        y = np.pad(rough.y, ((0, 0), (0, basis.size - self.model.size)))
        there = replace(self, model=self.model_on(basis))._guided_by(replace(rough, y=y))
        guide = there._best(x, y - coordinates.T, there.model.centre)
        solved = HALF_PRECISION * float(norm(point.comm, point.last.forcing[1] @ delta))
        if not guide.error <= max(ENRICHING.contraction * rough.error, solved):
            raise SolveError("the reduced state cannot follow this step")
        there = there._guided_by(guide)
        factors = weights @ step.outputs.expand(rough.integrals)[1]
        unbalanced = step.state_gradient(there._with_adjoint(factors), factors)
        shift = step.backward(point.last.values, unbalanced, ENRICHING.rough)
        there = replace(there, adjoint_shift=self.adjoint_shift + shift, linear=there.model.linearize(delta, guide.y))
        there.remember(guide)
        return there

    def _with_adjoint(self, factors: Array) -> Values:
        point = self.model.point
        u = self.guide.u if isinstance(self.guide, SweptVisit) else point.u
        return point.step.values(u, self.guide.x, point.last_adjoints @ factors + self.adjoint_shift)

    def gradient(self, factors: Array) -> Array:
        """Its error is the product of the adjoint's and the sensitivities'."""
        if self.offset is None:
            return super().gradient(factors)
        sensitivities = self.linear.kept[0, "directions"][0, : self.model.size]
        return swept_gradient(self.model.basis, self._with_adjoint(factors), self.guide.x, factors, sensitivities)


def swept_gradient(basis: ReducedBasis, values: Values, x: Array, factors: Array, sensitivities: Array) -> Array:
    """The Lagrangian's by the controls, on the whole mesh, at `values` with an adjoint. y follows the sensitivities."""
    step = basis.point.step
    by_state = step.state_gradient(values, factors)
    through_state = total(step.comm, by_state @ basis.vectors) @ sensitivities
    return step.control_gradient(values, x, factors, by_state) + through_state
