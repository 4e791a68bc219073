"""The paper's augmented Lagrangian (its Algorithm 2) around the bound-constrained trust region (Algorithms 1 and 3).

In the paper's symbols: `estimates` is −θ, `penalty` τ, `growth` a, `optimality_goal` ω, `violation_goal` π, `radius` Δ.
"""

from functools import partial

import numpy as np

from fdrom.optimize.advance import advance
from fdrom.optimize.criticality import bound_criticality
from fdrom.optimize.penalized import Augmented, penalized_step
from fdrom.optimize.progress import Progress, Stop
from fdrom.optimize.protocol import Demand, Local
from fdrom.optimize.trust_region import Proposal, estimate_at, forcing, look_ahead, may_convexify, try_step

LARGEST_PENALTY = 1e12


def run(progress: Progress) -> None:
    memory, options = progress.memory, progress.options
    first_radius = memory.radius
    if not memory.penalty:
        memory.estimates = [0.0] * len(progress.multipliers)
        _set_penalty(progress, options.auglag.penalty)
    while True:
        progress.check_limits()
        merit = Augmented(progress.model.limits, np.array(memory.estimates), memory.penalty)
        moved = _minimize(progress, merit)
        values = progress.point.values
        at_floor = memory.optimality_goal <= options.optimality_tolerance
        if np.linalg.norm(merit.gap(values)) <= max(memory.violation_goal, options.violation_tolerance):
            memory.estimates = merit.multipliers(values).tolist()
            memory.violation_goal /= memory.penalty**0.9
            memory.optimality_goal /= memory.penalty
            if at_floor and not moved:
                progress.watch_for_stall(0.0)
        elif memory.penalty >= LARGEST_PENALTY or (memory.penalty >= 1e4 and progress.is_stuck_outside(1e-3)):
            raise Stop("infeasible" if progress.is_stuck_outside(1e-2) else "stalled")
        else:
            _set_penalty(progress, options.auglag.growth * memory.penalty)
        memory.major += 1
        if options.auglag.inherit is not None:
            progress.model.forget(options.auglag.inherit)
        if not options.trust_region.look_ahead:
            memory.radius = options.trust_region.radius or first_radius


def _set_penalty(progress: Progress, penalty: float) -> None:
    memory = progress.memory
    memory.penalty, memory.optimality_goal, memory.violation_goal = penalty, 1 / penalty, penalty**-0.1


def _minimize(progress: Progress, merit: Augmented) -> bool:
    """One major iteration: trust-region steps until the projected gradient meets its goal. Says if it took any."""
    model, memory, options = progress.model, progress.memory, progress.options
    goal, local = max(memory.optimality_goal, 0.5 * options.optimality_tolerance), None
    idle_slope = np.inf
    for taken in range(options.auglag.max_steps):
        point = progress.point
        multipliers = merit.multipliers(point.values)
        slope = bound_criticality(point.x, np.r_[1.0, multipliers] @ point.gradients, model.limits, model.metric)
        # With large multipliers the goal may lie below round-off. New estimates are then the way on.
        if slope * model.strictness <= goal or slope > 0.5 * idle_slope:
            return taken > 0
        local = local or model.expand(
            point, Demand(multipliers, merit.estimates, merit.penalty, min(slope, memory.radius))
        )
        proposal = look_ahead(progress, partial(_propose, progress, local, merit, local))
        if np.array_equal(proposal.x, point.x) and not progress.is_feasible:
            return taken > 0
        idle_slope = slope if proposal.predicted <= proposal.noise else np.inf
        if try_step(progress, local, advance(progress, local, proposal, partial(_onward, progress, local, merit))):
            local = None
    return True


def _onward(progress: Progress, local: Local, merit: Augmented, _: Proposal, around: Local, radius: float) -> Proposal:
    return _propose(progress, local, merit, around, radius)


def _propose(progress: Progress, local: Local, merit: Augmented, around: Local, radius: float) -> Proposal:
    model, options = around.quadratic, progress.options.trust_region
    step = penalized_step(
        around,
        merit,
        radius,
        forcing(progress),
        convexify=may_convexify(progress, around),
        whiten=options.norm == "state",
    )
    x = merit.limits.clip(model.x + step.change)
    noise = progress.noise * (1 + float(np.linalg.norm(step.multipliers)))
    return Proposal(
        x, step, merit, merit(model.values) - merit(step.values), noise, estimate_at(progress, local, x, step)
    )
