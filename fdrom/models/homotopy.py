"""Where a solve fails, the way to its controls is gone in parts, from the last point that was solved."""

from collections.abc import Callable
from typing import TypeVar

from fdrom.base import Ledger, SolveError

Solution = TypeVar("Solution")
ON_THE_WAY = 1e-3  # the relative error of a state that is only a first guess
FIRST, SHORTEST, LONGER, MOST_TRIES = 0.5, 0.05, 1.5, 12  # shares of the way; and their growth after a success


def in_parts(
    solve: Callable[[float, list[tuple[float, Solution]]], Solution],
    start: Solution,
    failure: SolveError,
    ledger: Ledger,
) -> Solution:
    """`solve` gets a share of the way, and the last one or two solutions with their shares."""
    known, length = [(0.0, start)], FIRST
    for _ in range(MOST_TRIES):
        reached = known[-1][0]
        share = 1.0 if reached + length > 1 - SHORTEST else reached + length
        ledger.counts["partial_solves"] += 1
        try:
            solution = solve(share, known)
        except SolveError:
            if (length := (share - reached) / 2) < SHORTEST:
                break
            continue
        if share == 1:
            return solution
        known, length = [known[-1], (share, solution)], LONGER * length
    raise SolveError(f"{failure}; shorter steps in the controls got {known[-1][0]:.0%} of the way")
