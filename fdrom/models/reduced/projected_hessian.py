"""The reduced model for many controls: a Galerkin Hessian whose basis grows along the steps that are tried.

Each control acts on its own cells, so no cell can be left out, and `eqp` is `rom` here. The gain is in linear
solves: products need none, and the basis carries over from step to step.
"""

from dataclasses import dataclass, replace

import numpy as np

from fdrom.base import Array, total
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.local import MatrixFree
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling
from fdrom.models.reduced.projection import SINGULAR, extended_jacobian
from fdrom.optimize.product_hessian import ProductHessian
from fdrom.optimize.protocol import Accuracy
from fdrom.pde.control_blocks import ControlBlocks
from fdrom.pde.system import System
from fdrom.reduction.basis import Basis


@dataclass(frozen=True)
class Projecting:
    largest_basis: int = 120  # past this, the Hessian is too far from low rank, and products become exact
    good_product: float = 1e-5  # a relative error below this is that of the differences


PROJECTING = Projecting()


class ProjectingReducer:
    def __init__(self, system: System, scaling: Scaling) -> None:
        self.system = system
        self.scaling = scaling
        self.basis = Basis.empty(system.masses)
        self.is_exhausted = False

    def forget(self, keep: int) -> None:
        self.basis = self.basis.between(0, 2 * keep)

    def expand(self, point: FullPoint, accuracy: Accuracy) -> MatrixFree:
        if self.is_exhausted:
            return MatrixFree(point, accuracy.multipliers, self.scaling)
        return ProjectedLocal(self, point, accuracy.multipliers)


class ProjectedLocal(MatrixFree):
    """Keeps, for each basis vector φ, the residual's control derivative against φ, and the Hessian times φ."""

    def __init__(self, reducer: ProjectingReducer, point: FullPoint, multipliers: Array) -> None:
        super().__init__(point, multipliers, reducer.scaling)
        self.reducer = reducer
        self.length = PRECISION.difference * reducer.scaling.length
        self.factors = self.hessian.lagrangian.factors
        self._project()

    def _operator(self) -> ProductHessian:
        return replace(super()._operator(), refinement=self._refined)

    def _gauss_newton(self) -> ProductHessian:
        operator = super()._gauss_newton()
        self._project()
        return operator

    def _project(self) -> None:
        self.tested, self.mixed = (np.zeros((0, len(self.point.x))) for _ in range(2))
        self.jacobian = np.zeros((0, 0))
        self.state_hessian = np.zeros((0, 0))
        self.basis_size = 0
        if not self.reducer.is_exhausted:
            self.inputs = self.hessian.inputs(self.point.last)
            blocks = self.point.step.control_blocks(self.inputs, self.factors, self.scaling.step_scales)
            self.derivatives: ControlBlocks | _SweptBlocks = blocks or _SweptBlocks(self)
            self._extend(self.point.last_adjoints)

    def _extend(self, columns: Array) -> None:
        system = self.point.step
        point = self.point
        reducer = self.reducer
        with system.counters.doing("basis"):
            basis = reducer.basis = reducer.basis.extended(system.masses, system.homogeneous(columns))[0]
            added = basis.between(self.basis_size, basis.size)
            if not added.size:
                return
            new = added @ np.eye(added.size)
            products = system.state_hessian(self.inputs, new, self.factors, self.length)
            self.tested = np.vstack([self.tested, self.derivatives.tested(new).T])
            self.mixed = np.vstack([self.mixed, self.derivatives.mixed(new).T])
            self.jacobian = extended_jacobian(point, basis, self.jacobian)
            rows = total(system.comm, products.T @ basis)
            self.state_hessian = np.block([[self.state_hessian, rows[:, : self.basis_size].T], [rows]])
            # The Hessian's part through the state is vectorsᵀ · core · vectors.
            inverse = _pseudo_inverse(basis, self.jacobian)
            self.vectors = np.vstack([self.tested, self.mixed])
            self.core = np.block([[inverse.T @ self.state_hessian @ inverse, -inverse.T], [-inverse, 0 * inverse]])
        self.basis_size = basis.size

    def product(self, step: Array) -> Array:
        if self.reducer.is_exhausted or not self.spread.any(step):
            return super().product(step)
        self.system.counters.counts["reduced_solves"] += 1
        with self.system.counters.doing("reduced solves"):
            through_state = self.core @ self.spread.dot(self.vectors, step) @ self.vectors if self.basis_size else 0.0
            return (
                self.derivatives.direct(step)
                + through_state
                + self.point.outer_products(self.hessian.multipliers, step)
            )

    def _refined(self, step: Array, tolerance: float) -> ProductHessian | None:
        if self.reducer.is_exhausted or not self.spread.any(step):
            return None
        swept = self.sweep(step)
        exact = swept.products[:, 0]
        error = self.spread.norm((exact - self.product(step)) / np.sqrt(self.scaling.metric))
        if error <= max(tolerance, PROJECTING.good_product * self.spread.norm(exact / np.sqrt(self.scaling.metric))):
            return None
        before = self.basis_size
        self._extend(np.hstack([swept.changes[1], swept.second_adjoints]))
        self.reducer.is_exhausted = self.basis_size > PROJECTING.largest_basis or self.basis_size == before
        return replace(self._operator(), error=float(error))


class _SweptBlocks:
    """The products of `ControlBlocks` for any controls, at one sweep over the cells for each."""

    def __init__(self, local: ProjectedLocal) -> None:
        self.local = local
        self.point = point = local.point
        self.system = point.step
        self._adjoints = {stand_in: local.inputs[stand_in] for stand_in in local.inputs.keys() - point.last.values}
        self._by_controls = self.system.control_gradient(local.inputs, point.x, local.factors)

    def _change(self, u: Array, x: Array) -> Array:
        values = self.system.values(u, x) | self._adjoints
        return self.system.control_gradient(values, x, self.local.factors) - self._by_controls

    def direct(self, step: Array) -> Array:
        system = self.system
        point = self.point
        length = PRECISION.difference / self.local.hessian.sizes(step[:, None])[0]
        x = point.x + length * step
        u = point.u + length * system.lifted(point.x, step[:, None])[:, 0] if system.has_lifting else point.u
        return self._change(u, x) / length

    def mixed(self, states: Array) -> Array:
        point = self.point
        length = self.local.length
        return np.column_stack([self._change(point.u + length * s, point.x) for s in states.T]) / length

    def tested(self, states: Array) -> Array:
        point = self.point
        none = 0 * self.local.factors
        inputs = (self.system.with_adjoint(point.last.values, state) for state in states.T)
        return -np.column_stack([self.system.control_gradient(values, point.x, none) for values in inputs])


def _pseudo_inverse(basis: Basis, jacobian: Array) -> Array:
    """Equation by equation. It leaves out what a saddle point makes singular; a refinement then supplies that."""
    inverse = np.zeros_like(jacobian)
    identity = np.eye(basis.size)
    for block, place in basis.diagonal_blocks(jacobian):
        inverse[place] = np.linalg.pinv(block, SINGULAR) @ (identity[place] - jacobian[place] @ inverse)
    return inverse
