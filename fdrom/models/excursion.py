"""The nonlinear reduced model away from its centre, where steps are taken between two full solves.

What costs one evaluation per direction comes from the sampled cells: Newton's method, the reduced Jacobian,
sensitivities, adjoints and the Hessian. A few sweeps over the whole mesh then correct the residual and the gradient,
and what they leave unbalanced, times the centre's inverse Jacobian, joins the basis.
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


@dataclass(frozen=True)
class Visit:
    """A reduced state `y` at `x`, with the whole mesh's residual there, and its integrals corrected by the adjoints."""

    x: Array
    y: Array
    u: Array
    residual: Array
    integrals: Array


class Excursion:
    """`sample` makes the Galerkin model for a basis and its linearization. `guide` is the latest reduced centre."""

    def __init__(
        self, point: FullPoint, basis: Array, linear: Linearization, scaling: Scaling,
        sample: Callable[[Array, Linearization], Galerkin],
    ) -> None:  # fmt: skip
        self.point, self.system, self.scaling, self.sample = point, point.system, scaling, sample
        self.basis, self.at_centre, self.linear = basis, linear, linear
        self.guide = Visit(point.x, np.zeros(linear.size), point.u, np.zeros(len(point.u)), point.integrals)
        self.model: Galerkin | None = None
        self._offset = np.zeros(linear.size)
        self._visits: dict[bytes, Visit] = {}

    def visit(self, x: Array) -> Visit:
        """From the tangent at the guide; or from the nonlinear reduced state, once there is a sample."""
        if x.tobytes() not in self._visits:
            self.system.check_mesh(x)
            y = self.guide.y + self.linear.sensitivities @ (x - self.guide.x)
            with suppress(SolveError):
                y = self._solved(x, y, self.linear.jacobian)
            self._visits = dict(list(self._visits.items())[-3:]) | {x.tobytes(): self._judged(x, y)}
        return self._visits[x.tobytes()]

    def _solved(self, x: Array, y: Array, jacobian: Array) -> Array:
        if self.model is None:
            return y
        moved = np.linalg.norm(y - self.guide.y)
        tolerance = max(1e-2 * moved * min(0.1, moved / self.scaling.length), 1e-12 * self.scaling.state_size)
        return self.model.solve(x - self.point.x, y, float(tolerance), jacobian, self._offset)

    def _judged(self, x: Array, y: Array) -> Visit:
        system = self.system
        u = system.with_boundary_values(self.point.u + self.basis @ y, x)
        inputs = system.values(u, x)
        residual = system.residual(inputs)
        return Visit(x, y, u, residual, system.integrals(inputs) - self._tested(residual) @ self.linear.adjoints)

    def _tested(self, residual: Array) -> Array:
        return total(self.system.comm, residual @ self.basis)

    def recentre(self, x: Array, factors: Array) -> None:
        """Make `x` the guide. `factors` weigh the integrals in the Lagrangian. After an error, all is as before."""
        before = dict(vars(self))
        try:
            self._recentre(self.visit(x), factors)
        except SolveError:
            vars(self).update(before)
            raise

    def _recentre(self, rough: Visit, factors: Array) -> None:
        point, system, x, delta = self.point, self.system, rough.x, rough.x - self.point.x
        inputs = system.values(rough.u, x, self.basis @ (self.linear.adjoints @ factors))
        corrections = [point.correction(rough.residual), point.correction(system.state_gradient(inputs, factors), True)]
        with system.ledger.doing("basis"):
            self.basis, _ = gram_schmidt(system.mass.mat, system.homogeneous(np.column_stack(corrections)), self.basis)
            self.at_centre = self.at_centre.extended(point, self.basis)
        self.model = model = self.sample(self.basis, self.at_centre)

        y = np.pad(rough.y, (0, model.size - len(rough.y)))
        self._offset = self._tested(rough.residual) - model.residual(y, delta)
        self.linear = model.linearize(y, delta)
        tolerance = max(1e-3 * float(norm(system.comm, corrections[0]) / (norm(system.comm, rough.u) or 1.0)), 1e-12)
        y = model.solve(delta, y, tolerance * (self.scaling.state_size or self.scaling.length), self.linear.jacobian, self._offset)
        if np.linalg.norm(y[: len(rough.y)] - rough.y) + np.linalg.norm(y[len(rough.y) :]) > 1e-3 * np.linalg.norm(y):
            self.linear = model.linearize(y, delta)
        self.guide = self._judged(x, y)
        self._offset = self._tested(self.guide.residual) - model.residual(y, delta)
        self._visits = {x.tobytes(): self.guide}

    def gradient(self, factors: Array) -> Array:
        """The Lagrangian's at the guide. Its error is the product of the adjoint's and the sensitivities'."""
        system, guide = self.system, self.guide
        inputs = system.values(guide.u, guide.x, self.basis @ (self.linear.adjoints @ factors))
        through_state = self._tested(system.state_gradient(inputs, factors)) @ self.linear.sensitivities
        return system.control_gradient(inputs, guide.x, factors) + through_state
