"""Where a solve fails, the way to its controls is gone in parts, from the last point that was solved."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from fdrom.base import Array, Counters, SolveError
from fdrom.models.full.accuracy import PRECISION

Solution = TypeVar("Solution")


@dataclass(frozen=True)
class Homotopy:
    """Lengths are shares of the way."""

    shortest: float = 0.05  # a way that needs shorter parts costs more than a rejected step
    growth: float = 1.5  # after a success; less than the halving after a failure, so that the two do not alternate
    tries: int = 12  # which bounds what one step may cost


HOMOTOPY = Homotopy()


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
    known = [(0.0, start[1])]
    length = 1 / 2  # as after any failure
    way = end[0] - start[0]
    for _ in range(HOMOTOPY.tries):
        reached = known[-1][0]
        share = 1.0 if reached + length > 1 - HOMOTOPY.shortest else reached + length
        x, tolerance = end if share == 1 else (start[0] + share * way, PRECISION.rough)
        counters.counts["partial_solves"] += 1
        try:
            solution = solve(Part(share, x, tolerance, known))
        except SolveError:
            if (length := (share - reached) / 2) < HOMOTOPY.shortest:
                break
            continue
        if share == 1:
            return solution
        known = [known[-1], (share, solution)]
        length = HOMOTOPY.growth * length
    raise SolveError(f"{failure}; shorter steps in the controls got {known[-1][0]:.0%} of the way")
