"""A problem in scaled units, and the last word on convergence. Its subclasses complete the optimizers' protocol."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from fdrom.base import Array, Options, SolveError
from fdrom.elements.sobolev import Sobolev, smooth_fields
from fdrom.models.scaling import FLAT_SLOPE, Scaling, measure
from fdrom.models.solved import SHORTEST, Along, Solved, Solver
from fdrom.optimize.protocol import Demand, Diagonal, Limits, Local, Norm, Point, Quadratic, Surrogate
from fdrom.optimize.qp import whitening

STRICTEST = 1e6  # the most by which the measure of optimality may grow
ADJOINT_MARGIN, ADJOINT_ERRORS = 1e-3, (1e-12, 1e-8)  # an adjoint is this much finer than the tolerance, within these
SLACK = 10  # a check by local sizes allows this many times the tolerance
SURE = 0.3  # the share of that which a nearby model must stay below, to stand in for the check
UNBALANCED = 1e-2  # the share of the objective's slope along one control that the constraints may leave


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
        self._set_accuracy()
        self.limits = replace(self.user_limits, floor=floor / full.scales[1:], ceiling=ceiling / full.scales[1:])
        self.metric = self.scaling.optimality_metric()
        self.is_dense = self.metric.ndim == 2

    @property
    @abstractmethod
    def weights(self) -> Array | None:
        """Those of the last sample, if there was one."""

    @abstractmethod
    def evaluate(self, x: Array, local: Local | None = None) -> Solved: ...

    @abstractmethod
    def expand(self, point: Point, demand: Demand) -> Local: ...

    @abstractmethod
    def forget(self, keep: int) -> None: ...

    def distrust(self) -> bool:
        return False

    @property
    def strictness(self) -> float:
        return self.scaling.strictness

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

    def _set_accuracy(self) -> None:
        wanted = ADJOINT_MARGIN * self.options.optimality_tolerance / self.strictness
        self.full.finest = float(np.clip(wanted, *ADJOINT_ERRORS))

    def confirm(self, point: Point, multipliers: Array) -> Solved:
        assert isinstance(point, Solved)
        point = self.full.polished(point, multipliers)
        if self.options.scale and self.strictness < STRICTEST:
            try:
                shortfall = self._shortfall(point, multipliers)
            except SolveError:
                shortfall = 0.0
            if shortfall > 1:
                self.scaling.strictness = min(STRICTEST, self.strictness * shortfall)
                self._set_accuracy()
        return point

    def _shortfall(self, point: Solved, multipliers: Array) -> float:
        """After a start far away, the gradient's starting size says little. Judge the gradient by local sizes too.

        It passes if it is small beside the objective's own gradient, or if a Newton step along it barely moves the
        state. Otherwise this is the factor by which the measure of optimality must grow to show that.
        """
        tolerance, limits, dot = self.options.optimality_tolerance, self.limits, self.spread.dot
        slope = np.r_[1.0, multipliers] @ point.gradients
        free = limits.free(point.x, slope)
        descent, own = (self._descent(gradient, free) for gradient in (slope, point.gradients[0]))
        length = float(np.sqrt(abs(dot(slope, descent))))
        if not 0 < length <= 2 * tolerance / self.strictness:
            return 0.0
        directions = (
            [descent / length] if length > SLACK * tolerance * np.sqrt(abs(dot(point.gradients[0], own))) else []
        )
        if self.is_dense:  # the metric's descent may follow a stiff valley; the steepest single control does not
            units = 1 / np.sqrt(np.diag(self.metric))
            single = units * (np.arange(len(slope)) == np.abs(free * slope * units).argmax())
            directions += [single] if abs(slope @ single) > UNBALANCED * abs(point.gradients[0] @ single) else []
        doubtful = (d for d in directions if not self._is_surely_settled(point, slope, d))
        excess = max((self._newton_move(point, slope, d, point.along(d, multipliers)) for d in doubtful), default=0.0)
        return excess * tolerance / (length * self.strictness) if excess > 1 else 0.0

    def _nearby(self, point: Solved) -> Quadratic | None:
        """A model from near this point, if its own curvature is dear."""
        return None

    def _is_surely_settled(self, point: Solved, slope: Array, direction: Array) -> bool:
        if (model := self._nearby(point)) is None or not (bend := direction @ model.hessian @ direction) > 0:
            return False
        moved = self.scaling.length * np.sqrt(direction @ model.metric @ direction)
        return self._newton_move(point, slope, direction, Along(bend, moved, 0.0)) < SURE

    def _newton_move(self, point: Solved, slope: Array, direction: Array, along: Along) -> float:
        """How far a Newton step along a direction would move the state, over what the tolerance allows."""
        scaling, (bend, moved, uncancelled), rate = self.scaling, along, self.spread.dot(slope, direction)
        if abs(rate) <= FLAT_SLOPE * uncancelled:
            return 0.0
        moved = max(moved, scaling.length * np.sqrt(self.spread.dot(direction**2, scaling.floor)))
        size = max(point.state_size, SHORTEST * (scaling.state_size or scaling.length))
        allowed = SLACK * self.options.optimality_tolerance * size
        return abs(rate / bend) * moved / allowed if bend else 0.0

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
