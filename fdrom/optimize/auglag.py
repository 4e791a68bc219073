"""The paper's augmented Lagrangian (Algorithm 2), and its part in the trust region on a box (Algorithms 1 and 3).

In the paper's symbols: `estimates` is −θ, `penalty` τ, `growth` a, `optimality_goal` ω, `violation_goal` π, `radius` Δ,
and `projected` χ. The reduced model that makes Algorithm 3 of Algorithm 1 is in `models/reduced/paper.py`.
"""

from dataclasses import dataclass

import numpy as np

from fdrom.base.rounding import ROUND_OFF
from fdrom.optimize.local_problem import LocalProblem, RegionProposal
from fdrom.optimize.loop import Patience, descend
from fdrom.optimize.merit import AugmentedLagrangian
from fdrom.optimize.metric import ProjectedGradient
from fdrom.optimize.progress import Progress
from fdrom.optimize.protocol import Accuracy
from fdrom.optimize.state import OptimizerState
from fdrom.optimize.trust_region import TrustRegion


@dataclass(frozen=True)
class AugLagTuning:
    loosen: float = 0.1  # the paper's power of τ in a new π,
    tighten: float = 0.9  # and in the factor by which π falls
    cautious_steps: int = 8  # of a major iteration; later, caution is steepest descent in a narrow valley
    large_penalty: float = 1e4  # from here on, a violation that no longer falls is not the penalty's fault


TUNING = AugLagTuning()
PATIENCE = Patience(stuck_steps=np.inf)  # a major iteration is not meant to meet the constraints


def run(progress: Progress) -> None:
    """Algorithm 2. It ends by raising `Stop`."""
    state = progress.state
    options = progress.options
    first_radius = state.radius
    if not state.penalty:
        state.estimates = [0.0] * len(progress.multipliers)
        _set_penalty(state, options.auglag.penalty)
    while True:
        progress.check_limits()
        merit = AugmentedLagrangian(progress.limits, np.array(state.estimates), state.penalty)
        steps = descend(progress, TrustRegion(progress, AugLagStep(progress, merit)), PATIENCE)
        values = progress.point.values
        if np.linalg.norm(merit.gap(values)) <= max(state.violation_goal, options.violation_tolerance):
            if not steps and state.optimality_goal <= progress.tolerance:
                progress.watch_for_a_stall(0.0, PATIENCE.idle_steps)
            state.estimates = merit.multipliers(values).tolist()
            state.violation_goal /= state.penalty**TUNING.tighten
            state.optimality_goal /= state.penalty
        elif _is_hopeless(progress):
            progress.give_up()
        else:
            _set_penalty(state, options.auglag.growth * state.penalty)
            progress.reset_watches()  # the steps so far were not meant to meet the constraints
        state.major += 1
        if not options.trust_region.look_ahead:
            state.radius = options.trust_region.radius or first_radius


def _set_penalty(state: OptimizerState, penalty: float) -> None:
    state.penalty = penalty
    state.optimality_goal = 1 / penalty
    state.violation_goal = penalty**-TUNING.loosen


def _is_hopeless(progress: Progress) -> bool:
    """Whether a larger penalty would not help to meet the constraints."""
    penalty = progress.state.penalty
    is_objective_lost = penalty * ROUND_OFF >= 1
    return is_objective_lost or (penalty >= TUNING.large_penalty and progress.is_stuck_outside())


class AugLagStep:
    """The steps of one major iteration. They lower the augmented Lagrangian until its projected gradient is small.

    The ratio, the acceptance and the new radius of Algorithms 1 and 3 are those of every `TrustRegion`.
    """

    def __init__(self, progress: Progress, merit: AugmentedLagrangian) -> None:
        self.progress = progress
        self.merit = merit
        self._steps = 0
        self._gradient_length = np.inf
        self._tolerance = 0.0
        self._was_noise = False  # the last step promised no more than that

    def accuracy(self) -> Accuracy | None:
        """The stopping test, and the tolerances of the model update, which lag by one step as in the paper."""
        progress = self.progress
        point = progress.point
        multipliers = self.merit.multipliers(point.values)
        gradient = np.r_[1.0, multipliers] @ point.gradients
        projected = progress.model.metric.projected_gradient(gradient, progress.limits.box(point.x))
        # With large multipliers the goal may lie below round-off. New estimates are then the way on.
        is_idle = self._was_noise and projected.length > self._gradient_length / 2
        if self._meets_the_goal(projected) or is_idle or self._steps == progress.options.auglag.max_steps:
            return None
        self._steps += 1
        lagged = self._tolerance
        self._tolerance = min(projected.length, progress.state.radius)
        self._gradient_length = projected.length
        tolerance = lagged or self._tolerance
        return Accuracy(multipliers, self.merit.estimates, self.merit.penalty, tolerance, progress.state.major)

    def propose(self, problem: LocalProblem, radius: float) -> RegionProposal:
        """The subproblem."""
        step = problem.penalized_step(self.merit, radius, is_cautious=self._steps <= TUNING.cautious_steps)
        noise = self.progress.noise * (1 + float(np.linalg.norm(step.multipliers)))
        return problem.proposal(step, self.merit, noise)

    def is_worth_a_solve(self, proposal: RegionProposal) -> bool:
        """Outside the constraints, a step of no length calls for a new penalty or new estimates."""
        self._was_noise = proposal.predicted <= proposal.noise
        return self.progress.is_feasible or not self.progress.limits.spread.same(proposal.x, self.progress.point.x)

    def _meets_the_goal(self, projected: ProjectedGradient) -> bool:
        progress = self.progress
        unit = progress.options.auglag.unit
        measure = projected.length if unit is None else progress.limits.spread.largest(np.abs(projected.step)) / unit
        return measure <= progress.state.optimality_goal or projected.length <= progress.tolerance / 2
