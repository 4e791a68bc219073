"""A problem as the optimizers see it: in scaled units, with the local model that suits it."""

import logging
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from fdrom.assembly.sobolev import Sobolev, smooth_fields
from fdrom.base import Array, Options, SolveError
from fdrom.models.convergence.judge import Judge
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.local import MatrixFree, Predicting, dense_local
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling, has_few_controls, measure
from fdrom.models.full.solver import FullModel
from fdrom.models.full.tangents import KEEPING
from fdrom.models.policy import model_in_use
from fdrom.models.reduced.local import ReducedLocal
from fdrom.models.reduced.nystrom_hessian import NystromReducer
from fdrom.models.reduced.paper import PaperReducer
from fdrom.models.reduced.pod_basis import probing_steps
from fdrom.models.reduced.pqn_surrogate import Sketcher
from fdrom.models.reduced.projected_hessian import ProjectingReducer
from fdrom.models.reduced.reducer import GalerkinReducer
from fdrom.models.scenarios.curvature import SampledNewton
from fdrom.models.scenarios.model import ScenarioModel
from fdrom.optimize.dense_hessian import DenseHessian
from fdrom.optimize.limits import Limits
from fdrom.optimize.metric import DenseMetric, DiagonalMetric, Metric, Norm, length_in
from fdrom.optimize.protocol import Accuracy, LocalModel, Point
from fdrom.optimize.quadratic import Quadratic

logger = logging.getLogger("fdrom")


class Reducer(Protocol):
    """Builds a reduced local model at each centre, and keeps what serves the next."""

    def expand(self, point: FullPoint, accuracy: Accuracy) -> LocalModel:
        """Raises `SolveError` where the full model must serve."""


