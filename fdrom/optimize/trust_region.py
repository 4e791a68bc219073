"""What the two trust-region methods share: proposing a step, trying it, and the radius."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdrom.arrays import Array
from fdrom.base.errors import SolveError
from fdrom.optimize.penalized import Step
from fdrom.optimize.progress import Memory, Progress
from fdrom.optimize.protocol import Estimate, Local

Merit = Callable[[Array], float]
SMALLEST_RADIUS, SHORT = 1e-13, 1e-3  # the indicator of a step shorter than the second may be noise
TELLING, UNLIMITED = 2.0, 1e300  # indicators; a checkpoint holds no infinity
LARGEST_RADIUS, LARGEST_TRIED = 1e12, 1e8  # the second when growing on estimates alone
NEAR = 1e-2  # an optimality from which convergence should be quadratic
LOOSEST, FINEST = 0.1, 0.2  # a subproblem's tolerance, as shares of the present optimality and of the final one
VETOES, FAIR, ACCURATE = 3, 0.5, 0.1  # an estimate's ratio that keeps a longer step; its distance from one to try more
# After a step that Newton's method alone could not follow, others keep to this share of its indicator, within these.
EASIER, INDICATORS, RELAXING = 0.5, (0.1, 0.3), 1.05  # the last is that limit's growth with each other step


@dataclass(frozen=True)
class Proposal:
    """A candidate `x`. `predicted` is the decrease in `merit` that the quadratic model promises for `step`."""

    x: Array
    step: Step
    merit: Merit
    predicted: float
    noise: float
    estimate: Estimate | None = None
    is_extended: bool = False  # `x` lies beyond `step`, by further steps on the reduced model

    def ratio(self, before: Array, after: Array) -> float:
        """The actual decrease over the predicted; near one where both are lost in noise."""
        ratio = (self.merit(before) - self.merit(after) + self.noise) / (max(self.predicted, 0.0) + self.noise)
        return ratio if np.isfinite(ratio) else -np.inf


def forcing(progress: Progress) -> float:
    """How small a subproblem's projected gradient must become, for fast convergence without waste."""
    distance = max(progress.optimality, progress.violation)
    wanted = max(min(NEAR, distance) * distance, FINEST * progress.options.optimality_tolerance)
    return min(wanted, LOOSEST * distance)


def may_convexify(progress: Progress, local: Local) -> bool:
    """A dense model finds its own way off a saddle. One from products must keep its negative curvature near the end."""
    is_far = progress.optimality > NEAR or not callable(local.quadratic.hessian)
    return progress.options.trust_region.convexify and is_far


def look_ahead(progress: Progress, propose: Callable[[float], Proposal]) -> Proposal:
    """Fit the radius to the local model's estimates, which cost no full solve. They may veto only a few times."""
    memory, options = progress.memory, progress.options.trust_region
    shorter: tuple[Proposal, float] | None = None
    vetoes, may_grow = VETOES, not progress.was_rejected
    while memory.radius >= SMALLEST_RADIUS:
        radius = memory.radius
        try:
            proposal = propose(radius)
        except Unusable as unusable:
            progress.failure, length, ratio, indicator = str(unusable), unusable.length, None, np.inf
        else:
            if proposal.estimate is None:
                return proposal
            length, ratio = proposal.step.length, proposal.ratio(progress.point.values, proposal.estimate.values)
            indicator = proposal.estimate.indicator
        is_dear = _is_dear(memory, length, indicator)
        if shorter is not None and (ratio is None or ratio < FAIR or is_dear):
            proposal, memory.radius = shorter
            return proposal
        if ratio is None or ((ratio < 2 * options.accept or is_dear) and vetoes):
            vetoes, may_grow = vetoes - (ratio is not None), False
            memory.radius = min(length, radius) / 2
        elif (
            may_grow
            and radius < LARGEST_TRIED
            and abs(ratio - 1) < ACCURATE
            and indicator < 1
            and proposal.step.fills(radius)
        ):
            shorter, memory.radius = (proposal, radius), max(options.grow, 2.0) * radius
        else:
            return proposal
    progress.give_up()


def _is_dear(memory: Memory, length: float, indicator: float) -> bool:
    """Whether Newton's method is likely to need help.

    Before any step has shown that, the sign is a predicted state that would be of no use within one natural step.
    """
    if memory.iteration == 0:
        return length > SHORT and max(INDICATORS[1], length) < indicator < TELLING
    return length > SHORT and memory.easy is not None and indicator > memory.easy


class Unusable(Exception):
    """A step of this length leads where no solve can start."""

    def __init__(self, reason: str, length: float) -> None:
        super().__init__(reason)
        self.length = length


def estimate_at(progress: Progress, local: Local, x: Array, step: Step) -> Estimate | None:
    if not progress.options.trust_region.look_ahead:
        return None
    try:
        return local.estimate(x)
    except SolveError as error:
        raise Unusable(str(error), step.length) from error


def try_step(progress: Progress, local: Local, proposal: Proposal) -> bool:
    """Spend a full solve on the proposal, update the radius, and say whether the step was taken."""
    memory, options, centre = progress.memory, progress.options.trust_region, progress.point
    if progress.limits.spread.same(proposal.x, centre.x) or memory.radius < SMALLEST_RADIUS:
        progress.give_up()
    rescues = progress.model.rescues
    trial = progress.attempt(proposal.x, local)
    if progress.model.rescues > rescues and proposal.estimate is not None:
        memory.easy = _limit_after_a_rescue(memory.easy, proposal.estimate.indicator)
    elif memory.easy is not None:
        memory.easy = min(RELAXING * memory.easy, UNLIMITED)
    ratio = -np.inf if trial is None else proposal.ratio(centre.values, trial.values)
    # If further steps spoiled it, the plain step gets its own try.
    shrunk = memory.radius if proposal.is_extended else options.shrink * min(proposal.step.length, memory.radius)
    if ratio >= options.very_good and proposal.step.fills(memory.radius):
        memory.radius = min(options.grow * memory.radius, LARGEST_RADIUS)
    elif ratio < options.accept:
        memory.radius = shrunk
    accepted = progress.step(trial if ratio >= options.accept else None, local, proposal.step.multipliers)
    if not accepted:
        memory.radius = shrunk
        local.rewind()
    progress.watch_for_stall(proposal.predicted)
    progress.watch_for_a_crawl()
    return accepted


def _limit_after_a_rescue(limit: float | None, indicator: float) -> float:
    """No limit is left if short steps need help too, or if the indicator is too large to tell steps apart."""
    is_futile = limit in (INDICATORS[0], UNLIMITED) or not INDICATORS[0] < indicator < (limit or TELLING)
    return UNLIMITED if is_futile else float(np.clip(EASIER * indicator, *INDICATORS))
