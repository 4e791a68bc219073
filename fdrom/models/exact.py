"""Local models with the full model's own second derivatives, and what the reduced ones share with them."""

import numpy as np

from fdrom.base import Array, Options, norm
from fdrom.models.full import FullPoint
from fdrom.models.scaling import Scaling
from fdrom.models.solved import DIFFERENCE
from fdrom.optimize.protocol import Estimate, Local, Quadratic
from fdrom.optimize.qp import whitening

SAME_STEP = 1e-9  # steps this near share a tangent


class Frame:
    """The trust region's metric at a point. `basis` has whitened steps as columns, and `back` is its inverse."""

    def __init__(self, point: FullPoint, states: Array, scaling: Scaling, options: Options) -> None:
        self.metric = scaling.region_metric(point.inner(states), options)
        if options.trust_region.norm == "state":
            self.metric = self.metric + _bending(point, self.metric)
        self.basis = whitening(self.metric)
        self.back = self.basis.T @ self.metric
        point.whiten(self.basis, self.back)

    def quadratic(
        self, point: FullPoint, x: Array, integrals: Array, gradients: Array, curvature: Array, multipliers: Array
    ) -> Quadratic:
        """From the integrals, their gradients, and `curvature.summed` between the whitened steps."""
        outputs, slopes, outer_hessian = point.expand(integrals)
        scales, outer = point.scales, gradients.T @ outer_hessian(point.mix(multipliers), gradients)
        # Next to the edge of a form's domain a difference can fail. A linear model still gives descent.
        curvature = np.nan_to_num(curvature, nan=0.0, posinf=0.0, neginf=0.0)
        hessian, gauss_newton = (self.back.T @ (part + part.T) @ self.back / 2 + outer for part in curvature)
        return Quadratic(x, outputs / scales, slopes @ gradients / scales[:, None], hessian, self.metric, gauss_newton)


def _bending(point: FullPoint, metric: Array) -> Array:
    """The size of the curvature of the constraints on the controls alone, such as a limit on their energy.

    The state's change says nothing of it, so a step that is short for the state could leave their linearization far.
    """
    steps, sizes = whitening(metric), np.zeros_like(metric)
    reads_state, unmoved = norm(point.comm, point.state_gradients) > 0, np.zeros((len(point.u), len(steps)))
    for factors in point.slopes[1:] / point.scales[1:, None]:
        if not factors[reads_state].any():
            bend = point.system.curvature(point.inputs, unmoved, steps, factors, DIFFERENCE)[0]
            values, vectors = np.linalg.eigh(np.nan_to_num(bend, posinf=0.0, neginf=0.0))
            sizes += (vectors * np.abs(values)) @ vectors.T
    return metric @ steps @ sizes @ steps.T @ metric


class Predicting(Local):
    """A local model that predicts the state, and so estimates the outputs to third order from one residual."""

    def __init__(self, point: FullPoint, quadratic: Quadratic) -> None:
        super().__init__(quadratic)
        self.point, self.system = point, point.system

    def predict(self, x: Array) -> Array:
        return self.point.u + self.point.sensitivities @ (x - self.point.x)

    def unbalanced(self, x: Array) -> Array:
        """To first order, the residual at `x` of the unchanged state."""
        return self.point.forcing[1] @ (x - self.point.x)

    def estimate(self, x: Array) -> Estimate:
        self.system.check_mesh(x)
        _, residual, integrals = self.point.nearby(self.predict(x), x)
        return self.judge(x, integrals, residual)

    def judge(self, x: Array, integrals: Array, residual: Array) -> Estimate:
        values = self.point.expand(integrals)[0] / self.point.scales
        left, unbalanced = norm(self.point.comm, np.column_stack([residual, self.unbalanced(x)]))
        indicator = float(left / (unbalanced or np.inf))
        return Estimate(values, indicator if np.isfinite(indicator) else np.inf)


def dense_local(point: FullPoint, multipliers: Array, scaling: Scaling, options: Options) -> Predicting:
    frame, factors = Frame(point, point.sensitivities, scaling, options), point.mix(multipliers) @ point.slopes
    curvature = point.curvature(point.sensitivities @ frame.basis, frame.basis, factors)
    curvature[0] += frame.basis.T @ point.lifting_curvature(frame.basis, factors)
    quadratic = frame.quadratic(point, point.x, point.integrals, point.integral_gradients, curvature, multipliers)
    return Predicting(point, quadratic)


class MatrixFree(Predicting):
    """For many controls: each Hessian-vector product costs a tangent solve and an adjoint solve."""

    TOLERANCE = 1e-6

    def __init__(self, point: FullPoint, multipliers: Array, scaling: Scaling) -> None:
        quadratic = Quadratic(point.x, point.values, point.gradients, self.product, scaling.metric)
        super().__init__(point, quadratic)
        self.scaling, self.spread, self.mix = scaling, self.system.controls.spread, point.mix(multipliers)
        self.factors = self.mix @ point.slopes
        self._tangent: tuple[Array, Array, Array] | None = None
        self._is_simplified = False
        self.use_adjoint(point.adjoints @ self.factors)

    def use_adjoint(self, adjoint: Array) -> None:
        self.adjoint, inputs = adjoint, self.point.with_adjoint(adjoint)
        self.by_state = self.system.state_gradient(inputs, self.factors)
        self.by_controls = self.system.control_gradient(inputs, self.point.x, self.factors, self.by_state)

    def simplify(self) -> bool:
        if self._is_simplified:
            return False
        self._is_simplified = True
        self.use_adjoint(np.zeros_like(self.adjoint))
        return True

    def unit(self, step: Array) -> float:
        """The factor that makes a step's largest entry natural in size."""
        return 1 / self.spread.largest(np.abs(step / self.scaling.reach))

    def product(self, step: Array) -> Array:
        return self.exact_product(step)[0] if self.spread.any(step) else step

    def exact_product(self, step: Array) -> tuple[Array, Array, Array]:
        """The product, and the tangent and second-order adjoint that it took."""
        point, system, length = self.point, self.system, DIFFERENCE * self.unit(step)
        tangent = self.tangent(step)[0]
        x, u = point.x + length * step, point.u + length * tangent
        change = (system.state_gradient(system.values(u, x, self.adjoint), self.factors) - self.by_state) / length
        second = system.backward(point.inputs, change, self.TOLERANCE)
        moved = system.control_gradient(system.values(u, x, self.adjoint + length * second), x, self.factors)
        return (moved - self.by_controls) / length + self.outer_product(step), tangent, second

    def outer_product(self, step: Array) -> Array:
        """What functions of several integrals add to a product."""
        gradients = self.point.integral_gradients
        return self.point.outer_hessian(self.mix, self.spread.dot(gradients, step)) @ gradients

    def tangent(self, step: Array) -> tuple[Array, Array]:
        known, largest = self._tangent, self.spread.largest
        if known is None or largest(np.abs(known[0] - step)) > SAME_STEP * largest(np.abs(step)):
            states, forcing = self.point.tangents(step[:, None], self.TOLERANCE)
            known = self._tangent = (step, states[:, 0], forcing[:, 0])
        return known[1:]

    def predict(self, x: Array) -> Array:
        return self.point.u + self.tangent(x - self.point.x)[0]

    def unbalanced(self, x: Array) -> Array:
        return self.tangent(x - self.point.x)[1]
