"""The search for the shift of a Hessian, or the damping of a least-squares problem, at which a step fits a radius."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fdrom.optimize.quadratic import SHARES

S = TypeVar("S")


def fit_to_radius(
    solve: Callable[[float], S | None], length: Callable[[S], float], least: float, most: float, radius: float
) -> S | None:
    """The solution at the least shift whose step fits, by bisection of the logarithm; None if none below `most` does.

    Steps shorten as the shift grows, and no faster. So a shift that is known to a few percent fills the radius as well.
    """
    solution = solve(least)
    if solution is not None and length(solution) <= radius:
        return solution
    inside = None
    while 0 < least < SHARES.filled * most < np.inf:
        middle = np.sqrt(least) * np.sqrt(most)
        solution = solve(middle)
        if solution is None or not length(solution) <= radius:
            least = middle
        elif length(solution) > SHARES.filled * radius:
            return solution
        else:
            inside = solution
            most = middle
    return inside
