"""Local models with a trajectory's own second derivatives."""

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array, Options, total
from fdrom.base.trajectory_store import Track
from fdrom.models.scaling import Scaling
from fdrom.models.solved import DIFFERENCE
from fdrom.models.timed.full import Guide, TimedPoint
from fdrom.models.timed.indicator import Indicator
from fdrom.optimize.protocol import Estimate, Local, Quadratic

PRODUCT = 1e-7  # the relative residual of each step's solves in a product with the Hessian


class Predicting(Local):
    """A local model that predicts the trajectory, by one sweep for a tangent. `latest` is its newest quadratic."""

    def __init__(self, point: TimedPoint, quadratic: Quadratic) -> None:
        super().__init__(quadratic)
        self.point, self.system, self.latest = point, point.system, quadratic
        self._predicted: dict[bytes, Track] = {}
        self._indicator = Indicator(point)

    def predict(self, x: Array) -> Guide:
        return self._predicted.get(x.tobytes(), self.point.states).__getitem__

    def estimate(self, x: Array) -> Estimate | None:
        """None if initial or boundary values are nonlinear in the controls, which a prediction does not follow."""
        self.system.check_mesh(x)
        if not self.system.is_lifting_affine:
            return None
        values = self._outputs(x) / self.point.scales
        return Estimate(values, self._indicator(x, self.predict(x)) if np.isfinite(values).all() else np.inf)

    def _outputs(self, x: Array) -> Array:
        point, states = self.point, Track(self.system.store)
        self._predicted = dict(list(self._predicted.items())[-1:]) | {x.tobytes(): states}
        for n, change in point.changes((x - point.x)[:, None]):
            states[n] = point.states[n] + change[:, 0]
        return point.estimated(x, states)


def dense_local(point: TimedPoint, multipliers: Array, scaling: Scaling, options: Options) -> Predicting:
    """One sweep with a tangent for each control. None of them is stored."""
    system, steps, (loads, adjoint) = point.system, np.diag(scaling.reach), point.lagrangian(multipliers)
    curvature, gram = np.zeros((2, *steps.shape)), np.zeros(steps.shape)
    stepwise, known = point.gradients_by_step(), point.known_rows
    for n, values, directions in point.sweep(steps):
        with system.counters.doing("Hessian"):
            curvature += system.patch.curvature(
                point.with_adjoint(values, adjoint(n)), directions, loads[n - 1], DIFFERENCE
            )
            gram += point.share_of_gram(n, point.owned(directions))
            if not known[n - 1].all():
                stepwise[n - 1, ~known[n - 1]] = (point.stepwise_slopes(values, directions) / scaling.reach)[
                    ~known[n - 1]
                ]
    curvature, units = total(system.comm, curvature), np.outer(scaling.reach, scaling.reach)
    curvature[0] += steps @ system.lifting_curvature(point.x, adjoint, steps)
    metric = scaling.region_metric(total(system.comm, gram) / units, options)
    outputs = (point.integrals, point.integral_gradients, point.outputs[point.tally.steps], stepwise)
    return Predicting(point, quadratic(point, point.x, *outputs, curvature / units, metric, multipliers))


def quadratic(
    point: TimedPoint,
    x: Array,
    integrals: Array,
    gradients: Array,
    stepwise: Array,
    step_gradients: Array,
    curvature: Array,
    metric: Array,
    multipliers: Array,
) -> Quadratic:
    """From the integrals and the constraints at every step, their gradients, and the curvature between controls."""
    tally, scales = point.tally, point.scales
    whole, slopes, outer_hessian = point.system.outputs.expand(integrals)
    outer = gradients.T @ outer_hessian(point.mix(multipliers)[tally.whole], gradients)
    hessian, gauss_newton = ((part + part.T) / 2 + outer for part in np.nan_to_num(curvature, posinf=0.0, neginf=0.0))
    rows = tally.joined(slopes @ gradients, step_gradients) / scales[:, None]
    return Quadratic(x, tally.joined(whole, stepwise) / scales, rows, hessian, metric, gauss_newton)


class MatrixFree(Local):
    """For many controls: each product with the Hessian costs a sweep for a tangent, and one backward."""

    def __init__(self, point: TimedPoint, multipliers: Array, scaling: Scaling) -> None:
        super().__init__(Quadratic(point.x, point.values, point.gradients, self.product, scaling.metric))
        self.point, self.scaling, self.multipliers, self._is_simplified = point, scaling, multipliers, False
        self.loads, self.adjoint = point.lagrangian(multipliers)

    def simplify(self) -> bool:
        was, self._is_simplified = self._is_simplified, True
        return not was

    def product(self, step: Array) -> Array:
        return self.products(step[:, None], PRODUCT)[:, 0] if step.any() else step

    def products(self, columns: Array, tolerance: float) -> Array:
        point, system = self.point, self.point.system
        sizes = np.abs(columns / self.scaling.reach[:, None]).max(axis=0)
        steps, changes, products = columns / sizes, Track(system.store), np.zeros(columns.shape)
        for n, change in point.changes(steps, tolerance):
            changes[n] = change

        def slopes(n: int, values: Values) -> Values:
            inputs = values if self._is_simplified else point.with_adjoint(values, self.adjoint(n))
            with system.counters.doing("Hessian"):
                directions = system.directions(steps, changes, n)
                return system.patch.hessian_products(inputs, directions, self.loads[n - 1], DIFFERENCE)

        for _ in system.backward(point.x, point.states, slopes, tolerance, products):
            pass
        if not self._is_simplified:
            products += system.lifting_curvature(point.x, self.adjoint, steps)
        return sizes * products + point.outer_products(self.multipliers, columns)
