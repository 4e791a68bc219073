"""The local models with the full model's own derivatives, on which the reduced ones build."""

import numpy as np

from fdrom.base import Array, Options
from fdrom.base.rounding import HALF_PRECISION
from fdrom.base.trajectory_store import Track
from fdrom.models.full import indicator
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.hessian import ExactHessian, Swept
from fdrom.models.full.point import FullPoint
from fdrom.models.full.region_metric import FirstOrder, Frame, between_controls, quadratic
from fdrom.models.full.scaling import Scaling
from fdrom.models.full.solution import Sums
from fdrom.optimize.metric import DiagonalMetric
from fdrom.optimize.product_hessian import ProductHessian
from fdrom.optimize.protocol import Estimate, NonlinearModel
from fdrom.optimize.quadratic import Quadratic
from fdrom.pde.instant import Instant
from fdrom.pde.trajectory import Guide


class Predicting:
    """Predicts the states by a tangent, and so estimates the outputs to third order from their residuals."""

    tangent_tolerance = PRECISION.tangent
    basis_size = 0
    sampled_fraction = 1.0

    def __init__(self, point: FullPoint, quadratic: Quadratic) -> None:
        self.point = point
        self.system = point.system
        self.expansion = quadratic
        self._tangents: list[tuple[Array, Track]] = []
        self._over_time = indicator.OverTime(point)

    @property
    def quadratic(self) -> Quadratic:
        return self.expansion

    @property
    def reduced(self) -> NonlinearModel | None:
        return None

    @property
    def outlook(self) -> Array | None:
        """The predicted gradients of the constraints at every step."""
        rows = self.point.time_integrals.steps.ravel()
        return self.expansion.gradients[rows] * self.point.scales[rows, None]

    def _known_tangent(self, step: Array) -> tuple[Array, Track] | None:
        largest = self.system.controls.spread.largest
        near = HALF_PRECISION * largest(np.abs(step))
        return next((known for known in self._tangents if largest(np.abs(known[0] - step)) <= near), None)

    def tangent(self, step: Array) -> tuple[Array, Track]:
        """The step as it was first asked for, and its changes of state. The last two are kept."""
        known = self._known_tangent(step)
        if known is None:
            known = (step, self.point.tangents.track(step[:, None], self.tangent_tolerance))
            self._tangents = [*self._tangents[-1:], known]
        return known

    def _linear(self, x: Array) -> Guide:
        changes = self.tangent(x - self.point.x)[1]
        states = self.point.states
        return lambda n: states[n] + changes[n][:, 0]

    def predict(self, x: Array) -> Guide | None:
        """For the full solve. Time steps guess from one another, so a sweep for their guess alone does not pay."""
        is_worth_it = self.system.are_independent or self._known_tangent(x - self.point.x) is not None
        return self._linear(x) if is_worth_it and not self.point.is_reduced else None

    def estimate(self, x: Array) -> Estimate | None:
        """None for a replay, a reduced point, or many instants whose initial or boundary values are nonlinear."""
        point = self.point
        system = self.system
        system.check_mesh(x)
        if point.replayed or point.is_reduced:
            return None
        if system.is_single:
            instant, sums = nearby(point, x, self._linear(x)(1))
            step = self.tangent(x - point.x)[0]
            error = indicator.of_one_instant(point.last, step, instant.residual)
            return Estimate(sums.outputs(system, x) / point.scales, error)
        if not system.is_lifting_affine:
            return None
        outputs = self._outputs(x)
        guide = self.predict(x)
        error = self._over_time(x, guide) if guide and np.isfinite(outputs).all() else np.inf
        return Estimate(outputs / point.scales, error)

    def _outputs(self, x: Array) -> Array:
        system = self.system
        guide = self._linear(x)
        read_by = system.numbering.read_by
        instants = (system.instant(x, {k: guide(k) for k in (*read_by(n), n)}, n) for n in system.numbers)
        return Sums.over(system, instants, self.point.adjoints).outputs(system, x)


def nearby(point: FullPoint, x: Array, u: Array) -> tuple[Instant, Sums]:
    """One instant from a rough state at other controls, with its boundary values; and its corrected sums."""
    instant = point.system.instant(x, {1: point.step.with_boundary_values(u, x)}, 1)
    return instant, Sums.over(point.system, [instant], point.adjoints)


def dense_local(point: FullPoint, multipliers: Array, scaling: Scaling, options: Options) -> Predicting:
    """For few controls."""
    return Predicting(point, quadratic(point, *dense_curvature(point, multipliers, scaling, options), multipliers))


def dense_curvature(
    point: FullPoint, multipliers: Array, scaling: Scaling, options: Options
) -> tuple[FirstOrder, Array, Array]:
    """With the first order and the metric.

    Differences are best taken along whitened steps, but those need the tangents beforehand.
    """
    hessian = ExactHessian(point, multipliers, scaling.step_scales)
    if point.tangents.stores_sensitivities:
        frame = Frame(point, point.tangents.gram(), scaling, options)
        found = hessian.between(frame.basis)
        back = frame.back
    else:
        found = hessian.between(np.diag(scaling.step_scales))
        back = np.diag(1 / scaling.step_scales)
        frame = Frame(point, back @ found.gram @ back, scaling, options)
    first = FirstOrder.of(point)
    step_gradients = np.where(point.known_rows[:, :, None], first.step_gradients, found.stepwise @ back)
    first = first._replace(step_gradients=step_gradients)
    return first, between_controls(found.curvature, back), frame.metric


class MatrixFree(Predicting):
    """For many controls: each product with the Hessian costs a sweep for a tangent, and one backward."""

    tangent_tolerance = PRECISION.product

    def __init__(self, point: FullPoint, multipliers: Array, scaling: Scaling) -> None:
        self.spread = point.system.controls.spread
        hessian = self._operator(ExactHessian(point, multipliers, scaling.step_scales))
        metric = DiagonalMetric(scaling.metric)
        super().__init__(point, Quadratic(point.x, point.values, point.gradients, hessian, metric))

    @property
    def outlook(self) -> Array | None:
        return None

    def _operator(self, hessian: ExactHessian) -> ProductHessian:
        def product(step: Array) -> Array:
            return self.sweep(hessian, step).products[:, 0] if self.spread.any(step) else step

        def gauss_newton() -> ProductHessian:
            return self._operator(hessian.gauss_newton())

        return ProductHessian(product, None if hessian.is_gauss_newton else gauss_newton)

    def sweep(self, hessian: ExactHessian, step: Array) -> Swept:
        step, changes = self.tangent(step)
        return hessian.sweep(step[:, None], changes=changes)
