"""The local model at a reduced point with few controls: a few scenarios' Hessian, mended by the gradients of all."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdrom.base import Array, Options
from fdrom.models.full.local import Predicting, dense_curvature
from fdrom.models.full.point import FullPoint
from fdrom.models.full.region_metric import FirstOrder, quadratic
from fdrom.models.full.scaling import Scaling
from fdrom.models.scenarios.growth import ReducedSolve
from fdrom.optimize.protocol import Accuracy
from fdrom.optimize.secant import bfgs_update


@dataclass(frozen=True)
class Renewing:
    """Past the first two, a new Hessian is better than the mended one, although other scenarios would give another."""

    drift: float = 0.1  # in natural steps
    reweighing: float = 0.3  # the relative change of the scenarios' factors in the Lagrangian
    noise: float = 0.1  # a change of the gradient with a larger relative error would spoil the Hessian


RENEWING = Renewing()


class _Built(NamedTuple):
    x: Array
    factors: Array
    metric: Array


class SampledNewton:
    def __init__(self, scaling: Scaling, options: Options) -> None:
        self.scaling = scaling
        self.options = options
        self._built: _Built | None = None
        self._last: tuple[FirstOrder, Array, float] | None = None

    def expand(self, point: FullPoint, accuracy: Accuracy) -> Predicting:
        assert isinstance(point.solve, ReducedSolve)
        error = point.solve.gradient_error
        factors = point.factors(accuracy.multipliers)
        if self._built is not None and self._last is not None and _serves(self._built, point.x, factors):
            last, curvature, last_error = self._last
            first = FirstOrder.of(point)
            step = point.x - last.x
            change = factors @ (first.gradients - last.gradients)
            if error + last_error <= RENEWING.noise * np.sqrt(change @ np.linalg.solve(self._built.metric, change)):
                rows, signs = bfgs_update(step, curvature[0] @ step, change)
                curvature = np.array([curvature[0] + (signs * rows.T) @ rows, curvature[1]])
        else:
            first, curvature, metric = dense_curvature(point, accuracy.multipliers, self.scaling, self.options)
            self._built = _Built(point.x, factors, metric)
        self._last = (first, curvature, error)
        return Predicting(point, quadratic(point, first, curvature, self._built.metric, accuracy.multipliers))


def _serves(built: _Built, x: Array, factors: Array) -> bool:
    is_near = (x - built.x) @ built.metric @ (x - built.x) <= RENEWING.drift**2
    return bool(is_near and np.abs(factors - built.factors).sum() <= RENEWING.reweighing * np.abs(factors).sum())
