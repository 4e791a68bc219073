"""Trust-region SQP with the exact penalty objective + penalty · ‖violation‖₂ as its merit function."""

from dataclasses import replace
from functools import partial

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.inner_steps import advance
from fdrom.optimize.penalized import Search, Step
from fdrom.optimize.progress import STATIONARY, STUCK, Progress, Stop
from fdrom.optimize.protocol import Demand, Local
from fdrom.optimize.subproblem import constrained_step
from fdrom.optimize.trust_region import Proposal, Unusable, estimate_at, forcing, look_ahead, may_convexify, try_step

FREE_ITERATIONS = 50  # the penalty may fall only this long, so that the merit function is fixed in the end
LEAST_PENALTY, PENALTY_MARGIN, PENALTY_FALL = 1e-6, 1.5, 3  # the margin is over the multipliers' norm
NEGLIGIBLE = 1e3  # times the noise: a stationary start whose model promises no more is no saddle
SETTLING = 1e-3  # an optimality at which a rejection shows that the reduced Hessian misses the weakest curvatures
SETTLED, SLOW = 1e-5, 0.5  # so does, from the first, an accepted step that leaves this share of it
STUCK_STEPS, NO_GAIN = 3, 0.999  # so many steps that leave this share of the violation end the run
FARTHEST, GROWTH = 0.3, 1.1  # a step may end this far outside the scaled constraints, or this times as far as it began
SLIGHT_BEND, ROUND_OFF = 0.1, 1e-14  # below this share of the tolerance, the constraints' curvature gets no correction


def run(progress: Progress) -> None:
    local, stuck = None, 0
    while True:
        before, optimality = progress.violation, progress.optimality
        local = local or progress.model.expand(progress.point, Demand(progress.multipliers))
        proposal = look_ahead(progress, partial(_propose, progress, local))
        if progress.is_stationary and proposal.predicted <= NEGLIGIBLE * proposal.noise:
            raise Stop(STATIONARY)
        if try_step(progress, local, advance(progress, local, proposal, partial(_onward, progress, local))):
            local = None
            if SLOW * optimality < progress.optimality and optimality < SETTLED:
                progress.model.distrust()
        elif progress.optimality < SETTLING and progress.model.distrust():
            local, progress.was_rejected = None, False
        stuck = stuck + 1 if progress.violation > NO_GAIN * before and progress.is_stuck_outside(STUCK) else 0
        if stuck >= STUCK_STEPS:
            raise Stop("infeasible")


class _Merit:
    """Infinite far outside the constraints, where the objective can gain more than any fair penalty takes back."""

    def __init__(self, progress: Progress, penalty: float) -> None:
        self.limits, self.penalty = progress.limits, penalty
        self.farthest = max(FARTHEST, GROWTH * self.limits.infeasibility(progress.point.values))

    def __call__(self, values: Array) -> float:
        outside = self.limits.infeasibility(values)
        return float(values[0]) + self.penalty * outside if outside <= self.farthest else np.inf


def _step(
    progress: Progress, local: Local, radius: float, start: Array | None = None, bend: Array | float = 0.0
) -> Step:
    """`bend` is added to the constraints' values."""
    limits = replace(progress.limits, floor=progress.limits.floor - bend, ceiling=progress.limits.ceiling - bend)
    search = Search(forcing(progress), may_convexify(progress, local), start=start, norm=progress.model.norm)
    return constrained_step(local, limits, radius, progress.multipliers, search)


def _merit_for(progress: Progress, values: Array, step: Step) -> _Merit:
    """Raise the penalty only as far as the multipliers, and this step's gain in feasibility, require."""
    limits, memory = progress.limits, progress.memory
    gain = limits.infeasibility(values) - limits.infeasibility(step.values)
    needed = max(LEAST_PENALTY, PENALTY_MARGIN * float(np.linalg.norm(progress.multipliers)))
    if gain > ROUND_OFF:
        needed = max(needed, 2 * (step.values[0] - values[0]) / gain)
    memory.penalty = max(needed, memory.penalty / (PENALTY_FALL if memory.iteration < FREE_ITERATIONS else 1))
    return _Merit(progress, memory.penalty)


def _propose(progress: Progress, local: Local, radius: float) -> Proposal:
    model, limits = local.quadratic, progress.limits
    step = _step(progress, local, radius)
    merit = _merit_for(progress, model.values, step)
    x = limits.clip(model.x + step.change)
    predicted, noise = merit(model.values) - merit(step.values), progress.noise * (1 + merit.penalty)
    proposal = Proposal(x, step, merit, predicted, noise, estimate_at(progress, local, x, step))
    return _corrected(progress, local, local, proposal, radius)


def _corrected(progress: Progress, local: Local, around: Local, proposal: Proposal, radius: float) -> Proposal:
    """The second-order correction: step again, with the constraints shifted by the curvature that the step met."""
    model, estimate, step = around.quadratic, proposal.estimate, proposal.step
    if estimate is None or not np.isfinite(estimate.values).all():
        return proposal
    bend = (estimate.values - step.values)[1:]
    matters = (step.multipliers != 0) | (progress.limits.excess(estimate.values) != 0)
    if not (np.abs(bend[matters]) > SLIGHT_BEND * progress.options.violation_tolerance).any():
        return proposal
    try:
        corrected = _step(progress, around, radius, step.change, bend)
        x = progress.limits.clip(model.x + corrected.change)
        better = estimate_at(progress, local, x, corrected)
    except Unusable:
        return proposal
    assert better is not None
    improves = proposal.merit(better.values) < proposal.merit(estimate.values)
    return replace(proposal, x=x, estimate=better) if improves else proposal


def _onward(progress: Progress, local: Local, last: Proposal, around: Local, radius: float) -> Proposal:
    model, limits, step = around.quadratic, progress.limits, _step(progress, around, radius)
    merit = _Merit(progress, max(progress.memory.penalty, 2 * float(np.linalg.norm(step.multipliers))))
    x, promised = limits.clip(model.x + step.change), merit(model.values) - merit(step.values)
    proposal = Proposal(x, step, merit, promised, last.noise, estimate_at(progress, local, x, step))
    return _corrected(progress, local, around, proposal, radius)
