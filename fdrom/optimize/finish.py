"""Where a method has stopped: the test of convergence, and the steps that a failed test offers."""

import numpy as np

from fdrom.arrays import Array
from fdrom.base.errors import SolveError
from fdrom.optimize.progress import Progress
from fdrom.optimize.protocol import Direction, Verdict
from fdrom.optimize.trust_region import Merit

CONTRACTION = 0.3  # Newton's steps go on while each leaves this share of the distance; then the method does better
SHORTER, TRIES = 0.1, (3, 12)  # a line search's factor; its tries along a Newton step, and along negative curvature
NEARER, FEASIBLER = 0.5, 0.99  # the shares of the distance and of the violation that count as headway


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
        if self._admit(progress, verdict):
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

    def _admit(self, progress: Progress, verdict: Verdict | None) -> bool:
        """Without a verdict the point is far outside a constraint, where only the violation counts."""
        limits, values, scales = progress.limits, progress.point.values, progress.model.scales

        def is_beaten(outputs: Array, distance: float) -> bool:
            if verdict is None:
                return limits.infeasibility(values) < FEASIBLER * limits.infeasibility(outputs / scales)
            is_lower = values[0] < outputs[0] / scales[0] - max(verdict.worthwhile, verdict.value_error)
            return is_lower or verdict.distance < NEARER * distance

        is_new = all(is_beaten(*end) for end in self._known)
        self._known.append((values * scales, np.inf if verdict is None else verdict.distance))
        return is_new


def finish(progress: Progress, is_renewed: bool = False) -> tuple[bool, Verdict | None]:
    """Whether the point, which this may move, has converged; and the last verdict. Raises `Stop` at a limit.

    If the scales have been renewed, a method that finds the point stationary in them has nothing to add.
    """
    last, progress.failure = np.inf, ""
    while True:
        try:
            verdict = progress.judge()
        except SolveError as error:
            progress.failure, verdict = f"the test of convergence could not be carried out, as {error}", None
        if verdict is None:
            return False, None
        # An escape that the full model does not bear out was an error of the derivatives.
        if any(_follow(progress, verdict, escape, TRIES[1]) or progress.failure for escape in verdict.escapes):
            return False, verdict
        if verdict.newton is None:
            return True, verdict
        is_contracting = verdict.distance <= CONTRACTION * last
        # A step that a limit cuts short may gain little, and still lead to the face on which the test passes.
        least_gain = max(verdict.worthwhile, verdict.value_error) if verdict.is_noise else verdict.value_error
        is_gaining = verdict.newton.gain() > least_gain
        goes_on = is_contracting or (is_renewed and progress.is_stationary and is_gaining)
        if not goes_on or not _follow(progress, verdict, verdict.newton, TRIES[0]):
            return verdict.is_noise, verdict
        last = min(verdict.distance, np.finfo(float).max)


def _is_least_violation(progress: Progress) -> bool:
    """If it is not, this steps to a lesser one where it can."""
    try:
        verdict = progress.model.judge_violation(progress.point, progress.options)
    except SolveError:
        return False

    def squares(values: Array) -> float:
        return progress.limits.infeasibility(values) ** 2 / 2

    if any(_follow(progress, verdict, escape, TRIES[1], squares) for escape in verdict.escapes):
        return False
    if verdict.newton is not None and verdict.newton.gain() > (1 - FEASIBLER) * squares(progress.point.values):
        _follow(progress, verdict, verdict.newton, TRIES[0], squares)
    return verdict.distance <= 1


def _follow(progress: Progress, verdict: Verdict, move: Direction, tries: int, merit: Merit | None = None) -> bool:
    """A line search, by default on the Lagrangian, while the promise is worth a solve. Says if it took a step."""
    centre, merit = progress.point, merit or np.r_[1.0, verdict.multipliers].dot
    for share in SHORTER ** np.arange(tries):
        x: Array = progress.limits.clip(centre.x + share * move.change)
        promise = move.gain(share)
        if progress.limits.spread.same(x, centre.x) or (
            share < 1 and promise <= max(verdict.worthwhile, move.least_gain)
        ):
            break
        progress.check_count()
        progress.failure = ""
        trial = progress.attempt(x, None)
        gain = -np.inf if trial is None else merit(centre.values) - merit(trial.values) + verdict.value_error
        # A step onto the constraints may cost, and then must not cost much more than was foreseen.
        needed = promise - (1 - progress.options.trust_region.accept) * abs(promise)
        if progress.record(trial if gain >= needed else None):
            return True
    return False
