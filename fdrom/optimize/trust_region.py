"""The globalization of `sqp` and `auglag`: a trust region, whose radius follows the model's success.

With `descend` in `loop.py`, it is the paper's Algorithm 1. The paper's preset turns off `look_ahead`, and so has no
estimates, which the fitting of the radius and the inner iterations need.
"""

import logging
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF
from fdrom.optimize.common_tuning import COMMON
from fdrom.optimize.indicator_limit import limit_after_a_rescue, needs_a_rescue, relaxed_limit
from fdrom.optimize.local_problem import LocalProblem, RegionProposal
from fdrom.optimize.loop import Outcome
from fdrom.optimize.metric import length_in
from fdrom.optimize.progress import Progress
from fdrom.optimize.protocol import Accuracy, LocalModel, Point
from fdrom.optimize.quadratic import Quadratic

logger = logging.getLogger("fdrom")


@dataclass(frozen=True)
class RadiusTuning:
    vetoes: int = 3  # an estimate may be wrong, so it shortens a step only so often before a full solve decides
    fair: float = 0.5  # the ratio that an estimate must give a longer step, for that to replace a good shorter one
    accurate: float = 0.1  # a ratio so near to one shows that the model allows a longer step


@dataclass(frozen=True)
class InnerTuning:
    trusted_indicator: float = 0.5  # beyond this, the reduced state is too poor to steer by
    misses: int = 2  # after so many failed steps, the reduced model has no more to give


RADIUS = RadiusTuning()
INNER = InnerTuning()


class RegionStep(Protocol):
    """A kind of step within a trust region."""

    def accuracy(self) -> Accuracy | None:
        """What the model for the next step must be built for; None if the method has reached its goal."""

    def propose(self, problem: LocalProblem, radius: float) -> RegionProposal: ...

    def is_worth_a_solve(self, proposal: RegionProposal) -> bool: ...


class TrustRegion:
    def __init__(self, progress: Progress, rule: RegionStep) -> None:
        self.progress = progress
        self.rule = rule
        self._problem: LocalProblem | None = None  # about the present point
        # Estimates that have led to a rejection would do so again. So one shorter step must succeed first.
        self._ceiling = np.inf
        self._rescues = 0  # before the last proposal's solve

    def propose(self) -> RegionProposal | None:
        progress = self.progress
        accuracy = self.rule.accuracy()
        if accuracy is None:
            return None
        if accuracy.is_exact and self._problem is not None and self._problem.local.reduced is not None:
            self._problem = None
            progress.was_rejected = False  # that told of the reduced model alone
        if self._problem is None:
            local = progress.model.expand(progress.point, accuracy)
            self._problem = LocalProblem(progress, local, local.quadratic)
        self._rescues = progress.model.rescues
        proposal = self._look_ahead(self._problem)
        return proposal if self.rule.is_worth_a_solve(proposal) else None

    def inner_search(self, first: RegionProposal) -> "_InnerRegion":
        assert self._problem is not None
        return _InnerRegion(self.progress, self.rule, self._problem.local, first)

    def update(self, proposal: RegionProposal, trial: Point | None, is_accepted: bool) -> None:
        """The new radius. After a rejection the model stays, as its centre has not moved."""
        state = self.progress.state
        options = self.progress.options.trust_region
        if is_accepted:
            self._problem = None
            if state.radius >= self._ceiling:
                self._ceiling = np.inf
            if proposal.ratio(trial) >= options.very_good and proposal.step.fills(state.radius):
                # Past 1 / ROUND_OFF, subproblems lose their digits.
                state.radius = min(options.grow * state.radius, self._ceiling, 1 / ROUND_OFF)
        elif not proposal.is_extended:  # otherwise the inner iterations may have spoiled a good step
            length = min(proposal.step.length, state.radius)
            state.radius = options.shrink * length
            if proposal.estimate is not None:
                self._ceiling = np.sqrt(state.radius * length)
        if self.progress.model.rescues > self._rescues and proposal.estimate is not None:
            state.indicator_limit = limit_after_a_rescue(state.indicator_limit, proposal.estimate.indicator)
        else:
            state.indicator_limit = relaxed_limit(state.indicator_limit)

    def _look_ahead(self, problem: LocalProblem) -> RegionProposal:
        """Fits the radius to the local model's estimates, which cost no full solve."""
        state = self.progress.state
        options = self.progress.options.trust_region
        vetoes = RADIUS.vetoes
        may_grow = not self.progress.was_rejected
        shorter: tuple[RegionProposal, float] | None = None  # a good proposal, and its radius
        while state.radius >= ROUND_OFF:  # in natural steps
            proposal = self.rule.propose(problem, state.radius)
            estimate = proposal.estimate
            if proposal.failure:
                self.progress.failure = proposal.failure
            elif estimate is None:
                return proposal
            ratio = proposal.ratio(estimate)
            is_expensive = estimate is not None and needs_a_rescue(state, proposal.step.length, estimate.indicator)
            if shorter is not None and (ratio < RADIUS.fair or is_expensive):
                proposal, state.radius = shorter
                return proposal
            is_vetoed = estimate is not None and vetoes > 0 and (ratio < 2 * options.accept or is_expensive)
            if proposal.failure or is_vetoed:
                vetoes -= is_vetoed
                may_grow = False
                state.radius = min(proposal.step.length, state.radius) / 2
            elif may_grow and state.radius < self._ceiling and _allows_a_longer_step(proposal, state.radius):
                shorter = (proposal, state.radius)
                state.radius = min(max(options.grow, 2.0) * state.radius, self._ceiling)
            else:
                return proposal
        self.progress.give_up()


