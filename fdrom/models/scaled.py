"""A problem in scaled units. Its subclasses complete the optimizers' protocol."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fdrom.base import Array, Options
from fdrom.elements.sobolev import Sobolev, smooth_fields
from fdrom.models.convergence import Examination, Hessian
from fdrom.models.scaling import Scaling, for_differences, measure
from fdrom.models.solved import Solved, Solver
from fdrom.models.survey import Survey
from fdrom.optimize.protocol import Demand, Diagonal, Limits, Local, Norm, Point, Quadratic, Surrogate, Verdict
from fdrom.optimize.qp import whitening

ADJOINT_MARGIN, ADJOINT_ERRORS = 1e-3, (1e-12, 1e-8)  # an adjoint is this much finer than the tolerance, within these
# The last step's Hessian serves the test of convergence if that step was this short beside the point's sizes, and if
# the Hessian foretold the gradient's change over it to this relative error.
NEARBY, FORETOLD = 0.03, 0.3
OUTWEIGHING = 1e30  # a factor on the multipliers that leaves nothing of the objective in the Lagrangian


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
        return self.system.ledger.counts["rescued_solves"]

    @cached_property
    def norm(self) -> Norm:
        if self.is_dense:
            return Diagonal(np.diag(self.metric))
        if not (fields := smooth_fields(self.system.controls)):
            return Diagonal(self.metric)
        with self.system.ledger.doing("set-up"):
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
        assert isinstance(point, Solved)
        if (nearby := self._by_the_last_hessian(point, options)) is not None and nearby.has_passed:
            return nearby
        scaling, felt = for_differences(point, self.user_limits, self.is_dense)
        survey = self._survey(point, scaling.metric * scaling.length**2, felt)
        if survey.is_far_outside:
            return None
        return self._examination(survey, options).verdict(partial(self._exact_hessian, point, scaling))

    def judge_violation(self, point: Point, options: Options) -> Verdict:
        assert isinstance(point, Solved)
        scaling, felt = for_differences(point, self.user_limits, self.is_dense)
        survey, excess = self._survey(point, scaling.metric * scaling.length**2, felt), self.limits.excess(point.values)
        rows = point.gradients[1:][excess != 0]

        def hessian_for(_: Array) -> Hessian:
            products, columns = self._exact_hessian(point, scaling, OUTWEIGHING * excess)
            return Hessian(lambda v: products(v) / OUTWEIGHING + self.spread.dot(rows, v.T).T @ rows, columns)

        return self._examination(survey.of_the_violation(), options).verdict(hessian_for)

    def _survey(self, point: Solved, metric: Array, felt: Array) -> Survey:
        roots = np.sqrt(np.diag(metric) if self.is_dense else metric)
        return Survey(point, self.limits, roots, felt, point.state_terms / point.scales, point.state_size, self.start)

    def _examination(self, survey: Survey, options: Options) -> Examination:
        return Examination(survey, options, None if self.is_dense else self.norm)

    def _by_the_last_hessian(self, point: Solved, options: Options) -> Verdict | None:
        """A Hessian of its own would cost the test as much as a step."""
        if (last := self._last) is None or callable(last.hessian):
            return None
        felt = np.sqrt(np.maximum(1 - self.scaling.floor / np.diag(last.metric), 0.0))
        survey, step = self._survey(point, last.metric * self.scaling.length**2, felt), point.x - last.x
        if survey.length(step) > NEARBY * min(survey.length(point.x), survey.state_size) or survey.is_far_outside:
            return None
        examination = self._examination(survey, options)
        change = np.r_[1.0, examination.face.multipliers] @ (point.gradients - last.gradients) / survey.roots
        if np.linalg.norm(last.hessian @ step / survey.roots - change) >= FORETOLD * np.linalg.norm(change):
            return None
        return examination.verdict(lambda _: Hessian(np.asarray(last.hessian).__rmatmul__))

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
