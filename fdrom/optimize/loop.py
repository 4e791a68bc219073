"""The loop of every method: propose a step, improve it on the reduced model, and test it with a full solve.

A method is a kind of step within a *globalization*, which sets the step's length: `sqp` and `auglag` within
`trust_region.py`, and `pqn` within `line_search.py`.
"""

from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.merit import Merit
from fdrom.optimize.progress import Progress, Stop
from fdrom.optimize.protocol import Approximation, LocalModel, Point


class Outcome(Protocol):
    """What the full model, or a reduced one, finds at a proposal."""

    @property
    def values(self) -> Array: ...


@dataclass(frozen=True, kw_only=True)
class Proposal:
    """A candidate `x`, with the test that it must pass.

    A model has `predicted` that the `merit` falls so far below the `reference`. It must fall by `least_ratio` of that.
    """

    x: Array
    multipliers: Array
    merit: Merit
    reference: float
    predicted: float
    noise: float
    least_ratio: float
    source: Approximation
    local: LocalModel | None = None  # predicts the state at `x`, from which the full solve starts

    def ratio(self, outcome: Outcome | None) -> float:
        """The actual decrease over the predicted; near one where both are lost in noise."""
        if outcome is None:
            return -np.inf
        ratio = (self.reference - self.merit(outcome.values) + self.noise) / (max(self.predicted, 0.0) + self.noise)
        return ratio if np.isfinite(ratio) else -np.inf

    def accepts(self, outcome: Outcome | None) -> bool:
        return self.ratio(outcome) >= self.least_ratio


P = TypeVar("P", bound=Proposal)
T = TypeVar("T", bound=Outcome)


class InnerSearch(Protocol[P, T]):
    """A globalization's steps on the reduced model, between two full solves."""

    def propose(self) -> P | None:
        """None if no further step is worth taking, or can be trusted."""

    def evaluate(self, proposal: P) -> T | None: ...

    def update(self, proposal: P, outcome: T | None, is_accepted: bool) -> bool:
        """Says whether to go on."""

    def result(self) -> P:
        """Where the steps have led. The full model holds that to the first step's promise."""


class OuterSearch(Protocol[P]):
    """A globalization's steps on the full model."""

    def propose(self) -> P | None:
        """A step from the present point; None if the method has reached its goal."""

    def inner_search(self, first: P) -> InnerSearch: ...

    def update(self, proposal: P, trial: Point | None, is_accepted: bool) -> None:
        """`trial` is None if the solve has failed."""


@dataclass(frozen=True)
class Patience:
    """How many steps in a row a method may take without headway. Then the test of convergence takes over."""

    idle_steps: float = 6  # that promise only noise; Newton's method needs few to cut the gradient as well
    slow_steps: float = 25  # to halve the gradient; Newton's method then has stale scales, or poor subproblems
    stuck_steps: float = 3  # at a least violation; one alone may be on a saddle
    stuck: float = 1e-3  # such a step gains less than this share of the violation, whose gradient is as small


def descend(progress: Progress, search: OuterSearch[P], patience: Patience) -> int:
    """Takes steps until the search proposes none, and returns their number. Raises `Stop` if the method ends."""
    steps = 0
    stuck_steps = 0
    while True:
        violation = progress.violation
        predicted = _step(progress, search)
        if predicted is None:
            return steps
        steps += 1
        progress.check_limits()
        progress.watch_for_a_stall(predicted, patience.idle_steps)
        progress.watch_for_slow_convergence(patience.slow_steps)
        is_stuck = progress.violation > (1 - patience.stuck) * violation and progress.is_stuck_outside(patience.stuck)
        stuck_steps = stuck_steps + 1 if is_stuck else 0
        if stuck_steps >= patience.stuck_steps:
            raise Stop("infeasible")


def _step(progress: Progress, search: OuterSearch[P]) -> float | None:
    """Spends one full solve. Returns the decrease that was predicted, or None if the search has no step."""
    first = search.propose()
    if first is None:
        return None
    if progress.limits.spread.same(first.x, progress.point.x):
        progress.give_up()
    # The reduced model may have caused a rejection, so the plain step then gets its own try.
    steps = 0 if progress.was_rejected else progress.options.reduction.steps
    proposal = inner_iterations(search.inner_search(first), steps)
    trial = progress.attempt(proposal.x, proposal.local)
    is_accepted = proposal.accepts(trial) and progress.has_gradients(trial)
    search.update(proposal, trial, is_accepted)
    progress.record(trial if is_accepted else None, first.source, proposal.multipliers)
    return first.predicted


def inner_iterations(search: InnerSearch[P, T], steps: int) -> P:
    """Up to so many steps, each tested on the reduced model. Convergence does not rest on them."""
    for _ in range(steps):
        proposal = search.propose()
        if proposal is None:
            break
        outcome = search.evaluate(proposal)
        if not search.update(proposal, outcome, proposal.accepts(outcome)):
            break
    return search.result()
