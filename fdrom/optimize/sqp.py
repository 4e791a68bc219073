"""Trust-region SQP with the exact penalty objective + penalty · ‖violation‖₂ as its merit function."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.advance import advance
from fdrom.optimize.penalized import Step
from fdrom.optimize.progress import Progress, Stop
from fdrom.optimize.protocol import Demand, Limits, Local
from fdrom.optimize.subproblem import constrained_step
from fdrom.optimize.trust_region import Proposal, Unusable, estimate_at, forcing, look_ahead, may_convexify, try_step

FREE_ITERATIONS = 10  # the penalty may fall only this long, so that the merit function is fixed in the end


def run(progress: Progress) -> None:
    local, stuck = None, 0
    while True:
        before = progress.violation
        local = local or progress.model.expand(progress.point, Demand(progress.multipliers))
        proposal = look_ahead(progress, partial(_propose, progress, local))
        if progress.has_converged and proposal.predicted <= 1e3 * proposal.noise:
            raise Stop("converged")
        if try_step(progress, local, advance(progress, local, proposal, partial(_onward, progress, local))):
            local = None
        stuck = stuck + 1 if progress.violation > 0.999 * before and progress.is_stuck_outside(1e-3) else 0
        if stuck >= 3:
            raise Stop("infeasible")


@dataclass(frozen=True)
class _Merit:
    limits: Limits
    penalty: float

    def __call__(self, values: Array) -> float:
        return float(values[0]) + self.penalty * self.limits.infeasibility(values)


def _step(progress: Progress, local: Local, radius: float, start: Array | None = None) -> Step:
    convexify = may_convexify(progress, local)
    return constrained_step(
        local, progress.model.limits, radius, progress.multipliers, forcing(progress), convexify, start
    )


def _merit_for(progress: Progress, values: Array, step: Step) -> _Merit:
    """Raise the penalty only as far as the multipliers, and this step's gain in feasibility, require."""
    limits, memory = progress.model.limits, progress.memory
    gain = limits.infeasibility(values) - limits.infeasibility(step.values)
    needed = max(1e-6, 1.5 * float(np.linalg.norm(progress.multipliers)))
    if gain > 1e-14:
        needed = max(needed, 2 * (step.values[0] - values[0]) / gain)
    memory.penalty = max(needed, memory.penalty / 3 if memory.iteration < FREE_ITERATIONS else memory.penalty)
    return _Merit(limits, memory.penalty)


def _propose(progress: Progress, local: Local, radius: float) -> Proposal:
    model, limits = local.quadratic, progress.model.limits
    step = _step(progress, local, radius)
    merit = _merit_for(progress, model.values, step)
    x = limits.clip(model.x + step.change)
    predicted, noise = merit(model.values) - merit(step.values), progress.noise * (1 + merit.penalty)
    return _corrected(
        progress,
        local,
        local,
        Proposal(x, step, merit, predicted, noise, estimate_at(progress, local, x, step)),
        radius,
    )


def _corrected(progress: Progress, local: Local, around: Local, proposal: Proposal, radius: float) -> Proposal:
    """The second-order correction: step again, with the constraints shifted by the curvature that the step met."""
    model, estimate, step = around.quadratic, proposal.estimate, proposal.step
    if estimate is None or not np.isfinite(estimate.values).all():
        return proposal
    bend = np.r_[0.0, (estimate.values - step.values)[1:]]
    matters = (step.multipliers != 0) | (progress.model.limits.excess(estimate.values) != 0)
    if not (np.abs(bend[1:][matters]) > 0.1 * progress.options.violation_tolerance).any():
        return proposal
    around.quadratic = replace(model, values=model.values + bend)
    try:
        corrected = _step(progress, around, radius, step.change)
        x = progress.model.limits.clip(model.x + corrected.change)
        better = estimate_at(progress, local, x, corrected)
    except Unusable:
        return proposal
    finally:
        around.quadratic = model
    assert better is not None
    improves = proposal.merit(better.values) < proposal.merit(estimate.values)
    return replace(proposal, x=x, estimate=better) if improves else proposal


def _onward(progress: Progress, local: Local, last: Proposal, around: Local, radius: float) -> Proposal:
    model, limits, step = around.quadratic, progress.model.limits, _step(progress, around, radius)
    merit = _Merit(limits, max(progress.memory.penalty, 2 * float(np.linalg.norm(step.multipliers))))
    x, promised = limits.clip(model.x + step.change), merit(model.values) - merit(step.values)
    proposal = Proposal(x, step, merit, promised, last.noise, estimate_at(progress, local, x, step))
    return _corrected(progress, local, around, proposal, radius)
