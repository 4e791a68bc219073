"""Builds the reduced trajectory at each centre. A centre near the last keeps its basis and its sample."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdrom.base import Array, Options, SolveError, total
from fdrom.base.trajectory_store import Track
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import RULES, Scaling, ascents
from fdrom.models.full.tangents import KEEPING, KeptTangents
from fdrom.models.reduced.timed.basis import Changes, TimedBasis, timed_basis
from fdrom.models.reduced.timed.local import Hessians, TimedLocal
from fdrom.models.reduced.timed.reduced import ReducedTrajectory
from fdrom.models.reduced.timed.rows import StepRows
from fdrom.models.reduced.timed.training import trained_weights
from fdrom.optimize.protocol import Accuracy
from fdrom.optimize.quadratic import Quadratic
from fdrom.pde.trajectory import Guide

logger = logging.getLogger("fdrom")


@dataclass(frozen=True)
class Rebuilding:
    worst_miss: float = 0.3  # of the reduced tangents, relative to the full ones; past it, the full model serves
    checked: int = 20  # steps at which that is measured
    flattest: float = 1e-3  # Newton's step takes no curvature as less than this share of the largest
    # A mixture of tangents with less than this share of their energy may be their solver's error.
    distinct: float = 1e-5
    drift: float = 0.03  # in natural steps: a centre this near to where the basis was built keeps it, and the sample
    farthest: float = 0.3  # so does one this near,
    followed: float = 0.01  # if the model predicted the last step to this relative error


REBUILDING = Rebuilding()


def probes(point: FullPoint, multipliers: Array, step_scales: Array | None = None) -> Array:
    """Steps whose tangents make the basis: each entry's steepest signal and a random one; or mixtures of those."""
    steepest, bundles, _ = ascents(point, np.r_[1.0, multipliers] @ point.gradients, by_entry=True)
    random = np.random.default_rng(0)
    signals = np.flatnonzero(np.bincount(bundles) > 1)
    steps = np.hstack([steepest, (bundles[:, None] == signals) * random.standard_normal((len(point.x), 1))])
    if steps.shape[1] <= KEEPING.columns or step_scales is None:
        return steps
    return step_scales[:, None] * steps @ random.standard_normal((steps.shape[1], KEEPING.columns))


def _whitened_probes(model: Quadratic, gradient: Array, count: int) -> Array:
    """Newton's step, and random ones. Plain random steps would all stir the few motions that grow the most."""
    basis = model.metric.dense().factor
    curvatures, turn = np.linalg.eigh(basis.T @ model.hessian.times(basis))
    newton = turn @ (
        gradient
        @ basis
        @ turn
        / np.maximum(np.abs(curvatures), REBUILDING.flattest * np.abs(curvatures).max() + 1e-300)
    )
    others = np.random.default_rng(0).standard_normal((basis.shape[1], count - 1))
    return basis @ np.column_stack([newton / (np.linalg.norm(newton) or 1.0), others])


