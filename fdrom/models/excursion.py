"""The nonlinear reduced model away from its centre, where steps are taken between two full solves.

What costs one evaluation per direction comes from the sampled cells: Newton's method, the reduced Jacobian,
sensitivities and the Hessian. A few sweeps over the whole mesh correct the residual and the gradient. What they find
unbalanced, times the centre's inverse Jacobian, joins the basis.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array
from fdrom.errors import SolveError
from fdrom.models.full import FullPoint
from fdrom.models.galerkin import Galerkin, Linearization
from fdrom.models.scaling import Scaling
from fdrom.parallel import norm, total
from fdrom.reduction.basis import gram_schmidt

CONTRACTION = 0.5  # if a larger basis leaves more of the residual than this, the model is out of its depth


@dataclass(frozen=True)
class Visit:
    """A reduced state `y` at `x`, the whole mesh's residual there and its norm, and integrals corrected by it."""

    x: Array
    y: Array
    u: Array
    residual: Array
    error: float
    integrals: Array


class Excursion:
    """`sample` makes the Galerkin model for a basis. `guide` is the latest reduced centre, `linear` the model there."""

    def __init__(
        self,
        point: FullPoint,
        basis: Array,
        linear: Linearization,
        scaling: Scaling,
        sample: Callable[[Array, Linearization], Galerkin],
    ) -> None:
        self.point, self.system, self.scaling, self.sample = point, point.system, scaling, sample
        self.basis, self.at_centre, self.linear = basis, linear, linear
        self.guide = Visit(point.x, np.zeros(linear.size), point.u, np.zeros(len(point.u)), 0.0, point.integrals)
        self.model: Galerkin | None = None
        self._adjoint_shift = np.zeros(len(point.u))
        self._offset = np.zeros(linear.size)
        self._visits: dict[bytes, Visit] = {}

    def visit(self, x: Array) -> Visit:
        if x.tobytes() not in self._visits:
            self.system.check_mesh(x)
            best = self._best(x, self.guide.y + self.at_centre.sensitivities @ (x - self.guide.x), self.linear.jacobian)
            self._visits = dict(list(self._visits.items())[-3:]) | {x.tobytes(): best}
        return self._visits[x.tobytes()]

    def _best(self, x: Array, y: Array, jacobian: Array | None) -> Visit:
        """A linear prediction, or the Galerkin solution from it. Under convection, the first is often the better."""
        visits = [self._judged(x, y)]
        if self.model is not None:
            moved = float(np.linalg.norm(y - self.guide.y))
            tolerance = max(1e-3 * moved * min(1.0, moved / self.scaling.length), 1e-12 * self.scaling.state_size)
            with suppress(SolveError):
                visits.append(self._judged(x, self.model.solve(x - self.point.x, y, tolerance, jacobian, self._offset)))
        return min(visits, key=lambda visit: visit.error)

    def _judged(self, x: Array, y: Array) -> Visit:
        system = self.system
        u = system.with_boundary_values(self.point.u + self.basis @ y, x)
        inputs = system.values(u, x)
        residual = system.residual(inputs)
        integrals = system.integrals(inputs) - total(system.comm, residual @ self.point.adjoints)
        return Visit(x, y, u, residual, float(np.nan_to_num(norm(system.comm, residual), nan=np.inf)), integrals)

    def _tested(self, residual: Array) -> Array:
        return total(self.system.comm, residual @ self.basis)

    def adjoint(self, factors: Array) -> Array:
        """The Lagrangian's at the guide; `factors` weigh the integrals in it."""
        return self.point.adjoints @ factors + self._adjoint_shift

    def recentre(self, x: Array, factors: Array) -> None:
        """Enrich the basis at `x`, and make that the guide. After a `SolveError`, all is as before."""
        before = dict(vars(self))
        try:
            self._recentre(self.visit(x), factors)
        except SolveError:
            vars(self).update(before)
            raise

    def _recentre(self, rough: Visit, factors: Array) -> None:
        point, system, x, delta = self.point, self.system, rough.x, rough.x - self.point.x
        coordinates = self._enrich(point.correction(rough.residual))
        y, self.model = _padded(rough.y, coordinates), self.sample(self.basis, self.at_centre)
        self._offset = self._tested(rough.residual) - self.model.residual(y, delta)
        self.guide = Visit(x, y, rough.u, rough.residual, rough.error, rough.integrals)
        self.guide = guide = self._best(x, y - coordinates, self.at_centre.jacobian)
        if not guide.error <= max(CONTRACTION * rough.error, 1e-8 * float(norm(system.comm, point.forcing[1] @ delta))):
            raise SolveError("the reduced state cannot follow this step")
        unbalanced = system.state_gradient(system.values(guide.u, x, self.adjoint(factors)), factors)
        self._adjoint_shift = self._adjoint_shift + point.correction(unbalanced, transpose=True)
        self._offset = self._tested(guide.residual) - self.model.residual(guide.y, delta)
        self.linear, self._visits = self.model.linearize(guide.y, delta), {x.tobytes(): guide}

    def _enrich(self, vector: Array) -> Array:
        system = self.system
        with system.ledger.doing("basis"):
            self.basis, coordinates = gram_schmidt(system.mass.mat, system.homogeneous(vector[:, None]), self.basis)
            self.at_centre = self.at_centre.extended(self.point, self.basis)
        return coordinates[:, 0]

    def gradient(self, factors: Array) -> Array:
        """The Lagrangian's at the guide. Its error is the product of the adjoint's and the sensitivities'."""
        system, guide = self.system, self.guide
        inputs = system.values(guide.u, guide.x, self.adjoint(factors))
        through_state = self._tested(system.state_gradient(inputs, factors)) @ self.linear.sensitivities
        return system.control_gradient(inputs, guide.x, factors) + through_state


def _padded(y: Array, like: Array) -> Array:
    return np.pad(y, (0, len(like) - len(y)))
