"""The points of a run over many steady scenarios. They come from the common basis, until a full pass confirms one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fdrom.base import Array, Options, SolveError
from fdrom.models.convergence.point_sizes import THRESHOLDS
from fdrom.models.full.point import FullPoint
from fdrom.models.full.solver import FullModel
from fdrom.models.reduced.pool import sampled_fraction
from fdrom.models.scenarios.errors import Aim
from fdrom.models.scenarios.growth import GROWTH, Grower, ReducedPass, ReducedSolve
from fdrom.optimize.progress import Progress
from fdrom.pde.trajectory import Guide, Trajectory


@dataclass(frozen=True)
class Demands:
    """Errors are those of the optimality."""

    first: float = 0.05  # of the first gradient, which only sets the scales and a rough first step
    share: float = 0.1  # of the centre's optimality, which a step cuts about tenfold
    last: float = 0.7  # of the tolerance, so that the point passes the test of convergence after the confirming pass
    caution: float = 0.1  # a factor on that for each rejected step, as the errors may have caused it
    curved: int = 16  # scenarios that give the Hessian, whose error then costs less than further ones would


DEMANDS = Demands()


def repays(scenarios: int) -> bool:
    """Whether they are so many that full solves of a small part can show if there is a small basis."""
    return GROWTH.most * scenarios > GROWTH.trial


class ScenarioModel(FullModel):
    """Each confirming pass, and each basis that fails beside a full pass, doubles the full passes that follow.

    So the run ends as one on the full model would, whatever the estimates say. `is_settled` tells whether a point's
    risk measures are exact; only then is it worth confirming.
    """

    def __init__(self, system: Trajectory, is_sampled: bool, options: Options) -> None:
        super().__init__(system)
        self.grower = Grower(system, is_sampled)
        self.is_settled: Callable[[FullPoint], bool] = lambda _: True
        self._centre: FullPoint | None = None
        self._confirmed: FullPoint | None = None
        self._multipliers = np.zeros(system.time_integrals.size - 1)
        self._aim: Aim | None = None
        self._distance = 1.0
        self._radius = 1.0
        self._tolerance = options.optimality_tolerance
        self._terms = 1.0  # the length of the Lagrangian's gradient, if nothing in it cancelled
        self._failures = 0
        self._pause = 0
        self._caution = 1.0

    @property
    def basis_size(self) -> int:
        return self.grower.basis.vectors.size

    @property
    def sampled_fraction(self) -> float:
        return sampled_fraction(self.system.step, self.grower.basis.sample or self.system.patch)

    def has_revised(self, progress: Progress) -> bool:
        """After a rejection, which the centre's own error may have caused: solves it again, if the basis has grown."""
        point = progress.point
        assert isinstance(point, FullPoint)
        if isinstance(point.solve, ReducedSolve) and point.solve.snapshots < self.grower.snapshots:
            with suppress(SolveError):
                if (revised := self._reduced(point.x, point, self._wanted)) is not None:
                    progress.restate(revised)
                    progress.state.radius = self._radius
                    return True
        return False

    @property
    def _wanted(self) -> float:
        return self._caution * max(DEMANDS.share * self._distance, DEMANDS.last * self._tolerance)

    def follow(self, progress: Progress) -> None:
        """The next points need be only as accurate as the optimizer's steps from its present one."""
        point = progress.point
        assert isinstance(point, FullPoint)
        if self._centre is None or point.x is not self._centre.x:
            self._caution = 1.0
        elif progress.was_rejected:
            self._caution *= DEMANDS.caution
        self._centre = point
        self._radius = progress.state.radius
        self._multipliers = progress.multipliers
        self._distance = max(progress.optimality, progress.violation)
        self._tolerance = progress.tolerance
        self._aim = aim = Aim.at(point, progress)
        self._terms = float(aim.on_gradients.ravel() @ aim.lengths(point.integral_gradients))
        self.value_error = 0.0
        if isinstance(point.solve, ReducedSolve) and self.grower.calibration:
            errors = np.nan_to_num(self.grower.calibration.value_error(point.solve.indicators), posinf=0.0)
            self.value_error = float((aim.on_gradients * errors).sum()) + point.solve.accuracy**2

    def may_be_confirmed(self, progress: Progress) -> bool:
        """Whether the confirming pass has found the point so near that the test of convergence may spare another."""
        is_new = progress.point is self._confirmed
        self._confirmed = None
        return is_new and progress.is_feasible and progress.optimality <= THRESHOLDS.slack * progress.tolerance

    def start(self, x: Array | None = None, guess: Array | None = None) -> FullPoint:
        """A run that goes on from a `guess` takes a full pass, as it may be near the optimum."""
        if guess is not None:
            return super().start(x, guess)
        x = self.system.controls.start if x is None else x
        work = ReducedPass(self.grower, x, None, None)
        with self._starting():
            self.system.check_mesh(x)
            solve = work.solve(None, DEMANDS.first, DEMANDS.first)
            if solve is not None:
                with suppress(SolveError):
                    return self._point(solve)
            # The pass finds these solved, so they count once.
            self.system.counters.counts["full_solves"] -= len(work.exact.intersection(self.system.numbers))
            return self._first_pass(x, work.state)

    def evaluate(self, x: Array, guide: Guide | None, moved: float, outlook: Array | None = None) -> FullPoint:
        centre = self._centre
        is_known = self.system.controls.spread.key(x) in self._recent
        if centre is None or is_known or self.grower.is_hopeless:
            return super().evaluate(x, guide, moved, outlook)
        if self._pause:
            self._pause -= 1
            return super().evaluate(x, guide, moved, outlook)
        self.system.check_mesh(x)
        if (point := self._reduced(x, centre, self._wanted)) is not None:
            return point
        if not centre.is_reduced:
            self._fail()
        if self.grower.is_full:
            self.grower.basis.clear()
        return super().evaluate(x, guide, moved, outlook)

    def _fail(self) -> None:
        self._pause = 2**self._failures - 1
        self._failures += 1

    def _error(self, solve: ReducedSolve) -> float:
        return self.grower.error(solve.indicators, solve.coherence, self._aim)

    def _reduced(self, x: Array, centre: FullPoint, wanted: float) -> FullPoint | None:
        accuracy = min(wanted / max(self._terms, 1.0), DEMANDS.first)
        solve = ReducedPass(self.grower, x, centre.solve, centre.adjoints).solve(self._aim, wanted, accuracy)
        return None if solve is None else self._point(solve)

    def _point(self, solve: ReducedSolve) -> FullPoint:
        """Its second derivatives come from a few scenarios, which are drawn by their weight in the Lagrangian."""
        point = FullPoint(self.context, solve, np.inf)
        if not self.system.controls.spread.is_finite(point.gradients):
            raise SolveError("the gradients are not finite")
        sizes = self.grower.lengths(point.integral_gradients) * np.abs(point.factors(self._multipliers))
        sizes = sizes.reshape(self.system.count, -1)[:, self.grower.basis.state_integrals].sum(axis=1)
        own = np.array(self.system.numbers) - 1
        count = max(DEMANDS.curved // self.system.members.size, 2)
        inflation = np.zeros(self.system.count)
        inflation[own] = self.system.comm.bcast(_drawn(sizes[own], count))
        numbers = (np.flatnonzero(inflation) + 1).tolist()
        return self._remember(point.thinned(numbers, self.system.members.total(inflation)))

    def polished(self, point: FullPoint, multipliers: Array) -> FullPoint:
        """A reduced point gets as accurate as the end needs first. Then a full pass confirms it."""
        if not isinstance(point.solve, ReducedSolve):
            return super().polished(point, multipliers)
        if not self.is_settled(point):
            return point
        wanted = DEMANDS.last * self._tolerance
        if self._aim and self._error(point.solve) > GROWTH.slack * wanted:
            snapshots = self.grower.snapshots
            better = self._reduced(point.x, point, wanted)
            if better is not None and self.grower.snapshots > snapshots:
                return better
        self._fail()
        self._confirmed = super().polished(point, multipliers)
        return self._confirmed


def _drawn(sizes: Array, count: int) -> Array:
    """For about so many, one over their chance; and zero for the rest. They are at even intervals of their sizes."""
    importance = sizes + (sizes.mean() or 1.0) / 2
    chances = np.minimum(count * importance / importance.sum(), 1.0)
    order = np.argsort(sizes, kind="stable")
    inflation = np.zeros(len(sizes))
    inflation[order] = (np.diff(np.floor(np.cumsum(np.r_[0.5, chances[order]]))) > 0) / chances[order]
    return inflation
