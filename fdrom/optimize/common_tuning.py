"""The tuned numbers that mean the same in every optimizer and subproblem solver."""

from collections.abc import Iterator
from dataclasses import dataclass

from fdrom.base.rounding import EPSILON


@dataclass(frozen=True)
class CommonTuning:
    armijo: float = 0.01  # the share of its first-order promise that a step of a line search must gain, as in TRON,
    backtrack: float = 0.3  # or else it is cut to this share
    contraction: float = 0.5  # an iteration makes headway if it leaves this share of the distance to its tolerance
    least_gain: float = 0.01  # of what is left to gain, where no contraction can be expected; less can go on for ever
    forcing: float = 0.1  # an inner problem is solved one digit more finely than the outer one needs
    above_noise: float = 1e2  # a promise below so many times the noise is not worth a solve
    newton_steps: int = 30  # of Newton's method on a piecewise quadratic; it ends in a few, unless there is no solution


COMMON = CommonTuning()


def backtracking(factor: float = COMMON.backtrack) -> Iterator[float]:
    """The shares of a step that a line search tries, from the whole step down to round-off."""
    share = 1.0
    while share > EPSILON:
        yield share
        share *= factor
