"""Builds the reduced trajectory at each centre. A centre near the last keeps its basis and its sample."""

import logging
from collections.abc import Callable

import numpy as np

from fdrom.base import Array, Options, SolveError, total
from fdrom.base.tracks import Track
from fdrom.models.scaling import LONGEST, Scaling, ascents
from fdrom.models.timed.basis import TimedBasis, timed_basis, times_of_snapshots
from fdrom.models.timed.full import KEPT_TANGENTS, Tangents, TimedPoint
from fdrom.models.timed.local import Hessians, TimedLocal
from fdrom.models.timed.reduced import ReducedTrajectory
from fdrom.models.timed.rows import StepRows
from fdrom.models.timed.training import trained_weights

logger = logging.getLogger("fdrom")

WORST_MISS, CHECKED = 0.3, 20  # of the reduced tangents, relative to the full ones, at so many steps
DRIFT = 0.03  # in natural steps: a centre this near to where the basis was built keeps it, and the sample


def probes(point: TimedPoint, multipliers: Array, reach: Array | None = None) -> Array:
    """Steps whose tangents make the basis: each entry's steepest signal and a random one; or mixtures of those."""
    steepest, bundles, _ = ascents(point, np.r_[1.0, multipliers] @ point.gradients, by_entry=True)
    random = np.random.default_rng(0)
    signals = np.flatnonzero(np.bincount(bundles) > 1)
    steps = np.hstack([steepest, (bundles[:, None] == signals) * random.standard_normal((len(point.x), 1))])
    if steps.shape[1] <= KEPT_TANGENTS or reach is None:
        return steps
    return reach[:, None] * steps @ random.standard_normal((steps.shape[1], KEPT_TANGENTS))


class TimedReducer:
    """Each failure doubles the number of centres at which no reduced model is tried."""

    def __init__(self, scaling: Scaling, options: Options, is_sampled: bool) -> None:
        self.scaling, self.options, self.is_sampled = scaling, options, is_sampled
        self.weights: Array | None = None
        self._last_built: tuple[Array, Array] | None = None  # the controls there, and the metric
        self._last: TimedLocal | None = None
        self._failures = self._pause = 0

    def expand(self, point: TimedPoint, multipliers: Array) -> TimedLocal:
        """Raises `SolveError` where the full model must serve."""
        if self._pause:
            self._pause -= 1
            raise SolveError("the last reduced trajectory failed")
        last, self._last = self._last, None
        try:
            if last is not None and self._is_near(point.x):
                trajectory, hessians = self._on(point, last.model.rows.basis), last.hessians
                hessians.learn(last, point, multipliers)
            else:
                earlier = None if last is None else last.point.states
                trajectory, hessians = self._built(point, multipliers, earlier), Hessians(len(point.x))
            self._last = TimedLocal(trajectory, hessians, self.scaling, self.options, multipliers)
        except SolveError:
            self._pause, self._failures = 2**self._failures, self._failures + 1
            raise
        finally:
            point.tangents = None
        return self._last

    def _is_near(self, x: Array) -> bool:
        assert self._last_built is not None
        there, metric = self._last_built
        return bool((x - there) @ metric @ (x - there) <= DRIFT**2)

    def _built(self, point: TimedPoint, multipliers: Array, earlier: Track | None) -> ReducedTrajectory:
        """`earlier` has the last centre's states."""
        system, scaling = point.system, self.scaling
        tangents = point.tangents or point.keep_tangents(probes(point, multipliers, scaling.reach))
        with system.ledger.doing("basis"):
            basis = timed_basis(system, _changes(point, tangents, earlier), self.options.reduction.time_modes)
        if self.is_sampled:
            with system.ledger.doing("training"):
                trial = self._trial(point, basis, tangents)
                self.weights = trained_weights(point, basis, trial, point.factors(multipliers), self.options.reduction)
        trajectory = self._on(point, basis)
        self._last_built = (point.x, scaling.region_metric(trajectory.centre.gram, self.options))
        with system.ledger.doing("basis"):
            miss = _miss(trajectory, tangents)
        logger.debug("The reduced tangents miss %.2g of the full ones.", miss)
        if not miss <= WORST_MISS:
            raise SolveError("a small basis cannot follow this motion")
        return trajectory

    def _trial(self, point: TimedPoint, basis: TimedBasis, tangents: Tangents) -> Callable[[int, int], Array]:
        system, sizes = point.system, np.sqrt(np.diag(tangents.gram))
        felt = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)

        def trial(number: int, n: int) -> Array:
            mixture = felt * np.random.default_rng(number).standard_normal(len(sizes))
            mixture *= self.scaling.length / (np.sqrt(mixture @ tangents.gram @ mixture) or 1.0)
            # A control that the state hardly feels must not go far beyond its natural step.
            mixture /= max(1.0, np.abs(tangents.steps @ mixture / self.scaling.reach).max() / LONGEST)
            states = [basis.coordinates(system, tangents.changes[n - lag] @ mixture) for lag in range(system.depth + 1)]
            return np.concatenate([*states, system.controls.at(n, tangents.steps @ mixture)])

        return trial

    def _on(self, point: TimedPoint, basis: TimedBasis) -> ReducedTrajectory:
        system, scaling = point.system, self.scaling
        patch = system.patch if self.weights is None else system.patch.weighted(self.weights)
        natural = np.r_[np.full((1 + system.depth) * basis.size, scaling.length), system.controls.at(1, scaling.reach)]
        with system.ledger.doing("reduced solves"):
            return ReducedTrajectory(StepRows(point, basis, patch, natural))


def _changes(point: TimedPoint, tangents: Tangents, earlier: Track | None) -> Callable[[int], Array]:
    """The tangents, and the way back to the last centre."""
    if earlier is None:
        return tangents.changes.__getitem__
    return lambda n: np.column_stack([tangents.changes[n], earlier[n] - point.states[n]])


def _miss(trajectory: ReducedTrajectory, tangents: Tangents) -> float:
    """The largest relative error of a reduced tangent, in the basis's norm."""
    system, basis, centre = trajectory.system, trajectory.rows.basis, trajectory.centre
    reduced = np.stack([trajectory.predicted(centre, step) for step in tangents.steps.T], axis=-1)
    errors, sizes = np.zeros((2, tangents.steps.shape[1]))
    for n in times_of_snapshots(system, CHECKED):
        exact = tangents.changes[n] * basis.measured[:, None]
        missed = exact - basis.measured[:, None] * (basis.vectors @ reduced[n + system.depth - 1])
        errors += np.einsum("ij,ij->j", missed, system.step.mass_times(missed))
        sizes += np.einsum("ij,ij->j", exact, system.step.mass_times(exact))
    errors, sizes = total(system.comm, [errors, sizes])
    return float(np.sqrt((errors / np.where(sizes > 0, sizes, 1.0)).max()))
