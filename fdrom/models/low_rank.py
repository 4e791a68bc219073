"""The reduced model for many controls: a Galerkin Hessian whose basis grows along the steps that are tried.

Each control acts on its own cells, so no cell can be left out, and `eqp` is `rom` here. The gain is in linear
solves: products need none, and the basis carries over from step to step.
"""

import numpy as np

from fdrom.base import Array, total
from fdrom.models.exact import MatrixFree
from fdrom.models.full import FullPoint
from fdrom.models.galerkin import SINGULAR, extended_jacobian
from fdrom.models.scaling import Scaling
from fdrom.models.solved import DIFFERENCE
from fdrom.models.system import ControlDerivatives, System
from fdrom.optimize.protocol import Demand
from fdrom.reduction.blocks import Basis

LARGEST_BASIS = 120  # past this, the Hessian is too far from low rank, and products become exact
GOOD_PRODUCT = 1e-5  # a relative error below this is that of the differences


class LowRankReducer:
    def __init__(self, system: System, scaling: Scaling) -> None:
        self.system, self.scaling = system, scaling
        self.basis = Basis.empty(system.masses)
        self.is_exhausted = False

    def forget(self, keep: int) -> None:
        self.basis = self.basis.between(0, 2 * keep)

    def expand(self, point: FullPoint, demand: Demand) -> MatrixFree:
        if self.is_exhausted:
            return MatrixFree(point, demand.multipliers, self.scaling)
        return LowRankLocal(self, point, demand.multipliers)


class LowRankLocal(MatrixFree):
    """Keeps, for each basis vector φ, the residual's control derivative against φ, and the Hessian times φ."""

    def __init__(self, reducer: LowRankReducer, point: FullPoint, multipliers: Array) -> None:
        self.reducer, self.length = reducer, DIFFERENCE * reducer.scaling.length
        super().__init__(point, multipliers, reducer.scaling)

    def use_adjoint(self, adjoint: Array) -> None:
        super().use_adjoint(adjoint)
        self.tested, self.mixed = (np.zeros((0, len(self.point.x))) for _ in range(2))
        self.jacobian, self.state_hessian = np.zeros((0, 0)), np.zeros((0, 0))
        self.basis_size = 0
        if not self.reducer.is_exhausted:
            self.inputs = self.point.with_adjoint(adjoint)
            blocks = self.system.control_blocks(self.inputs, self.factors, self.scaling.reach)
            self.derivatives: ControlDerivatives = blocks or _Swept(self)
            self._extend(self.point.adjoints)

    def _extend(self, columns: Array) -> None:
        system, point, reducer = self.system, self.point, self.reducer
        with system.counters.doing("basis"):
            basis = reducer.basis = reducer.basis.extended(system.masses, system.homogeneous(columns))[0]
            added = basis.between(self.basis_size, basis.size)
            if not added.size:
                return
            new = added @ np.eye(added.size)
            bent = system.state_hessian(self.inputs, new, self.factors, self.length)
            self.tested = np.vstack([self.tested, self.derivatives.tested(new).T])
            self.mixed = np.vstack([self.mixed, self.derivatives.mixed(new).T])
            self.jacobian = extended_jacobian(point, basis, self.jacobian)
            rows = total(system.comm, bent.T @ basis)
            self.state_hessian = np.block([[self.state_hessian, rows[:, : self.basis_size].T], [rows]])
            # The Hessian's part through the state is vectorsᵀ · core · vectors.
            inverse, self.vectors = _pseudo_inverse(basis, self.jacobian), np.vstack([self.tested, self.mixed])
            self.core = np.block([[inverse.T @ self.state_hessian @ inverse, -inverse.T], [-inverse, 0 * inverse]])
        self.basis_size = basis.size

    def product(self, step: Array) -> Array:
        if self.reducer.is_exhausted or not self.spread.any(step):
            return super().product(step)
        self.system.counters.counts["reduced_solves"] += 1
        with self.system.counters.doing("reduced solves"):
            through_state = self.core @ self.spread.dot(self.vectors, step) @ self.vectors if self.basis_size else 0.0
            return self.derivatives.direct(step) + through_state + self.outer_product(step)

    def sharpen(self, step: Array, tolerance: float) -> bool:
        if self.reducer.is_exhausted or not self.spread.any(step):
            return False
        exact, tangent, second = self.exact_product(step)
        error = self.spread.norm((exact - self.product(step)) / np.sqrt(self.scaling.metric))
        if error <= max(tolerance, GOOD_PRODUCT * self.spread.norm(exact / np.sqrt(self.scaling.metric))):
            return False
        before, self.error = self.basis_size, float(error)
        self._extend(np.column_stack([tangent, second]))
        self.reducer.is_exhausted = self.basis_size > LARGEST_BASIS or self.basis_size == before
        return True


class _Swept:
    """The `ControlDerivatives` of any system, at one sweep over the cells for each product."""

    def __init__(self, local: LowRankLocal) -> None:
        self.local, self.system, self.point = local, local.system, local.point

    def _change(self, u: Array, x: Array) -> Array:
        values = self.system.values(u, x, self.local.adjoint)
        return self.system.control_gradient(values, x, self.local.factors) - self.local.by_controls

    def direct(self, step: Array) -> Array:
        system, point, length = self.system, self.point, DIFFERENCE * self.local.unit(step)
        x = point.x + length * step
        u = point.u + length * system.lifted(point.x, step[:, None])[:, 0] if system.has_lifting else point.u
        return self._change(u, x) / length

    def mixed(self, states: Array) -> Array:
        point, length = self.point, self.local.length
        return np.column_stack([self._change(point.u + length * s, point.x) for s in states.T]) / length

    def tested(self, states: Array) -> Array:
        point, none = self.point, 0 * self.local.factors
        return -np.column_stack([self.system.control_gradient(point.with_adjoint(s), point.x, none) for s in states.T])


def _pseudo_inverse(basis: Basis, jacobian: Array) -> Array:
    """Equation by equation. It leaves out what a saddle point makes singular; `sharpen` then supplies that."""
    inverse, identity = np.zeros_like(jacobian), np.eye(basis.size)
    for block, place in basis.diagonal_blocks(jacobian):
        inverse[place] = np.linalg.pinv(block, SINGULAR) @ (identity[place] - jacobian[place] @ inverse)
    return inverse
