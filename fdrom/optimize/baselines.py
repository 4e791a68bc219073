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
from fdrom.optimize.progress import Progress
from fdrom.optimize.protocol import Point

RESTARTS = 3  # when a library stops short of our tolerances, it is started afresh this often
FAILED_RISE = 1e3  # in the scaled objective, where a solve fails, so that the line search backs off
IPOPT_METHOD = {"hessian_approximation": "limited-memory", "mu_strategy": "adaptive"}
IPOPT_AS_GIVEN = {"nlp_scaling_method": "none", "bound_relax_factor": 0.0, "print_level": 0, "sb": "yes"}
IPOPT_NEVER_STOPS = {"tol": 1e-14, "acceptable_iter": 0, "max_iter": 10**6}  # as `Progress` is the judge
SLSQP_NEVER_STOPS = {"maxiter": 10**6, "ftol": 1e-16}


class _Adapter:
    """The problem in variables z with x = origin + transform · z; `transform` is a diagonal or a matrix."""

    def __init__(self, progress: Progress, transform: Array) -> None:
        self.progress, self.transform, self.origin = progress, transform, progress.point.x
        limits = progress.limits
        self.floor, self.ceiling = limits.floor, limits.ceiling
        self.linear = np.zeros((0, len(self.origin)))
        if transform.ndim == 1:
            self.lower, self.upper = (limits.lower - self.origin) / transform, (limits.upper - self.origin) / transform
        else:  # whitening turns bounds into linear constraints
            self.lower, self.upper = np.full(len(transform), -np.inf), np.full(len(transform), np.inf)
            bounded = np.isfinite(limits.lower) | np.isfinite(limits.upper)
            sizes = np.linalg.norm(transform[bounded], axis=1)
            self.linear = transform[bounded] / sizes[:, None]
            self.floor = np.r_[self.floor, (limits.lower - self.origin)[bounded] / sizes]
            self.ceiling = np.r_[self.ceiling, (limits.upper - self.origin)[bounded] / sizes]
        self._z, self._recorded = np.zeros(len(self.origin)), True
        self._point: Point | None = progress.point

    def _at(self, z: Array) -> Point:
        if not np.array_equal(z, self._z):
            if not self._recorded:
                self.progress.step(None)  # the line search passed over the previous point
            change = self.transform * z if self.transform.ndim == 1 else self.transform @ z
            self._z, self._recorded = z.copy(), False
            self._point = self.progress.attempt(self.progress.limits.clip(self.origin + change), None)
        if self._point is None:
            raise SolveError(self.progress.failure)
        return self._point

    def values(self, z: Array) -> Array:
        return np.r_[self._at(z).values, self.linear @ z]

    def gradients(self, z: Array) -> Array:
        """Both libraries ask for gradients only at points that they accept."""
        point = self._at(z)
        if not self._recorded:
            self._recorded = True
            self.progress.step(point)
        scaled = point.gradients * self.transform if self.transform.ndim == 1 else point.gradients @ self.transform
        return np.ascontiguousarray(np.vstack([scaled, self.linear]))  # SLSQP misreads strided rows


def run(progress: Progress, method: str, transform: Array) -> None:
    progress.check_limits()
    for _ in range(1 + RESTARTS):
        start = progress.point
        with suppress(SolveError):
            (_slsqp if method == "slsqp" else _ipopt)(_Adapter(progress, transform))
        if progress.point is start:
            break
    progress.give_up()


def _slsqp(problem: _Adapter) -> None:
    def values(z: Array) -> Array:
        try:
            return problem.values(z)
        except SolveError:  # far worse than where it stands, so that the line search backs off
            here = np.r_[problem.progress.point.values, problem.linear @ z]
            return np.r_[here[0] + FAILED_RISE, here[1:]]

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
        options=SLSQP_NEVER_STOPS,
    )


def _ipopt(problem: _Adapter) -> None:
    cyipopt, raised = ipopt(), list[BaseException]()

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

    size, bounds = len(problem.origin), (problem.lower, problem.upper, problem.floor, problem.ceiling)
    cyipopt.set_logging_level(logging.WARNING)
    solver = cyipopt.Problem(size, len(problem.floor), Callbacks(), *bounds)
    memory = {"limited_memory_max_history": problem.progress.options.baseline.pairs}
    for name, value in (IPOPT_METHOD | memory | IPOPT_AS_GIVEN | IPOPT_NEVER_STOPS).items():
        solver.add_option(name, value)
    solver.solve(np.zeros(size))
    if raised:
        raise raised[0]
