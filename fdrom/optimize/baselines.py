"""SciPy's SLSQP and IPOPT on the full model, with the same scaling, solver and stopping test as our methods."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

from fdrom.arrays import Array
from fdrom.base.errors import SolveError
from fdrom.base.optional import ipopt
from fdrom.base.rounding import EPSILON, HALF_PRECISION
from fdrom.optimize.metric import Metric
from fdrom.optimize.progress import Progress
from fdrom.optimize.protocol import Point

IPOPT_METHOD = {"hessian_approximation": "limited-memory", "mu_strategy": "adaptive"}
IPOPT_AS_GIVEN = {"nlp_scaling_method": "none", "bound_relax_factor": 0.0, "print_level": 0, "sb": "yes"}
IPOPT_NEVER_STOPS = {"tol": EPSILON, "acceptable_iter": 0}  # as `Progress` is the judge


class _Adapter:
    """The problem in whitened steps z from the present point. Its bounds may become `linear` constraints."""

    def __init__(self, progress: Progress, metric: Metric) -> None:
        self.progress = progress
        self.metric = metric
        self.origin = progress.point.x
        box = metric.whitened(progress.limits.box(self.origin))
        self.lower = box.lower
        self.upper = box.upper
        bounded = np.isfinite(box.low) | np.isfinite(box.high)
        sizes = np.linalg.norm(box.rows[bounded], axis=1)
        self.linear = box.rows[bounded] / sizes[:, None]
        self.floor = np.r_[progress.limits.floor, box.low[bounded] / sizes]
        self.ceiling = np.r_[progress.limits.ceiling, box.high[bounded] / sizes]
        self.most_iterations = min(progress.options.max_iterations, np.iinfo(np.intc).max)
        self._z = np.zeros(len(self.origin))
        self._point: Point | None = progress.point
        self._is_recorded = True

    def values(self, z: Array) -> Array:
        return np.r_[self._at(z).values, self.linear @ z]

    def gradients(self, z: Array) -> Array:
        """Both libraries ask for gradients only at points that they accept."""
        point = self._at(z)
        self._record(point)
        whitened = self.metric.whitened_gradients(point.gradients)
        return np.ascontiguousarray(np.vstack([whitened, self.linear]))  # SLSQP misreads strided rows

    def _at(self, z: Array) -> Point:
        if not np.array_equal(z, self._z):
            self._record(None)  # the line search has passed over the previous point
            self._z = z.copy()
            self._is_recorded = False
            x = self.progress.limits.clip(self.origin + self.metric.unwhitened(z))
            self._point = self.progress.attempt(x, None)
        if self._point is None:
            raise SolveError(self.progress.failure)
        return self._point

    def _record(self, point: Point | None) -> None:
        """The last solve, unless that has been done."""
        if not self._is_recorded:
            self._is_recorded = True
            self.progress.record(point if self.progress.has_gradients(point) else None)
            self.progress.check_limits()


def run(progress: Progress, method: str, metric: Metric) -> None:
    """It ends by raising `Stop`. A library that stops short starts again, as any method does, with new scales."""
    progress.check_limits()
    with suppress(SolveError):
        (_slsqp if method == "slsqp" else _ipopt)(_Adapter(progress, metric))
    progress.give_up()


def _slsqp(problem: _Adapter) -> None:
    def values(z: Array) -> Array:
        try:
            return problem.values(z)
        except SolveError:  # far worse than where it stands, so that the line search backs off
            here = np.r_[problem.progress.point.values, problem.linear @ z]
            return np.r_[here[0] + 1 / HALF_PRECISION, here[1:]]

    def constraint(kind: str, chosen: Array, bound: Array, sign: float) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda z: sign * (values(z)[1:] - bound)[chosen],
            "jac": lambda z: sign * problem.gradients(z)[1:][chosen],
        }

    equal = problem.floor == problem.ceiling
    kinds = [
        ("eq", equal, problem.floor, 1.0),
        ("ineq", ~equal & np.isfinite(problem.floor), problem.floor, 1.0),
        ("ineq", ~equal & np.isfinite(problem.ceiling), problem.ceiling, -1.0),
    ]
    optimize.minimize(
        lambda z: values(z)[0],
        np.zeros(len(problem.origin)),
        jac=lambda z: problem.gradients(z)[0],
        method="SLSQP",
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints=[constraint(*kind) for kind in kinds if kind[1].any()],
        options={"maxiter": problem.most_iterations, "ftol": EPSILON},
    )


def _ipopt(problem: _Adapter) -> None:
    cyipopt = ipopt()
    raised: list[BaseException] = []

    def guarded(function: Callable[[Array], Any]) -> Any:
        def call(z: Array) -> Any:
            try:
                if not raised:
                    return function(z)
            except SolveError:
                pass
            except BaseException as error:  # kept until IPOPT has returned
                raised.append(error)
            raise cyipopt.CyIpoptEvaluationError

        return staticmethod(call)

    class Callbacks:
        objective = guarded(lambda z: problem.values(z)[0])
        gradient = guarded(lambda z: problem.gradients(z)[0])
        constraints = guarded(lambda z: problem.values(z)[1:])
        jacobian = guarded(lambda z: problem.gradients(z)[1:].ravel())
        intermediate = staticmethod(lambda *_: not raised)

    size = len(problem.origin)
    bounds = (problem.lower, problem.upper, problem.floor, problem.ceiling)
    cyipopt.set_logging_level(logging.WARNING)
    solver = cyipopt.Problem(size, len(problem.floor), Callbacks(), *bounds)
    sizes = {"limited_memory_max_history": problem.progress.options.baseline.pairs, "max_iter": problem.most_iterations}
    for name, value in (IPOPT_METHOD | sizes | IPOPT_AS_GIVEN | IPOPT_NEVER_STOPS).items():
        solver.add_option(name, value)
    solver.solve(np.zeros(size))
    if raised:
        raise raised[0]