class TimedReducer:
    """Each failure doubles the number of centres at which no reduced model is tried."""

    def __init__(self, scaling: Scaling, options: Options, is_sampled: bool) -> None:
        self.scaling = scaling
        self.options = options
        self.is_sampled = is_sampled
        self.weights: Array | None = None
        self._last_built: tuple[Array, Array] | None = None  # the controls there, and the metric
        self._last: TimedLocal | None = None
        self._solved: tuple[Array, TimedLocal] | None = None
        self._failures = self._pause = 0

    def note_solve(self, x: Array, local: TimedLocal) -> None:
        """If `x` becomes the next centre, this model, which has led there, knows most about it."""
        self._solved = (x, local)

    def expand(self, point: FullPoint, accuracy: Accuracy) -> TimedLocal:
        """Raises `SolveError` where the full model must serve."""
        if self._pause:
            self._pause -= 1
            raise SolveError("the last reduced trajectory failed")
        multipliers = accuracy.multipliers
        last = self._last
        if self._solved is not None and np.array_equal(self._solved[0], point.x):
            last = self._solved[1]
        self._last = self._solved = None
        try:
            if last is not None and self._still_serves(last, point):
                trajectory = self._on(point, last.model.rows.basis)
                miss = last.miss
                hessians = last.hessians
                hessians.learn(last, point, multipliers)
            else:
                (trajectory, miss) = self._built(point, multipliers, last)
                hessians = Hessians(len(point.x))
            self._last = TimedLocal(trajectory, miss, hessians, self.scaling, self.options, multipliers)
        except SolveError:
            self._pause = 2**self._failures
            self._failures = self._failures + 1
            raise
        finally:
            point.tangents.kept = None
        return self._last

    def _still_serves(self, last: TimedLocal, point: FullPoint) -> bool:
        assert self._last_built is not None
        there, metric = self._last_built
        drift = np.sqrt((point.x - there) @ metric @ (point.x - there))
        return bool(
            drift <= REBUILDING.drift
            or (drift <= REBUILDING.farthest and _missed_step(last, point) <= REBUILDING.followed)
        )

    def _built(self, point: FullPoint, multipliers: Array, last: TimedLocal | None) -> tuple[ReducedTrajectory, float]:
        """A new model, and the relative error of its tangents."""
        system = point.system
        scaling = self.scaling
        steps = probes(point, multipliers, self.scaling.step_scales)
        if last is not None and steps.shape[1] < len(steps):
            steps = _whitened_probes(last.quadratic, np.r_[1.0, multipliers] @ point.gradients, steps.shape[1])
        tangents = point.tangents.kept or point.tangents.keep(steps)
        earlier = None if last is None else last.point.states
        with system.counters.doing("basis"):
            basis = timed_basis(system, _changes(point, tangents, earlier), self.options.reduction.time_modes)
        if self.is_sampled:
            with system.counters.doing("training"):
                trial = self._trial(point, basis, tangents)
                self.weights = trained_weights(point, basis, trial, point.factors(multipliers), self.options.reduction)
        trajectory = self._on(point, basis)
        self._last_built = (point.x, scaling.region_metric(trajectory.centre.gram, self.options))
        with system.counters.doing("basis"):
            miss = _missed_tangents(trajectory, tangents)
        logger.debug("The basis misses %.2g of the tangents, and the reduced model %.2g.", basis.error, miss)
        if not miss <= REBUILDING.worst_miss:
            raise SolveError("a small basis cannot follow this motion")
        return trajectory, miss

    def _trial(self, point: FullPoint, basis: TimedBasis, tangents: KeptTangents) -> Callable[[int, int], Array]:
        system = point.system
        sizes = np.sqrt(np.diag(tangents.gram))
        inverse_sizes = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)

        def trial(number: int, n: int) -> Array:
            mixture = inverse_sizes * np.random.default_rng(number).standard_normal(len(sizes))
            mixture *= self.scaling.length / (np.sqrt(mixture @ tangents.gram @ mixture) or 1.0)
            # A control that the state hardly feels must not go far beyond its natural step.
            mixture /= max(1.0, np.abs(tangents.steps @ mixture / self.scaling.step_scales).max() / RULES.longest)
            states = [basis.coordinates(system, tangents.changes[n - lag] @ mixture) for lag in range(system.depth + 1)]
            return np.concatenate([*states, system.controls.at(n, tangents.steps @ mixture)])

        return trial

    def _on(self, point: FullPoint, basis: TimedBasis) -> ReducedTrajectory:
        system = point.system
        scaling = self.scaling
        patch = system.patch if self.weights is None else system.patch.weighted(self.weights)
        natural = np.r_[
            np.full((1 + system.depth) * basis.size, scaling.length), system.controls.at(1, scaling.step_scales)
        ]
        with system.counters.doing("reduced solves"):
            return ReducedTrajectory(StepRows(point, basis, patch, natural))


def _changes(point: FullPoint, tangents: KeptTangents, earlier: Track | None) -> Callable[[int], Array]:
    """The tangents, mixed to be orthogonal, and the way back to the last centre."""
    sizes = np.sqrt(np.diag(tangents.gram)) + 1e-150
    energies, turn = np.linalg.eigh(tangents.gram / np.outer(sizes, sizes))
    distinct = turn[:, energies >= REBUILDING.distinct * energies[-1]] / sizes[:, None]
    if earlier is None:
        return lambda n: tangents.changes[n] @ distinct
    return lambda n: np.column_stack([tangents.changes[n] @ distinct, earlier[n] - point.states[n]])


def _missed_tangents(trajectory: ReducedTrajectory, tangents: KeptTangents) -> float:
    system = trajectory.system
    basis = trajectory.rows.basis
    centre = trajectory.centre
    reduced = np.stack([trajectory.predicted(centre, step) for step in tangents.steps.T], axis=-1)
    return _missed(trajectory, tangents.changes.__getitem__, lambda n: basis.vectors @ reduced[n + system.depth - 1])


def _missed_step(last: TimedLocal, point: FullPoint) -> float:
    def change(states: Guide) -> Changes:
        return lambda n: (states(n) - last.point.states[n])[:, None]

    return _missed(last.model, change(point.states.__getitem__), change(last.predict(point.x)))


def _missed(trajectory: ReducedTrajectory, exact: Changes, reduced: Changes) -> float:
    """The largest relative error of a column, in the basis's norm."""
    system = trajectory.system
    measured = trajectory.rows.basis.measured[:, None]

    def squares(columns: Array) -> Array:
        return np.einsum("ij,ij->j", measured * columns, system.step.mass_times(measured * columns))

    times = system.evenly_spaced(REBUILDING.checked)
    own = sum(np.array([squares(exact(n) - reduced(n)), squares(exact(n))]) for n in times)
    errors, sizes = total(system.comm, own)
    return float(np.sqrt((errors / np.where(sizes > 0, sizes, 1.0)).max()))
