"""A problem's objective as pyadjoint's `ReducedFunctional`, computed by fdrom's solver without a tape."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from pyadjoint import AdjFloat

from fdrom.assembly.controls.schedule import Signal
from fdrom.base import Array, InputError, Options, split
from fdrom.models.full.hessian import ExactHessian
from fdrom.models.full.scaling import Scaling, measure
from fdrom.models.full.solver import FullModel
from fdrom.optimize.limits import Limits
from fdrom.pde.trajectory import Trajectory
from fdrom.statement.problem import Statement


def _is_function(group: Signal) -> bool:
    return isinstance(group.terminal, fd.Function) and group.control.basis is None and group.control.knots is None


def _traceless(method: Callable[..., Any]) -> Any:
    """Keep a call off the tape, and out of the user's functions, which may be the very point it is asked about."""

    @wraps(method)
    def wrapped(self: "ReducedObjective", *arguments: Any, **settings: Any) -> Any:
        with pyadjoint.stop_annotating(), self._problem.restoring():
            return method(self, *arguments, **settings)

    return wrapped


class ReducedObjective(pyadjoint.ReducedFunctional):
    """Its `controls` are a copy of each function, and an `AdjFloat` for each entry of a constant, basis, shape or
    signal.

    The problem's own state and controls keep their values. Bounds and constraints are not part of it.
    """

    def __init__(self, problem: Statement) -> None:
        self._problem = problem
        with pyadjoint.stop_annotating(), problem.restoring():
            self._system = Trajectory(problem)
            self._model = FullModel(self._system)
            self._point = self._model.start()
        # SciPy, behind pyadjoint's minimize, needs the gradient in the plain inner product.
        controls = [pyadjoint.Control(value, riesz_map="l2") for value in self._objects(self._point.x, dual=False)]
        value = AdjFloat(self._point.outputs[0])
        super().__init__(value, controls[0] if len(controls) == 1 else controls, tape=pyadjoint.Tape())

    @_traceless
    def __call__(self, values: Any) -> Any:
        x = self._flat(values)
        if not np.array_equal(x, self._point.x):
            self._point = self._model.start(x, self._point.u)
        for control, value in zip(self.controls, self._objects(x, dual=False), strict=True):
            control.update(value)
        return AdjFloat(self.scale * self._point.outputs[0])

    @_traceless
    def derivative(self, adj_input: Any = 1.0, apply_riesz: bool = False) -> Any:
        return self._covector(float(adj_input) * self._point.gradients[0], apply_riesz)

    @_traceless
    def tlm(self, m_dot: Any) -> Any:
        return AdjFloat(self.scale * self._point.gradients[0] @ self._flat(m_dot))

    @_traceless
    def hessian(
        self, m_dot: Any, hessian_input: Any = None, evaluate_tlm: bool = True, apply_riesz: bool = False
    ) -> Any:
        hessian = ExactHessian(self._point, np.zeros(len(self._point.outputs) - 1), self._scaling.step_scales)
        product = (
            hessian.sweep(self._flat(m_dot)[:, None]).products[:, 0]
            + float(hessian_input or 0.0) * self._point.gradients[0]
        )
        return self._covector(product, apply_riesz)

    @cached_property
    def _scaling(self) -> Scaling:
        controls = self._system.controls
        free = np.full(len(self._point.outputs) - 1, np.inf)
        return measure(self._point, Limits(controls.lower, controls.upper, -free, free), Options(dense_limit=0))

    def _covector(self, entries: Array, apply_riesz: bool) -> Any:
        objects = self._objects(self.scale * entries, dual=True)
        if apply_riesz:
            pairs = zip(self.controls, objects, strict=True)
            objects = [v.riesz_representation(c.riesz_map) if isinstance(v, fd.Cofunction) else v for c, v in pairs]
        return self.controls.delist(objects)

    def _objects(self, x: Array, dual: bool) -> list[Any]:
        objects = []
        for group in self._system.controls.groups:
            if _is_function(group):
                space = group.terminal.function_space()
                objects.append(fd.Function(space.dual() if dual else space))
                group.write(objects[-1], group.whole(x[group.at], is_change=dual))
            else:
                objects += map(AdjFloat, group.whole(x[group.at], is_change=dual))
        return objects

    def _flat(self, values: Any) -> Array:
        given = list(values) if isinstance(values, np.ndarray | list | tuple) else [values]
        entries: list[float] = []
        groups = self._system.controls.groups
        for group in groups:
            count = 1 if _is_function(group) or (given and isinstance(given[0], fd.Constant)) else group.control.size
            for value in given[:count]:
                entries.extend(group.read(value) if hasattr(value, "dat") else [float(value)])
            given = given[count:]
        if given or len(entries) != sum(sizes := [group.control.size for group in groups]):
            raise InputError(f"expected values like this functional's {len(self.controls)} controls")
        return np.concatenate([g.own(own) for g, own in zip(groups, split(np.array(entries), sizes), strict=True)])
