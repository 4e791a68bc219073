"""The nonlinear reduced model away from its centre, where steps are taken between two full solves.

What costs one evaluation per direction comes from the sampled cells: Newton's method, the reduced Jacobian,
sensitivities and the Hessian. A few sweeps over the whole mesh correct the residual and the gradient. What they find
unbalanced, times the centre's inverse Jacobian, joins the basis.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array, SolveError, norm, total
from fdrom.models.full.local import nearby
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling
from fdrom.models.reduced.galerkin import Galerkin, Linearization
from fdrom.pde.system import System
from fdrom.reduction.basis import Basis


@dataclass(frozen=True)
class Following:
    contraction: float = 0.5  # if a larger basis leaves more of the residual than this, the model is out of its depth
    solved: float = 1e-8  # but a residual below this share of an unchanged state's need not fall further
    accuracy: float = 1e-3  # of a reduced solve, relative to the step's square, which is the size of what it adds,
    finest: float = 1e-12  # and at best relative to the state
    rough: float = 0.1  # the relative residual of a solve that only finds a missing direction
    remembered: int = 3  # earlier visits, as a step, its correction and its prediction ask for the same


FOLLOWING = Following()


@dataclass(frozen=True)
class Visit:
    """A reduced state `y` at `x`, the whole mesh's residual there and its norm, and integrals corrected by it."""

    x: Array
    y: Array
    u: Array
    residual: Array
    error: float
    integrals: Array


@dataclass(frozen=True)
class ReducedIterate:
    """`sample` makes the Galerkin model for a basis. `guide` is the latest reduced centre, `linear` the model there.

    `offset` is what the sample misses of the reduced residual there, and `adjoint_shift` how far the adjoint has moved.
    """

    system: System
    point: FullPoint
    scaling: Scaling
    sample: Callable[[Basis, Linearization], Galerkin]
    basis: Basis
    at_centre: Linearization
    linear: Linearization
    guide: Visit
    model: Galerkin | None = None
    offset: Array | float = 0.0
    adjoint_shift: Array | float = 0.0
    _visits: dict[bytes, Visit] = field(default_factory=dict, init=False)

    def visit(self, x: Array) -> Visit:
        if x.tobytes() not in self._visits:
            self.system.check_mesh(x)
            best = self._best(x, self.guide.y + self.at_centre.sensitivities @ (x - self.guide.x), self.linear.jacobian)
            for key in list(self._visits)[: -FOLLOWING.remembered]:
                del self._visits[key]
            self._visits[x.tobytes()] = best
        return self._visits[x.tobytes()]

    def _best(self, x: Array, y: Array, jacobian: Array) -> Visit:
        """A linear prediction, or the Galerkin solution from it. Under convection, the first is often the better."""
        visits = [self._judged(x, y)]
        if self.model is not None:
            moved = float(np.linalg.norm(y - self.guide.y))
            scaling = self.scaling
            tolerance = max(
                FOLLOWING.accuracy * moved * min(1.0, moved / scaling.length), FOLLOWING.finest * scaling.state_size
            )
            with suppress(SolveError):
                visits.append(self._judged(x, self.model.solve(x - self.point.x, y, tolerance, jacobian, self.offset)))
        return min(visits, key=lambda visit: visit.error)

    def _judged(self, x: Array, y: Array) -> Visit:
        instant, sums = nearby(self.point, x, self.point.u + self.basis @ y)
        error = float(np.nan_to_num(norm(self.point.comm, instant.residual), nan=np.inf))
        return Visit(x, y, instant.u, instant.residual, error, sums.integrals(self.point.system))

    def _guided_by(self, guide: Visit) -> "ReducedIterate":
        assert self.model is not None
        tested = total(self.point.comm, guide.residual @ self.basis)
        return replace(self, guide=guide, offset=tested - self.model.residual(guide.y, guide.x - self.point.x))

    def _with_adjoint(self, factors: Array) -> Values:
        return self.system.values(self.guide.u, self.guide.x, self.point.last_adjoints @ factors + self.adjoint_shift)

    def recentred(self, x: Array, factors: Array) -> "ReducedIterate":
        """With the basis enriched at `x`, and that as the guide. `factors` weigh the integrals in the Lagrangian."""
        point = self.point
        system = self.system
        rough = self.visit(x)
        delta = x - self.point.x
        correction = system.tangents(point.last.values, rough.residual, FOLLOWING.rough)[:, None]
        with system.counters.doing("basis"):
            basis, coordinates = self.basis.extended(system.masses, system.homogeneous(correction))
            at_centre = self.at_centre.extended(point, basis)
        y = np.pad(rough.y, (0, at_centre.size - len(rough.y)))
        model = self.sample(basis, at_centre)
        there = replace(self, basis=basis, at_centre=at_centre, model=model)._guided_by(replace(rough, y=y))
        guide = there._best(x, y - coordinates[:, 0], at_centre.jacobian)
        solved = FOLLOWING.solved * float(norm(point.comm, point.last.forcing[1] @ delta))
        if not guide.error <= max(FOLLOWING.contraction * rough.error, solved):
            raise SolveError("the reduced state cannot follow this step")
        there = there._guided_by(guide)
        shift = system.backward(
            point.last.values, system.state_gradient(there._with_adjoint(factors), factors), FOLLOWING.rough
        )
        there = replace(there, adjoint_shift=self.adjoint_shift + shift, linear=model.linearize(guide.y, delta))
        there._visits[x.tobytes()] = guide
        return there

    def gradient(self, factors: Array) -> Array:
        """The Lagrangian's at the guide. Its error is the product of the adjoint's and the sensitivities'."""
        system = self.system
        inputs = self._with_adjoint(factors)
        by_state = system.state_gradient(inputs, factors)
        through_state = total(system.comm, by_state @ self.basis) @ self.linear.sensitivities
        return system.control_gradient(inputs, self.guide.x, factors, by_state) + through_state