class ScaledModel:
    """The optimizers' `Model`. `model` names the one in use: "full", "rom" or "eqp"."""

    def __init__(
        self, full: FullModel, start: FullPoint, model: str, options: Options, scaling: Scaling | None = None
    ) -> None:
        self.full = full
        self.system = system = full.system
        self.options = options
        self.start = system.controls.start
        self.spread = system.controls.spread
        self.is_dense = has_few_controls(start, options)
        floor, ceiling = system.constraint_bounds
        self.user_limits = Limits(system.controls.lower, system.controls.upper, floor, ceiling, self.spread)
        self._wanted = model
        self.model = model_in_use(model, full, self.is_dense, options)
        self._scale(start, scaling)
        self.limits = replace(self.user_limits, floor=floor / self.scales[1:], ceiling=ceiling / self.scales[1:])
        self.metric = self._operator(self.scaling.optimality_metric())
        self.reducer = self._reducer()
        self._sampled_newton = SampledNewton(self.scaling, options)
        self.surrogate = Sketcher(full, start, is_reduced=self.model != "full")
        self._last: tuple[Quadratic, Scaling] | None = None
        self._weigh_the_costs()

    def _scale(self, start: FullPoint, scaling: Scaling | None) -> None:
        full = self.full
        options = self.options
        # The tangents from which a reduced trajectory gets its basis serve the scaling too.
        needs_tangents = self.model != "full" and self.is_dense and not self.system.are_independent
        if needs_tangents and (steps := probing_steps(start, start.gradients[0])).shape[1] <= KEEPING.columns:
            start.tangents.keep(steps)
        self.scaling = scaling or measure(start, self.user_limits, options)
        if not needs_tangents:
            start.tangents.kept = None
        full.context.scales = self.scaling.scales
        full.resolution = min(1.0, self.scaling.length / (self.scaling.state_size or self.scaling.length))
        full.finest = PRECISION.finest(options.optimality_tolerance)

    def _reducer(self) -> Reducer | None:
        system = self.system
        is_sampled = self.model == "eqp"
        if self.model == "full" or (isinstance(self.full, ScenarioModel) and self.full.grower.is_hopeless):
            return None
        if self.is_dense and system.is_single and self.options.reduction.rows == "paper":
            return PaperReducer(system.step, self.scaling, self.options, is_sampled)
        if self.is_dense:
            return GalerkinReducer(system, self.scaling, self.options, is_sampled) if system.members.size == 1 else None
        if not system.is_single:
            return NystromReducer(self.scaling)
        # Without assembled derivatives, a reduced product takes sweeps that cost as much as two back-substitutions.
        pays = system.step.has_control_blocks or not system.step.has_factorization
        return ProjectingReducer(system.step, self.scaling, self.options) if pays or not is_sampled else None

    def forget_the_steps(self) -> None:
        """The objective or a constraint has changed, so no earlier gradient tells of its curvature."""
        self.reducer = self._reducer()
        self._last = None

    def _operator(self, metric: Array) -> Metric:
        return DenseMetric(metric) if self.is_dense else DiagonalMetric(metric)

    def _weigh_the_costs(self) -> None:
        if self.model != "full":
            return
        self.model = model_in_use(self._wanted, self.full, self.is_dense, self.options)
        if self.model != "full":
            self.reducer = self._reducer()

    @property
    def scales(self) -> Array:
        return self.scaling.scales

    @property
    def weights(self) -> Array | None:
        """Those of the last sample, if there was one."""
        return self.reducer.sample.weights if isinstance(self.reducer, GalerkinReducer | PaperReducer) else None

    @property
    def rescues(self) -> int:
        return self.system.counts["rescued_solves"]

    @property
    def value_error(self) -> float:
        return self.full.value_error

    @cached_property
    def norm(self) -> Norm:
        fields = smooth_fields(self.system.controls)
        if self.is_dense or not (fields or self.system.priors):
            return DiagonalMetric(self.metric.diagonal)
        with self.system.counters.doing("set-up"):
            return Sobolev(fields, self.metric.diagonal, self.system.patch, self.system.priors)

    def evaluate(self, x: Array, local: LocalModel | None = None) -> FullPoint:
        full = self.full
        context = self.full.context
        assert context.anchor is not None
        x = full.agreed(x)
        step = x - context.anchor.solve.x
        metric = self._operator(self.scaling.metric) if local is None else local.quadratic.metric
        length = length_in(metric, step, self.spread)
        guide = None
        outlook = None
        if isinstance(local, Predicting):
            guide = local.predict(x)
            outlook = local.outlook
        elif local is None and context.gradients is not None:  # a baseline, which began with all rows
            outlook = context.gradients[self.system.time_integrals.steps.ravel()]
        if isinstance(local, ReducedLocal) and isinstance(self.reducer, GalerkinReducer):
            self.reducer.note_solve(x, local)
        return full.evaluate(x, guide, length * full.resolution, outlook)

    def expand(self, point: Point, accuracy: Accuracy) -> LocalModel:
        assert isinstance(point, FullPoint)
        if not accuracy.is_exact:
            self._weigh_the_costs()
        local = self._local_model(point, accuracy)
        if point.is_reduced:  # the Hessian of a few scenarios may not decide on convergence
            self._last = None
        elif self.is_dense and self.options.scale and self.options.trust_region.norm == "state":
            # The bare matrix, as a Hessian that can be refined would keep its whole local model alive.
            matrix = local.quadratic.hessian.times(np.eye(len(point.x)))
            self._last = (replace(local.quadratic, hessian=DenseHessian(matrix)), self.scaling)
        return local

    def _local_model(self, point: FullPoint, accuracy: Accuracy) -> LocalModel:
        # A low-rank Hessian is mended along each step, and so is as good as the exact one.
        if self.is_dense and point.is_reduced:
            return self._sampled_newton.expand(point, accuracy)
        if self.reducer is not None and not (accuracy.is_exact and self.is_dense):
            try:
                return self.reducer.expand(point, accuracy)
            except SolveError as error:
                logger.debug("This step uses the full model, as %s.", error)
        if self.is_dense:
            return dense_local(point, accuracy.multipliers, self.scaling, self.options)
        return MatrixFree(point, accuracy.multipliers, self.scaling)

    def polished(self, point: Point, multipliers: Array) -> FullPoint:
        assert isinstance(point, FullPoint)
        return self.full.polished(point, multipliers)

    def judge(self, point: Point, options: Options) -> Judge:
        assert isinstance(point, FullPoint)
        return Judge(point, self.limits, self.user_limits, self.start, options, self.norm, self._last)

    def baseline_metric(self) -> Metric:
        """One scale for each control, such that a unit step is a natural one; or the whole metric, to whiten them."""
        options = self.options.baseline
        metric = self._operator(self.scaling.metric / options.control_scale**2)
        if options.whiten or not self.is_dense:
            return metric
        means = np.empty(len(metric.diagonal))
        for group in self.system.controls.groups:
            means[group.at] = metric.diagonal[group.at].mean()
        return DiagonalMetric(means)