def _allows_a_longer_step(proposal: RegionProposal, radius: float) -> bool:
    """Whether the radius has ended a step that the model predicts well."""
    estimate = proposal.estimate
    is_well_predicted = (
        estimate is not None and estimate.indicator < 1 and abs(proposal.ratio(estimate) - 1) < RADIUS.accurate
    )
    # Estimates alone would never stop growing the radius of an unbounded problem.
    return is_well_predicted and proposal.step.fills(radius) and radius < 1 / HALF_PRECISION


class _InnerRegion:
    """A trust region on the nonlinear reduced model, which goes on from the end of the `first` step."""

    def __init__(self, progress: Progress, rule: RegionStep, local: LocalModel, first: RegionProposal) -> None:
        self.progress = progress
        self.rule = rule
        self.first = first
        self.centre = local.quadratic
        self.local = local  # the latest, whose basis has learnt the most
        self.radius = min(progress.state.radius, 2 * first.step.length)
        self.best = first
        self.verified = first  # the last best one at which the reduced model could be trusted
        self.at_best: Quadratic | None = None
        self.at_proposal: Quadratic | None = None
        self.misses = 0
        self.steps_left = 0
        self.least_promise = COMMON.above_noise * first.noise
        if local.reduced is not None and first.estimate is not None:
            self.steps_left = local.reduced.most_steps
            self.least_promise = max(self.least_promise, local.reduced.resolution * first.predicted)

    def propose(self) -> RegionProposal | None:
        if not self.steps_left or self.best.predicted < self.least_promise:
            return None
        self.steps_left -= 1
        self.at_best = self.at_best or self._trusted_quadratic(self.best)
        if self.at_best is None or self.first.merit(self.at_best.values) == np.inf:
            self.best = self.verified  # the estimate that led here cannot be believed, or hid how far outside it lies
            return None
        self.verified = self.best
        proposal = self.rule.propose(LocalProblem(self.progress, self.local, self.at_best, is_inner=True), self.radius)
        distance = length_in(self.centre.metric, proposal.x - self.centre.x, self.progress.limits.spread)
        next_radius = self.progress.options.trust_region.grow * self.progress.state.radius  # at the most
        return proposal if proposal.failure or distance <= next_radius else None

    def evaluate(self, proposal: RegionProposal) -> Outcome | None:
        self.at_proposal = None
        # The estimate's own error may hide a small gain. Enriching the model there settles it.
        if (
            not proposal.failure
            and not proposal.accepts(proposal.estimate)
            and proposal.predicted >= self.least_promise
        ):
            self.at_proposal = self._trusted_quadratic(proposal)
        return self.at_proposal or proposal.estimate

    def update(self, proposal: RegionProposal, outcome: Outcome | None, is_accepted: bool) -> bool:
        if proposal.estimate is not None:
            ratio = proposal.ratio(outcome)
            logger.debug("A reduced step promises %.1e, and gains %.2f of that.", proposal.predicted, ratio)
            if is_accepted and proposal.estimate.indicator <= 2 * INNER.trusted_indicator:
                self.best = proposal
                self.at_best = self.at_proposal
                return True
            self.misses += 1
            if proposal.predicted < self.least_promise or self.misses == INNER.misses:
                return False
        self.radius = self.progress.options.trust_region.shrink * proposal.step.length
        return True

    def result(self) -> RegionProposal:
        first = replace(self.first, local=self.local)
        if self.best is self.first or first.ratio(self.best.estimate) < RADIUS.fair:
            return first
        return replace(first, x=self.best.x, estimate=self.best.estimate, is_extended=True)

    def _trusted_quadratic(self, proposal: RegionProposal) -> Quadratic | None:
        assert self.local.reduced is not None
        local = self.local.reduced.recentred(proposal.x, proposal.multipliers)
        if local is None:
            return None
        self.local = local
        estimate = local.estimate(proposal.x)
        return local.quadratic if estimate is not None and estimate.indicator <= INNER.trusted_indicator else None
