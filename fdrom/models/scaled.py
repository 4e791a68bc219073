"""A problem in scaled units. Its subclasses complete the optimizers' protocol."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fdrom.assembly.controls.sobolev import Sobolev, smooth_fields
from fdrom.base import Array, Options
from fdrom.models.convergence import Hessian
from fdrom.models.judge import Judge
from fdrom.models.scaling import Scaling, measure
from fdrom.models.solved import Solved, Solver
from fdrom.optimize.protocol import Demand, Diagonal, Limits, Local, Norm, Point, Quadratic, Surrogate, Verdict
from fdrom.optimize.qp import whitening

ADJOINT_MARGIN, ADJOINT_ERRORS = 1e-3, (1e-12, 1e-8)  # an adjoint is this much finer than the tolerance, within these


class Scaled(ABC):
    surrogate = Surrogate()
    model: str  # the name of the one in use

    def __init__(self, full: Solver, start: Solved, options: Options, scaling: Scaling | None) -> None:
        self.full, self.system, self.options = full, full.system, options
        controls, (floor, ceiling) = self.system.controls, self.system.constraint_bounds
        self.user_limits = Limits(controls.lower, controls.upper, floor, ceiling, controls.spread)
        self.start, self.spread = controls.start, controls.spread
        self.scaling = scaling or measure(start, self.user_limits, options)
        full.scales = self.scaling.scales
        full.resolution = min(1.0, self.scaling.length / (self.scaling.state_size or self.scaling.length))
        full.finest = float(np.clip(ADJOINT_MARGIN * options.optimality_tolerance, *ADJOINT_ERRORS))
        self.limits = replace(self.user_limits, floor=floor / full.scales[1:], ceiling=ceiling / full.scales[1:])
        self.metric = self.scaling.optimality_metric()
        self.is_dense = self.metric.ndim == 2
        self._last: Quadratic | None = None

    @property
    @abstractmethod
    def weights(self) -> Array | None:
        """Those of the last sample, if there was one."""

    @abstractmethod
    def evaluate(self, x: Array, local: Local | None = None) -> Solved: ...

    @abstractmethod
    def _local_model(self, point: Point, demand: Demand) -> Local: ...

    @abstractmethod
    def _exact_hessian(self, point: Solved, scaling: Scaling, multipliers: Array) -> Hessian: ...

    @abstractmethod
    def forget(self, keep: int) -> None: ...

    def distrust(self) -> bool:
        return False

    @property
    def scales(self) -> Array:
        return self.scaling.scales

    @property
    def rescues(self) -> int:
        return self.system.counters.counts["rescued_solves"]

    @cached_property
    def norm(self) -> Norm:
        if self.is_dense:
            return Diagonal(np.diag(self.metric))
        if not (fields := smooth_fields(self.system.controls)):
            return Diagonal(self.metric)
        with self.system.counters.doing("set-up"):
            return Sobolev(fields, self.metric, self.system.patch)

    def expand(self, point: Point, demand: Demand) -> Local:
        local = self._local_model(point, demand)
        if self.is_dense and self.options.scale and self.options.trust_region.norm == "state":
            self._last = local.quadratic
        return local

    def polished(self, point: Point, multipliers: Array) -> Solved:
        assert isinstance(point, Solved)
        return self.full.polished(point, multipliers)

    def judge(self, point: Point, options: Options) -> Verdict | None:
        judge = self._judge_of(point, options)
        nearby = self._last and judge.verdict_from_nearby(self._last, self.scaling)
        return nearby if nearby and nearby.has_passed else judge.verdict()

    def judge_violation(self, point: Point, options: Options) -> Verdict:
        return self._judge_of(point, options).verdict_on_the_violation()

    def _judge_of(self, point: Point, options: Options) -> Judge:
        assert isinstance(point, Solved)
        norm, hessian = None if self.is_dense else self.norm, partial(self._exact_hessian, point)
        return Judge(point, self.limits, self.user_limits, self.start, options, norm, hessian)

    def baseline_transform(self) -> Array:
        """One scale for each control, such that a unit step is a natural one; or the whitening."""
        options, scaling = self.options.baseline, self.scaling
        if not self.is_dense:
            return options.control_scale / np.sqrt(scaling.metric)
        if options.whiten:
            return options.control_scale * whitening(scaling.metric)
        scales = np.empty(len(scaling.metric))
        for group in self.system.controls.groups:
            scales[group.at] = options.control_scale / np.sqrt(np.diag(scaling.metric)[group.at].mean())
        return scales
