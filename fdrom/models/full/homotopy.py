"""Where a solve fails, the way to its controls is gone in parts, from the last point that was solved."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from fdrom.base import Array, Counters, SolveError

Solution = TypeVar("Solution")
ON_THE_WAY = 1e-3  # the relative error of a state that is only a first guess
FIRST, SHORTEST, LONGER, MOST_TRIES = 0.5, 0.05, 1.5, 12  # shares of the way; and their growth after a success


class Part(NamedTuple, Generic[Solution]):
    """A solve at the controls `x`, a `share` of the way. `known` are the last one or two shares and solutions."""

    share: float
    x: Array
    tolerance: float
    known: list[tuple[float, Solution]]


def in_parts(
    solve: Callable[[Part[Solution]], Solution],
    start: tuple[Array, Solution],
    end: tuple[Array, float],
    failure: SolveError,
    counters: Counters,
) -> Solution:
    """`start` has controls and their solution, and `end` the wanted controls and their tolerance."""
    known, length, way = [(0.0, start[1])], FIRST, end[0] - start[0]
    for _ in range(MOST_TRIES):
        reached = known[-1][0]
        share = 1.0 if reached + length > 1 - SHORTEST else reached + length
        x, tolerance = end if share == 1 else (start[0] + share * way, ON_THE_WAY)
        counters.counts["partial_solves"] += 1
        try:
            solution = solve(Part(share, x, tolerance, known))
        except SolveError:
            if (length := (share - reached) / 2) < SHORTEST:
                break
            continue
        if share == 1:
            return solution
        known, length = [known[-1], (share, solution)], LONGER * length
    raise SolveError(f"{failure}; shorter steps in the controls got {known[-1][0]:.0%} of the way")
