"""The paper's augmented Lagrangian (Algorithm 2) around its trust region on a box (Algorithms 1 and 3).

In the paper's symbols: `estimates` is −θ, `penalty` τ, `growth` a, `optimality_goal` ω, `violation_goal` π, `radius` Δ,
and `slope` ‖χ‖. The reduced model that makes Algorithm 3 of Algorithm 1 is in `models/reduced/paper.py`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.criticality import projected_gradient
from fdrom.optimize.inner_steps import advance
from fdrom.optimize.penalized import Augmented, Search, penalized_step
from fdrom.optimize.progress import NEARLY_STUCK, STUCK, Memory, Progress, Stop
from fdrom.optimize.protocol import Demand, Local
from fdrom.optimize.trust_region import NEAR, Proposal, estimate_at, forcing, look_ahead, may_convexify, try_step

LOOSEN, TIGHTEN = 0.1, 0.9  # the paper's powers of τ in π
CAUTIOUS_STEPS = 8  # of a major iteration; caution with a sampled Hessian is steepest descent in a narrow valley
LARGE_PENALTY, LARGEST_PENALTY = 1e4, 1e12  # from the first on, a violation that no longer falls ends the run


def run(progress: Progress) -> None:
    """Algorithm 2. It ends by raising `Stop`."""
    memory, options = progress.memory, progress.options
    first_radius = memory.radius
    if not memory.penalty:
        memory.estimates = [0.0] * len(progress.multipliers)
        _set_penalty(memory, options.auglag.penalty)
    while True:
        progress.check_limits()
        merit = Augmented(progress.limits, np.array(memory.estimates), memory.penalty)
        has_moved = trust_region(progress, merit)
        values = progress.point.values
        if np.linalg.norm(merit.gap(values)) <= max(memory.violation_goal, options.violation_tolerance):
            if not has_moved and memory.optimality_goal <= options.optimality_tolerance:
                progress.watch_for_stall(0.0)
            memory.estimates = merit.multipliers(values).tolist()
            memory.violation_goal /= memory.penalty**TIGHTEN
            memory.optimality_goal /= memory.penalty
        elif memory.penalty >= LARGEST_PENALTY or (
            memory.penalty >= LARGE_PENALTY and progress.is_stuck_outside(STUCK)
        ):
            raise Stop("infeasible" if progress.is_stuck_outside(NEARLY_STUCK) else "stalled")
        else:
            _set_penalty(memory, options.auglag.growth * memory.penalty)
            progress.watch_anew()  # the steps so far were not meant to meet the constraints
        memory.major += 1
        if options.auglag.inherit is not None:
            progress.model.forget(options.auglag.inherit)
        if not options.trust_region.look_ahead:
            memory.radius = options.trust_region.radius or first_radius


def _set_penalty(memory: Memory, penalty: float) -> None:
    memory.penalty, memory.optimality_goal, memory.violation_goal = penalty, 1 / penalty, penalty**-LOOSEN


def trust_region(progress: Progress, merit: Augmented) -> bool:
    """Algorithms 1 and 3: steps until the projected gradient meets its goal. Says if it took any."""
    model, memory, options = progress.model, progress.memory, progress.options
    local, idle_slope, accuracy = None, np.inf, 0.0
    for taken in range(options.auglag.max_steps):
        point, multipliers = progress.point, merit.multipliers(progress.point.values)
        descent = projected_gradient(point.x, np.r_[1.0, multipliers] @ point.gradients, model.limits, model.metric)
        slope = float(model.limits.spread.norm(descent))
        # With large multipliers the goal may lie below round-off. New estimates are then the way on.
        if _meets_goal(progress, descent) or slope > idle_slope / 2:
            return taken > 0
        # The model update. Its tolerances lag by one step, as in the paper.
        lagged, accuracy = accuracy, min(slope, memory.radius)
        demand = Demand(multipliers, merit.estimates, merit.penalty, lagged or accuracy, memory.major)
        local = local or model.expand(point, demand)
        # The step. Under the paper's preset, `look_ahead` and `advance` leave it as it is.
        propose = partial(_propose, progress, local, merit, taken < CAUTIOUS_STEPS)
        proposal = look_ahead(progress, partial(propose, local))
        if model.limits.spread.same(proposal.x, point.x) and not progress.is_feasible:
            return taken > 0
        idle_slope = slope if proposal.predicted <= proposal.noise else np.inf
        proposal = advance(progress, local, proposal, partial(_onward, propose))
        # The actual over the predicted decrease, acceptance, and the new radius.
        if try_step(progress, local, proposal):
            local = None
    return True


def _meets_goal(progress: Progress, descent: Array) -> bool:
    unit, length = progress.options.auglag.unit, progress.limits.spread.norm(descent)
    measure = length if unit is None else progress.limits.spread.largest(np.abs(descent)) / unit
    return bool(measure <= progress.memory.optimality_goal or length <= progress.options.optimality_tolerance / 2)


def _onward(propose: Callable[[Local, float], Proposal], _: Proposal, around: Local, radius: float) -> Proposal:
    return propose(around, radius)


def _propose(
    progress: Progress, local: Local, merit: Augmented, is_early: bool, around: Local, radius: float
) -> Proposal:
    model, options = around.quadratic, progress.options.trust_region
    search = Search(
        forcing(progress),
        convexify=may_convexify(progress, around),
        whiten=options.norm != "controls",
        truncation=options.truncation,
        norm=progress.model.norm,
        is_rough=is_early and local.sampled_fraction < 1 and progress.optimality > NEAR,
    )
    step = penalized_step(around, merit, radius, search)
    x, noise = merit.limits.clip(model.x + step.change), progress.noise * (1 + float(np.linalg.norm(step.multipliers)))
    predicted = merit(model.values) - merit(step.values)
    return Proposal(x, step, merit, predicted, noise, estimate_at(progress, local, x, step))
