"""Where a method has stopped: the test of convergence, and the steps that a failed test offers."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from fdrom.arrays import Array
from fdrom.base.errors import SolveError
from fdrom.optimize.common_tuning import COMMON, backtracking
from fdrom.optimize.merit import Merit
from fdrom.optimize.progress import STATIONARY, Progress
from fdrom.optimize.verdict import Direction, Verdict


@dataclass(frozen=True)
class FinishTuning:
    shrink: float = 0.1  # of a step that fails; it is coarse, as each try takes a full solve
    newton_tries: int = 3  # Newton's step has about the right length, or else is of no use; an escape's is a guess


TUNING = FinishTuning()


class Ends:
    """The points at which a method has stopped. The run goes on from one that beats each earlier one in something."""

    def __init__(self) -> None:
        self._known: list[tuple[Array, float]] = []

    def status(self, progress: Progress, stopped: str) -> str | None:
        """That of the run, after a method has `stopped` for this reason; None if it goes on with new scales."""
        failure = progress.failure
        has_converged, verdict = finish(progress, is_renewed=bool(self._known))
        if has_converged:
            return "converged"
        progress.failure = progress.failure or failure
        least_gain = 0.0
        if stopped != STATIONARY and progress.failure and verdict is not None and verdict.newton is not None:
            # Along an edge where solves fail, small gains can go on for ever.
            least_gain = COMMON.least_gain * min(verdict.newton.gain(), abs(progress.point.values[0]))
        if self._admit(progress, verdict, least_gain):
            return None
        # A method that meets its tolerance has not stalled. `Progress.renew` tightens that until it cannot be met.
        if stopped == STATIONARY and verdict is not None and progress.optimality:
            return None
        if progress.was_feasible:
            return "stalled"
        if verdict is None and not progress.is_feasible:
            centre = progress.point
            if _is_least_violation(progress):
                return "infeasible"
            if progress.point is not centre and self._admit(progress, None):
                return None
        return "infeasible" if stopped == "infeasible" else "stalled"

    def _admit(self, progress: Progress, verdict: Verdict | None, least_gain: float = 0.0) -> bool:
        """Without a verdict the point is far outside a constraint, where only the violation counts."""
        limits = progress.limits
        values = progress.point.values
        scales = progress.model.scales

        def is_beaten(outputs: Array, distance: float) -> bool:
            if verdict is None:
                return limits.infeasibility(values) < (1 - COMMON.least_gain) * limits.infeasibility(outputs / scales)
            is_lower = values[0] < outputs[0] / scales[0] - max(verdict.worthwhile, verdict.value_error, least_gain)
            return is_lower or verdict.distance < COMMON.contraction * distance

        is_new = all(is_beaten(*end) for end in self._known)
        self._known.append((values * scales, np.inf if verdict is None else verdict.distance))
        return is_new


def finish(progress: Progress, is_renewed: bool = False) -> tuple[bool, Verdict | None]:
    """Whether the point, which this may move, has converged; and the last verdict. Raises `Stop` at a limit.

    If the scales have been renewed, a method that finds the point stationary in them has nothing to add. Nor has one
    that would start without any curvature, unless a reduced model gives it several steps for each solve.
    """
    is_outdone = progress.is_stationary and progress.state.method == "pqn" and not progress.model.surrogate.basis_size
    last_distance = np.inf
    progress.failure = ""
    while True:
        try:
            verdict = progress.judge()
        except SolveError as error:
            progress.failure = f"the test of convergence could not be carried out, as {error}"
            return False, None
        if verdict is None:
            return False, None
        # An escape that the full model does not bear out was an error of the derivatives.
        if any(_follow(progress, verdict, escape) or progress.failure for escape in verdict.escapes):
            return False, verdict
        if verdict.newton is None:
            return True, verdict
        is_contracting = verdict.distance <= COMMON.contraction * last_distance
        is_gaining = verdict.newton.gain() > max(verdict.worthwhile, verdict.value_error)
        goes_on = is_contracting or (is_gaining and (is_outdone or (is_renewed and progress.is_stationary)))
        if not goes_on or not _follow(progress, verdict, verdict.newton, TUNING.newton_tries):
            return verdict.is_noise, verdict
        last_distance = min(verdict.distance, np.finfo(float).max)


def _is_least_violation(progress: Progress) -> bool:
    """If it is not, this steps to a lesser one where it can."""
    try:
        verdict = progress.model.judge(progress.point, progress.options).verdict_on_the_violation()
    except SolveError:
        return False

    def squares(values: Array) -> float:
        return progress.limits.infeasibility(values) ** 2 / 2

    if any(_follow(progress, verdict, escape, merit=squares) for escape in verdict.escapes):
        return False
    if verdict.newton is not None and verdict.newton.gain() > COMMON.least_gain * squares(progress.point.values):
        _follow(progress, verdict, verdict.newton, TUNING.newton_tries, squares)
    return verdict.distance <= 1


def _follow(
    progress: Progress, verdict: Verdict, direction: Direction, tries: int | None = None, merit: Merit | None = None
) -> bool:
    """A line search, by default on the Lagrangian, while the promise is worth a solve. Says if it took a step."""
    centre = progress.point
    merit = merit or np.r_[1.0, verdict.multipliers].dot
    for share in islice(backtracking(TUNING.shrink), tries):
        x: Array = progress.limits.clip(centre.x + share * direction.change)
        promise = direction.gain(share)
        is_too_short = share < 1 and promise <= max(verdict.worthwhile, direction.least_gain)
        if is_too_short or progress.limits.spread.same(x, centre.x):
            break
        progress.check_count()
        progress.failure = ""
        trial = progress.attempt(x, None)
        gain = -np.inf if trial is None else merit(centre.values) - merit(trial.values) + verdict.value_error
        # A step onto the constraints may cost, and then must not cost much more than was foreseen.
        needed = promise - (1 - progress.options.trust_region.accept) * abs(promise)
        is_accepted = gain >= needed and progress.has_gradients(trial)
        progress.record(trial if is_accepted else None)
        if is_accepted:
            return True
    return False
