"""The Lagrangian's exact Hessian, from differences of its gradient: as products with steps, or between few steps."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array
from fdrom.base.trajectory_store import Track
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.point import FullPoint
from fdrom.pde.instant import Instant
from fdrom.pde.trajectory import Guide


class Swept(NamedTuple):
    """Columns of `products`, with the `changes` of state and the last instant's second-order adjoints for them."""

    products: Array
    changes: Track
    second_adjoints: Array


class Between(NamedTuple):
    """Between columns of steps: the `curvature`, as `element_hessian.summed` has it, and the states' inner products.

    `stepwise` has the derivatives along them of the constraints at every step whose gradients the point lacks.
    """

    curvature: Array
    gram: Array
    stepwise: Array


class ExactHessian:
    """`step_scales` are the natural steps of the controls. The Gauss-Newton one lacks the PDE's own curvature."""

    def __init__(self, point: FullPoint, multipliers: Array, step_scales: Array, is_gauss_newton: bool = False) -> None:
        self.point = point
        self.system = point.system
        self.multipliers = multipliers
        self.step_scales = step_scales
        self.is_gauss_newton = is_gauss_newton
        self.lagrangian = point.lagrangian(multipliers)

    def gauss_newton(self) -> "ExactHessian":
        return ExactHessian(self.point, self.multipliers, self.step_scales, is_gauss_newton=True)

    def inputs(self, instant: Instant) -> Values:
        """Its values, with the Lagrangian's adjoint."""
        if self.is_gauss_newton:
            return instant.values
        return self.point.with_adjoint(instant, self.lagrangian.adjoint(instant.number))

    def sizes(self, steps: Array) -> Array:
        """Of each column's largest entry, in natural steps."""
        largest = self.system.controls.spread.largest
        return np.array([largest(np.abs(step / self.step_scales)) or 1.0 for step in steps.T])

    def sweep(self, steps: Array, tolerance: float = PRECISION.product, changes: Track | None = None) -> Swept:
        """A sweep for the tangents, unless their `changes` are given, and one backward."""
        point = self.point
        system = self.system
        sizes = self.sizes(steps)
        known = point.tangents.track(steps, tolerance) if changes is None else changes

        def partials(instant: Instant) -> tuple[Array, Values]:
            with system.counters.doing("Hessian"):
                directions = system.directions(steps, known, instant.number)
                found = self._differences(instant, {variable: own / sizes for variable, own in directions.items()})
            return system.step.layout.collect(found) * sizes, {v: found[v] * sizes for v in system.inputs}

        products = np.zeros(steps.shape)
        sweep = system.backward(point.x, point.solve.instant, partials, tolerance, products)
        second_adjoints = next(sweep)[2]
        for _ in sweep:
            pass
        products = system.members.total(products)
        if not self.is_gauss_newton:
            products += system.lifting_curvature(point.x, self.lagrangian.adjoint, steps / sizes) * sizes
        return Swept(products + point.outer_products(self.multipliers, steps), known, system.free(second_adjoints))

    def _differences(self, instant: Instant, directions: Values) -> Values:
        """The change of the Lagrangian's partial gradients along columns of directions of natural size."""
        patch = self.system.patch
        length = PRECISION.difference
        inputs = self.inputs(instant)
        loads = self.lagrangian.loads[instant.number - 1]
        if instant is not self.point.last or next(iter(directions.values())).shape[1] > 1:
            return patch.hessian_products(inputs, directions, loads, length)
        # A Krylov method asks for one product at a time, and all share the gradient that they are differenced from.
        moved = inputs | {variable: inputs[variable] + length * own[:, 0] for variable, own in directions.items()}
        there = patch.gradients(moved, loads, list(directions))
        return {variable: (own - self._last_gradients[variable])[:, None] / length for variable, own in there.items()}

    @cached_property
    def _last_gradients(self) -> Values:
        variables = [*self.system.forms.states, *self.system.inputs]
        return self.system.patch.gradients(self.inputs(self.point.last), self.lagrangian.loads[-1], variables)

    def between(self, steps: Array) -> Between:
        """For steps of natural size, in one sweep that stores no tangent. Functions of integrals are left out."""
        point = self.point
        system = self.system
        count = steps.shape[1]
        curvature = np.zeros((2, count, count))
        gram = np.zeros((count, count))
        stepwise = np.zeros((*point.time_integrals.steps.shape, count))
        for instant, change, directions in point.tangents.sweep(steps):
            n = instant.number
            with system.counters.doing("Hessian"):
                loads = self.lagrangian.loads[n - 1]
                curvature += system.patch.curvature(self.inputs(instant), directions, loads, PRECISION.difference)
                gram += point.solve.share_of_gram(n, change)
                if not point.known_rows[n - 1].all():
                    stepwise[n - 1] = point.stepwise_derivatives(instant, directions)
        curvature = system.total(curvature)
        curvature[0] += lifting_curvature(point, self.lagrangian.adjoint, steps)
        if point.replayed:
            curvature += steps.T @ point.replayed.hessian_times(self.lagrangian.factors, steps)
        return Between(curvature, system.total(gram), system.members.total(stepwise))


def lifting_curvature(point: FullPoint, adjoint: Guide, steps: Array) -> Array:
    """What the initial and boundary values add to the curvature between columns of steps."""
    return steps.T @ point.system.lifting_curvature(point.x, adjoint, steps)
