"""The Lagrangian's curvature along one step, and how short a difference must be to give it.

A natural step may be as long as an offset in the state or the controls, and so far too long for what is nonlinear in
the rest. That is measured: the difference is shortened until a still shorter one agrees with it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdrom.base import Array
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF
from fdrom.base.trajectory_store import Track
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.point import FullPoint, Lagrangian


@dataclass(frozen=True)
class Shortening:
    factor: float = 0.1  # from one difference to the next; each takes a sweep, and any within a decade serves
    agreement: float = 1e-3  # relative; Newton's method needs no better, and round-off mostly allows it


SHORTENING = Shortening()


class Differenced(NamedTuple):
    """The second derivative along a step, from a difference this `share` as long as usual.

    It `is_lost` if the usual difference is far too long, and round-off takes over before a shorter one has a digit.
    """

    curvature: float
    share: float
    is_lost: bool = False


def along(point: FullPoint, step: Array, multipliers: Array, changes: Track | None = None) -> Differenced:
    """The step is of natural size. `changes` are its tangents, if they are known."""
    lagrangian = point.lagrangian(multipliers)
    tangents = point.tangents.track(step[:, None]) if changes is None else changes
    outer = point.system.controls.spread.dot(step, point.outer_products(multipliers, step))
    factor = SHORTENING.factor
    share = 1.0
    usual = longer = _curvature(point, lagrangian, step, tangents, share) + outer
    best = Differenced(usual if np.isfinite(usual) else 0.0, share)
    least_error = np.inf
    while share > HALF_PRECISION:
        shorter = _curvature(point, lagrangian, step, tangents, factor * share) + outer
        if share < 1 and shorter == outer:  # the difference has vanished in round-off
            break
        error = abs(longer - shorter)
        if error <= SHORTENING.agreement * abs(shorter) < np.inf:
            return Differenced(longer, share)
        if error < least_error:
            was_inflated = not factor * abs(usual) <= abs(longer)
            best = Differenced(longer, share, is_lost=was_inflated and error > factor * abs(shorter))
            least_error = error
        elif np.isfinite(error) and _is_round_off(point, tangents, share):
            break
        share *= factor
        longer = shorter
    return best


def _curvature(point: FullPoint, lagrangian: Lagrangian, step: Array, changes: Track, share: float) -> float:
    """Without that of functions of integrals."""
    system = point.system
    steps = step[:, None]
    summed = 0.0
    with system.counters.doing("Hessian"):
        for instant in point.solve.instants():
            n = instant.number
            inputs = point.with_adjoint(instant, lagrangian.adjoint(n))
            directions = system.directions(steps, changes, n)
            loads = lagrangian.loads[n - 1]
            summed += system.patch.curvature(inputs, directions, loads, share * PRECISION.difference)[0, 0, 0]
    lifting = system.lifting_curvature(point.x, lagrangian.adjoint, share * steps)[:, 0] / share
    return float(system.total(summed) + system.controls.spread.dot(step, lifting))


def _is_round_off(point: FullPoint, changes: Track, share: float) -> bool:
    """Whether such a difference hardly changes the state. Until then, a growing error may be a term that saturates."""
    moved = np.sqrt(point.solve.gram((n, changes[n]) for n in point.system.numbers)[0, 0])
    return bool(share * PRECISION.difference * moved <= ROUND_OFF * point.state_size)
