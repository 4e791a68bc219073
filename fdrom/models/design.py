"""A Firedrake problem behind the optimizers' model protocol, in scaled units."""

import logging

import numpy as np

from fdrom.base import Array, Options, SolveError
from fdrom.models import paper
from fdrom.models.exact import MatrixFree, Predicting, dense_local
from fdrom.models.full import FullModel, FullPoint
from fdrom.models.low_rank import LowRankReducer
from fdrom.models.reduced import ReducedLocal, Reduction
from fdrom.models.sample import Sample
from fdrom.models.sampled import SampledLocal
from fdrom.models.scaling import FLAT_SLOPE, SHORTEST, Scaling, curvature_along, measure, state_norm, uncancelled
from fdrom.models.snapshots import Snapshots, basis_vectors
from fdrom.optimize.protocol import Demand, Limits, Local, Point
from fdrom.optimize.qp import whitening

logger = logging.getLogger("fdrom")

STRICTEST = 1e6  # the most by which the measure of optimality may grow
ADJOINT_MARGIN, ADJOINT_ERRORS = 1e-3, (1e-12, 1e-8)  # an adjoint is this much finer than the tolerance, within these
SLACK = 10  # a check by local sizes allows this many times the tolerance
UNBALANCED = 1e-2  # the share of the objective's slope along one control that the constraints may leave


class Design:
    def __init__(
        self, full: FullModel, start: FullPoint, model: str, options: Options, scaling: Scaling | None
    ) -> None:
        self.full, self.system, self.options = full, full.system, options
        controls, (floor, ceiling) = self.system.controls, self.system.constraint_bounds
        self.user_limits = Limits(controls.lower, controls.upper, floor, ceiling)
        self.scaling = scaling or measure(start, self.user_limits, options)
        full.scales = self.scaling.scales
        full.resolution = min(1.0, self.scaling.length / (self.scaling.state_size or self.scaling.length))
        self._set_accuracy()
        self.limits = Limits(controls.lower, controls.upper, floor / full.scales[1:], ceiling / full.scales[1:])
        self.metric = self.scaling.optimality_metric()
        self.is_dense = self.metric.ndim == 2
        self.kept: Reduction | None = None
        self.low_rank = LowRankReducer(self.system, self.scaling) if model != "full" and not self.is_dense else None
        if model != "full" and self.is_dense:
            snapshots, sample = Snapshots(self.system, options.reduction), Sample(self.system, options.reduction)
            self.kept = Reduction(snapshots, sample, self.scaling, options)
        is_papers = options.reduction.rows == "paper"
        self._vectors = paper.basis_vectors if is_papers else basis_vectors
        self._local = ReducedLocal if model == "rom" else paper.PaperLocal if is_papers else SampledLocal

    @property
    def weights(self) -> Array | None:
        """Those of the last sample, if there was one."""
        return None if self.kept is None else self.kept.sample.weights

    @property
    def strictness(self) -> float:
        return self.scaling.strictness

    def _set_accuracy(self) -> None:
        wanted = ADJOINT_MARGIN * self.options.optimality_tolerance / self.strictness
        self.full.finest = float(np.clip(wanted, *ADJOINT_ERRORS))

    def evaluate(self, x: Array, local: Local | None = None) -> FullPoint:
        x = self.system.comm.bcast(x)  # ranks on unlike processors may differ in the last bit
        return self.full.evaluate(x, local.predict(x) if isinstance(local, Predicting) else None)

    def expand(self, point: Point, demand: Demand) -> Local:
        assert isinstance(point, FullPoint)
        if self.low_rank is not None:
            return self.low_rank.expand(point, demand)
        if self.kept is not None:
            try:
                return self._local(self.kept, point, demand, self._vectors)
            except SolveError as error:
                logger.debug("This step uses the full model, as %s.", error)
        if self.is_dense:
            return dense_local(point, demand.multipliers, self.scaling, self.options)
        return MatrixFree(point, demand.multipliers, self.scaling)

    def forget(self, keep: int) -> None:
        if memory := self.low_rank or (self.kept and self.kept.snapshots):
            memory.forget(keep)

    def confirm(self, point: Point, multipliers: Array) -> FullPoint:
        assert isinstance(point, FullPoint)
        point = self.full.polished(point)
        if self.options.scale and self.strictness < STRICTEST:
            try:
                shortfall = self._shortfall(point, multipliers)
            except SolveError:
                shortfall = 0.0
            if shortfall > 1:
                self.scaling.strictness = min(STRICTEST, self.strictness * shortfall)
                self._set_accuracy()
        return point

    def _shortfall(self, point: FullPoint, multipliers: Array) -> float:
        """After a start far away, the gradient's starting size says little. Judge the gradient by local sizes too.

        It passes if it is small beside the objective's own gradient, or if a Newton step along it barely moves the
        state. Otherwise this is the factor by which the measure of optimality must grow to show that.
        """
        tolerance, limits = self.options.optimality_tolerance, self.limits
        slope = np.r_[1.0, multipliers] @ point.gradients
        free = limits.free(point.x, slope)
        descent, own = (self._descent(gradient, free) for gradient in (slope, point.gradients[0]))
        length = float(np.sqrt(abs(slope @ descent)))
        if not 0 < length <= 2 * tolerance / self.strictness:
            return 0.0
        directions = [descent / length] if length > SLACK * tolerance * np.sqrt(abs(point.gradients[0] @ own)) else []
        if self.is_dense:  # the metric's descent may follow a stiff valley; the steepest single control does not
            units = 1 / np.sqrt(np.diag(self.metric))
            single = units * (np.arange(len(slope)) == np.abs(free * slope * units).argmax())
            directions += [single] if abs(slope @ single) > UNBALANCED * abs(point.gradients[0] @ single) else []
        excess = max((self._newton_move(point, multipliers, slope, d) for d in directions), default=0.0)
        return excess * tolerance / (length * self.strictness) if excess > 1 else 0.0

    def _newton_move(self, point: FullPoint, multipliers: Array, slope: Array, direction: Array) -> float:
        """How far a Newton step along a direction would move the state, over what the tolerance allows."""
        scaling, (bend, change) = self.scaling, curvature_along(point, direction, multipliers)
        if abs(slope @ direction) <= FLAT_SLOPE * uncancelled(point, change):
            return 0.0
        moved = max(state_norm(point, change), scaling.length * np.sqrt(direction**2 @ scaling.floor))
        size = max(state_norm(point, point.u), SHORTEST * (scaling.state_size or scaling.length))
        allowed = SLACK * self.options.optimality_tolerance * size
        return abs(slope @ direction / bend) * moved / allowed if bend else 0.0

    def _descent(self, gradient: Array, free: Array) -> Array:
        descent = np.zeros(len(free))
        if free.any() and self.is_dense:
            basis = whitening(self.metric[np.ix_(free, free)])
            descent[free] = -basis @ (gradient[free] @ basis)
        elif free.any():
            descent[free] = -(gradient / self.metric)[free]
        return descent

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
