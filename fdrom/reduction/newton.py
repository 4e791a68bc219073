"""Newton's method for reduced equations, whose Jacobian is small and dense."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdrom.base import Array, SolveError

Inverse = Callable[[Array], Array]  # of a Jacobian, times a residual


@dataclass(frozen=True)
class Chord:
    """A Jacobian costs as much as many residuals, so it is kept for as long as it serves."""

    contraction: float = 0.4  # it serves while each step is this much shorter than the last
    least_damping: float = 0.1  # a reduced model that needs shorter steps is too far from its centre to be of use
    steps: int = 40


CHORD = Chord()


def newton(
    residual: Callable[[Array], Array],
    linearize: Callable[[Array], Inverse],
    y: Array,
    tolerance: float,
    inverse: Inverse | None = None,
) -> Array:
    """Solves to this error in `y`, or in each of its rows if it has one for each of several instants.

    `inverse` is from a Jacobian nearby. A step is damped until the next one is shorter.
    """
    left = residual(y)
    is_fresh = False
    damping = 1.0
    step = None if inverse is None else inverse(left)
    for _ in range(CHORD.steps):
        if inverse is None or step is None:
            inverse = linearize(y)
            is_fresh = True
            step = inverse(left)
        length = _length(step)
        if length <= tolerance:
            return y - step
        if not np.isfinite(length):
            break
        trial = residual(y - damping * step)
        following = inverse(trial)
        contraction = _length(following) / length
        if contraction < 1:
            y = y - damping * step
            left = trial
            step = following
            is_fresh = False
            damping = 1.0
        elif is_fresh:
            damping /= 2
            if damping < CHORD.least_damping:
                break
        if not (contraction < CHORD.contraction or is_fresh):
            inverse = None
    raise SolveError("the reduced model's Newton method failed")


def _length(step: Array) -> float:
    return float(np.max(np.linalg.norm(step, axis=-1), initial=0.0))


def inverted(matrices: Array) -> Array:
    """A reduced Jacobian, or a stack of them."""
    try:
        inverses = np.linalg.inv(matrices)
    except np.linalg.LinAlgError as error:
        raise SolveError("the reduced Jacobian is singular") from error
    if not np.isfinite(inverses).all():
        raise SolveError("the reduced model is not finite")
    return inverses
