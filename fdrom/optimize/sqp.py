"""Trust-region SQP, with the exact penalty as its merit function."""

from dataclasses import dataclass, replace

import numpy as np

from fdrom.optimize.local_problem import LocalProblem, RegionProposal
from fdrom.optimize.loop import Patience, descend
from fdrom.optimize.merit import ExactPenalty, needed_penalty
from fdrom.optimize.progress import STATIONARY, Progress, Stop
from fdrom.optimize.protocol import Accuracy
from fdrom.optimize.quadratic import Step
from fdrom.optimize.trust_region import TrustRegion


@dataclass(frozen=True)
class SqpTuning:
    least_penalty: float = 1e-6  # so that a violation counts even where no multiplier shows it
    penalty_fall: float = 3.0  # in one step, as the multipliers of a poor start may be far too large,
    free_iterations: int = 50  # but only this long, so that the merit function is fixed in the end
    inner_margin: float = 2.0  # of an inner iteration's penalty over its multipliers, which no full solve has checked
    farthest: float = 0.3  # a larger scaled violation can gain the objective more than any fair penalty takes back,
    growth: float = 1.1  # so a step may end only that far outside, or this many times as far as it began
    slight: float = 0.1  # of the tolerance: a curvature of the constraints that is not worth a correction
    negligible: float = 1e3  # times the noise: a stationary start whose model promises no more is no saddle
    settling: float = (
        1e-3  # an optimality at which a rejection shows that a reduced Hessian misses the weakest curvatures
    )
    settled: float = 1e-5  # from this one on, so does an accepted step that does not halve it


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
        if self.progress.was_rejected:
            self._is_exact |= optimality < TUNING.settling
        else:
            self._is_exact |= self._last_optimality < min(TUNING.settled, 2 * optimality)
        self._last_optimality = optimality
        return Accuracy(self.progress.multipliers, is_exact=self._is_exact)

    def propose(self, problem: LocalProblem, radius: float) -> RegionProposal:
        progress = self.progress
        step = problem.constrained_step(progress.limits, radius)
        if problem.is_inner:
            penalty = max(progress.state.penalty, TUNING.inner_margin * float(np.linalg.norm(step.multipliers)))
        else:
            penalty = progress.state.penalty = self._new_penalty(problem, step)
        farthest = max(TUNING.farthest, TUNING.growth * progress.limits.infeasibility(progress.point.values))
        merit = ExactPenalty(progress.limits, penalty, farthest)
        proposal = problem.proposal(step, merit, progress.noise * (1 + progress.state.penalty))
        return self._corrected(problem, proposal, radius)

    def is_worth_a_solve(self, proposal: RegionProposal) -> bool:
        return not (self.progress.is_stationary and proposal.predicted <= TUNING.negligible * proposal.noise)

    def _new_penalty(self, problem: LocalProblem, step: Step) -> float:
        """It rises only as far as the multipliers, and this step's gain in feasibility, require."""
        limits = self.progress.limits
        state = self.progress.state
        values = problem.quadratic.values
        gain = limits.infeasibility(values) - limits.infeasibility(step.values)
        needed = needed_penalty(self.progress.multipliers, step.values[0] - values[0], gain)
        kept = state.penalty / (TUNING.penalty_fall if state.iteration < TUNING.free_iterations else 1)
        return max(TUNING.least_penalty, needed, kept)

    def _corrected(self, problem: LocalProblem, proposal: RegionProposal, radius: float) -> RegionProposal:
        """The second-order correction: step again, with the constraints shifted by the curvature that the step met."""
        limits = self.progress.limits
        estimate = proposal.estimate
        if estimate is None or not np.isfinite(estimate.values).all():
            return proposal
        shift = (estimate.values - proposal.step.values)[1:]
        matters = (proposal.multipliers != 0) | (limits.excess(estimate.values) != 0)
        if not (np.abs(shift[matters]) > TUNING.slight * self.progress.options.violation_tolerance).any():
            return proposal
        shifted = replace(limits, floor=limits.floor - shift, ceiling=limits.ceiling - shift)
        step = problem.constrained_step(shifted, radius, proposal.step.change)
        corrected = problem.proposal(step, proposal.merit, proposal.noise)
        if corrected.estimate is not None and proposal.merit(corrected.estimate.values) < proposal.merit(
            estimate.values
        ):
            return replace(proposal, x=corrected.x, estimate=corrected.estimate)
        return proposal
