"""The reduced model for many controls: a Galerkin Hessian whose basis grows along the steps that are tried.

Each control acts on its own cells, so no cell can be left out, and `eqp` is `rom` here. The gain is in linear
solves: products need none, and the basis carries over from step to step.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array, Options, total
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.hessian import ExactHessian
from fdrom.models.full.local import MatrixFree
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling
from fdrom.models.reduced.projected_derivatives import SINGULAR, extended_jacobian
from fdrom.optimize.product_hessian import ProductHessian
from fdrom.optimize.protocol import Accuracy
from fdrom.pde.control_blocks import ControlBlocks
from fdrom.pde.system import System
from fdrom.reduction.basis import Basis


@dataclass(frozen=True)
class Projecting:
    largest_basis: int = 120  # past this, the Hessian is too far from low rank, and products become exact


PROJECTING = Projecting()


class ProjectingReducer:
    """Keeps the basis from centre to centre. Once it `is_exhausted`, the products are exact ones."""

    def __init__(self, system: System, scaling: Scaling, options: Options) -> None:
        self.system = system
        self.scaling = scaling
        self.basis = Basis.empty(system.masses)
        self.is_exhausted = False
        self._inherited = options.auglag.inherit
        self._major = 0

    def expand(self, point: FullPoint, accuracy: Accuracy) -> MatrixFree:
        if accuracy.major != self._major and self._inherited is not None:
            self.basis = self.basis.between(0, 2 * self._inherited)  # a state and an adjoint for each
        self._major = accuracy.major
        return ProjectedLocal(self, point, accuracy.multipliers)

    def grown(self, columns: Array) -> Basis:
        """Adds these changes of state or adjoints to the basis."""
        self.basis = self.basis.extended(self.system.masses, self.system.homogeneous(columns))[0]
        return self.basis


class ProjectedLocal(MatrixFree):
    """Offers a `ProjectedHessian`, and a larger one wherever an exact product shows that it is wrong."""

    def __init__(self, reducer: ProjectingReducer, point: FullPoint, multipliers: Array) -> None:
        self.reducer = reducer
        super().__init__(point, multipliers, reducer.scaling)

    def _operator(self, hessian: ExactHessian) -> ProductHessian:
        if self.reducer.is_exhausted:
            return super()._operator(hessian)
        empty = ProjectedHessian.without_a_basis(hessian, self.reducer.scaling)
        return self._refinable(self._extended(empty, hessian.point.last_adjoints))

    def _extended(self, projected: "ProjectedHessian", columns: Array) -> "ProjectedHessian":
        with self.reducer.system.counters.doing("basis"):
            projected = projected.on(self.reducer.grown(columns))
        self.basis_size = projected.size
        return projected

    def _refinable(self, projected: "ProjectedHessian") -> ProductHessian:
        exact = super()._operator(projected.exact)
        if self.reducer.is_exhausted:
            return exact
        return replace(exact, product=projected.times, refinement=partial(self._refined, projected))

    def _refined(self, projected: "ProjectedHessian", step: Array, tolerance: float) -> ProductHessian | None:
        if not self.spread.any(step):
            return None
        swept = self.sweep(projected.exact, step)
        exact = swept.products[:, 0]
        roots = np.sqrt(self.reducer.scaling.metric)
        error = self.spread.norm((exact - projected.times(step)) / roots)
        noise = PRECISION.difference * self.spread.norm(exact / roots)  # the exact product is a difference
        if error <= max(tolerance, noise):
            return None
        larger = self._extended(projected, np.hstack([swept.changes[1], swept.second_adjoints]))
        self.reducer.is_exhausted = not projected.size < larger.size <= PROJECTING.largest_basis
        return replace(self._refinable(larger), error=float(error))


@dataclass(frozen=True)
class ProjectedHessian:
    """The `exact` one, with its tangents and second-order adjoints from a basis.

    For each basis vector φ, `tested` has the residual's derivative by the controls against φ, and `mixed` the change
    along φ of the Lagrangian's gradient by them. `jacobian` and `state_hessian` are between the basis vectors. The
    part through the state is Vᵀ · `core` · V, where V has the rows of `tested` and of `mixed`.
    """

    exact: ExactHessian
    derivatives: "ControlBlocks | _SweptBlocks"
    inputs: Values
    length: float  # of a difference along a basis vector
    tested: Array
    mixed: Array
    jacobian: Array
    state_hessian: Array
    core: Array

    @classmethod
    def without_a_basis(cls, exact: ExactHessian, scaling: Scaling) -> Self:
        point = exact.point
        inputs = exact.inputs(point.last)
        length = PRECISION.difference * scaling.length
        blocks = point.step.control_blocks(inputs, exact.lagrangian.factors, scaling.step_scales)
        derivatives = blocks or _SweptBlocks(exact, inputs, length)
        no_rows = np.zeros((0, len(point.x)))
        no_matrix = np.zeros((0, 0))
        return cls(exact, derivatives, inputs, length, no_rows, no_rows, no_matrix, no_matrix, no_matrix)

    @property
    def size(self) -> int:
        return len(self.jacobian)

    def on(self, basis: Basis) -> Self:
        """For a basis that begins with the present one. Only its new vectors cost any work."""
        point = self.exact.point
        added = basis.between(self.size, basis.size)
        if not added.size:
            return self
        new = added @ np.eye(added.size)
        products = point.step.state_hessian(self.inputs, new, self.exact.lagrangian.factors, self.length)
        rows = total(point.comm, products.T @ basis)
        state_hessian = np.block([[self.state_hessian, rows[:, : self.size].T], [rows]])
        jacobian = extended_jacobian(point, basis, self.jacobian)
        inverse = _pseudo_inverse(basis, jacobian)
        return replace(
            self,
            tested=np.vstack([self.tested, self.derivatives.tested(new).T]),
            mixed=np.vstack([self.mixed, self.derivatives.mixed(new).T]),
            jacobian=jacobian,
            state_hessian=state_hessian,
            core=np.block([[inverse.T @ state_hessian @ inverse, -inverse.T], [-inverse, np.zeros_like(inverse)]]),
        )

    def times(self, step: Array) -> Array:
        point = self.exact.point
        spread = point.system.controls.spread
        counters = point.system.counters
        if not spread.any(step):
            return step
        counters.counts["reduced_solves"] += 1
        with counters.doing("reduced solves"):
            amounts = self.core @ spread.total(np.concatenate([self.tested @ step, self.mixed @ step]))
            through_state = amounts[: self.size] @ self.tested + amounts[self.size :] @ self.mixed
            return self.derivatives.direct(step) + through_state + point.outer_products(self.exact.multipliers, step)


class _SweptBlocks:
    """The products of `ControlBlocks` for any controls, at one sweep over the cells for each."""

    def __init__(self, exact: ExactHessian, inputs: Values, length: float) -> None:
        point = exact.point
        self.exact = exact
        self.point = point
        self.system = point.step
        self.factors = exact.lagrangian.factors
        self.length = length
        self._adjoints = {stand_in: inputs[stand_in] for stand_in in inputs.keys() - point.last.values}
        self._gradient = self.system.control_gradient(inputs, point.x, self.factors)

    def _gradient_change(self, u: Array, x: Array) -> Array:
        values = self.system.values(u, x) | self._adjoints
        return self.system.control_gradient(values, x, self.factors) - self._gradient

    def direct(self, step: Array) -> Array:
        system = self.system
        point = self.point
        length = PRECISION.difference / self.exact.sizes(step[:, None])[0]
        x = point.x + length * step
        u = point.u + length * system.lifted(point.x, step[:, None])[:, 0] if system.has_lifting else point.u
        return self._gradient_change(u, x) / length

    def mixed(self, states: Array) -> Array:
        point = self.point
        changes = [self._gradient_change(point.u + self.length * state, point.x) for state in states.T]
        return np.column_stack(changes) / self.length

    def tested(self, states: Array) -> Array:
        point = self.point
        no_summand = np.zeros_like(self.factors)
        inputs = (self.system.with_adjoint(point.last.values, state) for state in states.T)
        return -np.column_stack([self.system.control_gradient(values, point.x, no_summand) for values in inputs])


def _pseudo_inverse(basis: Basis, jacobian: Array) -> Array:
    """Equation by equation. It leaves out what a saddle point makes singular; a refinement then supplies that."""
    inverse = np.zeros_like(jacobian)
    identity = np.eye(basis.size)
    for block, place in basis.diagonal_blocks(jacobian):
        inverse[place] = _block_inverse(block) @ (identity[place] - jacobian[place] @ inverse)
    return inverse


def _block_inverse(block: Array) -> Array:
    """Where no singular value would be left out, LU gives the same, and costs less."""
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        inverse = np.linalg.inv(block)
        if SINGULAR * np.linalg.norm(block) * np.linalg.norm(inverse) < 1:
            return inverse
    return np.linalg.pinv(block, SINGULAR)
