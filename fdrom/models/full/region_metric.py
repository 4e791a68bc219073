"""The trust region's metric at a point with few controls, and the quadratic model that is stated in it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fdrom.base import Array, Options
from fdrom.base.rounding import ROUND_OFF
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling
from fdrom.optimize.composite_hessian import CompositeHessian
from fdrom.optimize.dense_hessian import DenseHessian
from fdrom.optimize.metric import DenseMetric, whitening
from fdrom.optimize.quadratic import Quadratic


class FirstOrder(NamedTuple):
    """At the controls `x`: the integrals and the constraints at every step, each with their gradients."""

    x: Array
    integrals: Array
    gradients: Array
    stepwise: Array
    step_gradients: Array

    @classmethod
    def of(cls, point: FullPoint) -> "FirstOrder":
        gradients = np.asarray(point.integral_gradients)
        stepwise = point.outputs[point.time_integrals.steps]
        return cls(point.x, point.integrals, gradients, stepwise, point.gradients_by_step())


def quadratic(point: FullPoint, first: FirstOrder, curvature: Array, metric: Array, multipliers: Array) -> Quadratic:
    """`curvature` is that of `element_hessian.summed`, between the controls."""
    rows = point.time_integrals
    scales = point.scales
    whole, by_integrals, outer_hessian = point.system.outputs.expand(first.integrals)
    outer = first.gradients.T @ outer_hessian(point.lagrange_weights(multipliers)[rows.whole], first.gradients)
    priors = point.system.priors
    of_priors = priors.hessian_times(np.eye(len(first.x))) / scales[0]
    inner = [(part + part.T) / 2 + of_priors for part in curvature]
    hessian = DenseHessian(*(part + outer for part in inner))
    if point.system.outputs.has_kinks:
        beyond = partial(_beyond_first_order, point, first, whole, by_integrals)
        hessian = CompositeHessian(hessian.matrix, hessian.gauss_newton, inner=DenseHessian(*inner), outer=beyond)
    values = rows.joined(priors.added(whole, first.x), first.stepwise) / scales
    gradients = rows.joined(by_integrals @ first.gradients, first.step_gradients) / scales[:, None]
    gradients[0] += priors.gradient(first.x) / scales[0]
    return Quadratic(first.x, values, gradients, hessian, DenseMetric(metric))


def _beyond_first_order(
    point: FullPoint, first: FirstOrder, whole: Array, by_integrals: Array, step: Array
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The `Outer` of a composite model. `whole` and `by_integrals` are those of the centre."""
    rows = point.time_integrals
    change = first.gradients @ step
    there, by_integrals_there, outer_hessian = point.system.outputs.expand(first.integrals + change)
    values = rows.joined(there - whole - by_integrals @ change, 0 * first.stepwise)
    gradients = rows.joined((by_integrals_there - by_integrals) @ first.gradients, 0 * first.step_gradients)

    def hessian_for(multipliers: Array) -> Array:
        return first.gradients.T @ outer_hessian(point.lagrange_weights(multipliers)[rows.whole], first.gradients)

    return np.nan_to_num(values / point.scales), np.nan_to_num(gradients / point.scales[:, None]), hessian_for


def between_controls(curvature: Array, back: Array) -> Array:
    """From that between steps whose inverse is `back`."""
    # Next to the edge of a form's domain a difference can fail. A linear model still gives descent.
    return back.T @ np.nan_to_num(curvature, posinf=0.0, neginf=0.0) @ back


class Frame:
    """`gram` has the inner products of the sensitivities. `basis` has whitened steps as columns, and `back` is its
    inverse. The next sensitivities are solved for along those."""

    def __init__(self, point: FullPoint, gram: Array, scaling: Scaling, options: Options) -> None:
        self.metric = scaling.region_metric(gram, options)
        if options.trust_region.norm == "state":
            self.metric = self.metric + _direct_curvature(point, self.metric, scaling)
        self.basis = whitening(self.metric)
        self.back = self.basis.T @ self.metric
        point.context.warm_start.whitened = (self.basis, self.back)


def _direct_curvature(point: FullPoint, metric: Array, scaling: Scaling) -> Array:
    """The size of the curvature of the constraints on the controls alone, such as a limit on their energy.

    The state's change says nothing of it, so a step that is short for the state could leave their linearization far.
    """
    system = point.system
    steps = whitening(metric)
    sizes = np.zeros_like(metric)
    for factors in point.by_integrals[1:] / point.scales[point.time_integrals.whole[1:], None]:
        loads = point.time_integrals.on_summands(factors)
        if system.step.reads_states(np.abs(loads).sum(axis=0)):
            continue
        curvature = np.zeros_like(metric)
        with system.counters.doing("Hessian"):
            for summand in np.flatnonzero(loads.any(axis=0)).tolist():
                curvature += _summand_curvature(point, summand, loads[:, summand], steps, scaling)
        eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(system.total(curvature), posinf=0.0, neginf=0.0))
        sizes += (vectors * np.abs(eigenvalues)) @ vectors.T
    return metric @ steps @ sizes @ steps.T @ metric


def _summand_curvature(point: FullPoint, summand: int, loads: Array, steps: Array, scaling: Scaling) -> Array:
    """This rank's share, between columns of steps, with a load at each instant. One in the middle stands for all."""
    system = point.system
    instants = [n for n in system.numbers if loads[n - 1]]
    if not instants:
        return np.zeros((len(steps),) * 2)
    natural = system.controls.at(1, scaling.step_scales)[:, None]

    def moves(n: int) -> Array:
        return system.controls.at(n, steps) / natural

    gram = sum((moves(n) @ moves(n).T for n in instants), np.zeros((len(natural),) * 2))
    energies, vectors = np.linalg.eigh(gram / len(instants))
    is_moved = energies > ROUND_OFF * energies[-1]
    lengths = np.sqrt(energies[is_moved])
    directions = system.step.controls.directions(natural * vectors[:, is_moved] * lengths)
    unit = np.eye(system.patch.integral_count)[summand]
    values = point.solve.instant(instants[len(instants) // 2]).values
    between = system.patch.curvature(values, directions, unit, PRECISION.difference)[0]
    back = vectors[:, is_moved] / lengths
    by_controls = back @ between @ back.T
    return sum((loads[n - 1] * moves(n).T @ by_controls @ moves(n) for n in instants), np.zeros((len(steps),) * 2))
