"""Trust-region SQP, with the exact penalty as its merit function."""

from dataclasses import dataclass, replace

import numpy as np

from fdrom.base.rounding import HALF_PRECISION
from fdrom.optimize.common_tuning import COMMON
from fdrom.optimize.local_problem import LocalProblem, RegionProposal
from fdrom.optimize.loop import Patience, descend
from fdrom.optimize.merit import ExactPenalty, needed_penalty, next_penalty
from fdrom.optimize.progress import STATIONARY, Progress, Stop
from fdrom.optimize.protocol import Accuracy
from fdrom.optimize.quadratic import Step
from fdrom.optimize.trust_region import TrustRegion


@dataclass(frozen=True)
class SqpTuning:
    farthest: float = 0.3  # a larger scaled violation can gain the objective more than any fair penalty takes back
    free_steps: int = 50  # in which the penalty may fall; convergence needs a merit function that is fixed in the end
    settling: float = 1e-3  # from this optimality on, a rejection shows that a reduced Hessian misses weak curvatures
    settled: float = 1e-5  # and from this one on, so does a slow step; the exact Hessian is too expensive before


TUNING = SqpTuning()


def run(progress: Progress) -> None:
    """It ends by raising `Stop`."""
    descend(progress, TrustRegion(progress, SqpStep(progress)), Patience())
    raise Stop(STATIONARY)


class SqpStep:
    """It minimizes the quadratic model within the linearized constraints."""

    def __init__(self, progress: Progress) -> None:
        self.progress = progress
        self._last_optimality = np.inf
        self._is_exact = False

    def accuracy(self) -> Accuracy:
        optimality = self.progress.optimality
        is_slow = optimality > COMMON.contraction * self._last_optimality
        if self.progress.was_rejected:
            self._is_exact |= optimality < TUNING.settling
        else:
            self._is_exact |= is_slow and self._last_optimality < TUNING.settled
        self._last_optimality = optimality
        return Accuracy(self.progress.multipliers, is_exact=self._is_exact)

    def propose(self, problem: LocalProblem, radius: float) -> RegionProposal:
        progress = self.progress
        step = problem.constrained_step(progress.limits, radius)
        if problem.is_inner:
            penalty = max(progress.state.penalty, needed_penalty(step.multipliers))
        else:
            penalty = progress.state.penalty = self._new_penalty(problem, step)
        farthest = max(TUNING.farthest, (1 + COMMON.least_gain) * progress.limits.infeasibility(progress.point.values))
        merit = ExactPenalty(progress.limits, penalty, farthest)
        proposal = problem.proposal(step, merit, progress.noise * (1 + progress.state.penalty))
        return self._corrected(problem, proposal, radius)

    def is_worth_a_solve(self, proposal: RegionProposal) -> bool:
        """A stationary start is worth a step only if it is a saddle, at which the model promises more than noise."""
        return not (self.progress.is_stationary and proposal.predicted <= COMMON.above_noise * proposal.noise)

    def _new_penalty(self, problem: LocalProblem, step: Step) -> float:
        """It rises only as far as the multipliers, and this step's gain in feasibility, require."""
        limits = self.progress.limits
        values = problem.quadratic.values
        gain = limits.infeasibility(values) - limits.infeasibility(step.values)
        needed = needed_penalty(self.progress.multipliers, step.values[0] - values[0], gain)
        state = self.progress.state
        # It stays positive, so that a violation counts even where no multiplier shows it.
        least = HALF_PRECISION if state.iteration < TUNING.free_steps else state.penalty
        return max(least, next_penalty(state.penalty, needed))

    def _corrected(self, problem: LocalProblem, proposal: RegionProposal, radius: float) -> RegionProposal:
        """The second-order correction: step again, with the constraints shifted by the curvature that the step met."""
        limits = self.progress.limits
        estimate = proposal.estimate
        if estimate is None or not np.isfinite(estimate.values).all():
            return proposal
        shift = (estimate.values - proposal.step.values)[1:]
        matters = (proposal.multipliers != 0) | (limits.excess(estimate.values) != 0)
        if not (np.abs(shift[matters]) > COMMON.forcing * self.progress.options.violation_tolerance).any():
            return proposal
        shifted = replace(limits, floor=limits.floor - shift, ceiling=limits.ceiling - shift)
        step = problem.constrained_step(shifted, radius, proposal.step.change)
        corrected = problem.proposal(step, proposal.merit, proposal.noise)
        better = corrected.estimate
        if better is not None and proposal.merit(better.values) < proposal.merit(estimate.values):
            return replace(proposal, x=corrected.x, estimate=better)
        return proposal
