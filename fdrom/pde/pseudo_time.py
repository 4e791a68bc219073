"""Pseudo-transient continuation: implicit Euler steps toward the steady state, each row at its own pace.

A step's length is a Courant number. Its *growth* is the factor by which it changes the residual. As in switched
evolution relaxation, the next step is longer in inverse proportion to that.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdrom.base import Array, SolveError, anywhere, largest, norm, total
from fdrom.base.rounding import HALF_PRECISION
from fdrom.pde.inverse import LINEAR
from fdrom.pde.jacobian import Jacobian
from fdrom.pde.newton import NEWTON, Equations


@dataclass(frozen=True)
class PseudoTime:
    far_courant: float = 10.0  # the first, short enough to follow a transient from a far guess
    near_courant: float = 3e3  # from a nearby solution there is no long transient to follow
    most_growth: float = 2.0  # a transient may raise the residual by this, and a step that raises it more is rejected
    most_change: float = 10.0  # of the length, either way, as one step says little about a far longer one
    halvings: int = 2  # of a step that overshoots. They cost no solve, where a rejection does
    patience: int = 25  # steps in which the least residual must fall, or the iteration has stalled


PSEUDO_TIME = PseudoTime()


class _EulerStep(NamedTuple):
    state: Array
    residual: Array
    growth: float
    damping: float


def approaches(jacobian: Jacobian, equations: Equations, state: Array, steps: int, is_far: bool) -> Iterator[Array]:
    """States from which Newton's method may converge, each nearer than the last. It ends by raising `SolveError`."""
    residual = equations.residual(state)
    inertia = _inertia(jacobian, equations, state)
    courant = PSEUDO_TIME.far_courant if is_far else PSEUDO_TIME.near_courant
    size = 1.0  # of the residual, over the first
    least_size = size
    size_last_offered = size
    last_gain = 0
    for taken in range(steps):
        if size < NEWTON.crawling * least_size:
            least_size = size
            last_gain = taken
        if taken - last_gain > PSEUDO_TIME.patience:
            renewed = _inertia(jacobian, equations, state)
            if not anywhere(jacobian.comm, (renewed * inertia < 0).any()):
                raise SolveError(f"pseudo-transient continuation stalled after {taken} steps")
            inertia = renewed  # the guess's Jacobian has set time running the wrong way
            last_gain = taken
        step = _euler_step(jacobian, equations, state, residual, inertia / courant)
        if step is None:
            courant /= PSEUDO_TIME.most_change
            continue
        state = step.state
        residual = step.residual
        size *= step.growth
        if step.damping == 1:
            courant *= PSEUDO_TIME.most_growth / max(step.growth, PSEUDO_TIME.most_growth / PSEUDO_TIME.most_change)
        else:
            courant *= 2 * step.damping
        has_no_inertia = courant * HALF_PRECISION > 1
        if has_no_inertia or size < NEWTON.handover * size_last_offered:
            yield state
            size_last_offered = size
            courant = min(courant, PSEUDO_TIME.near_courant)  # so that the steps differ from those that have failed
    raise SolveError(f"pseudo-transient continuation did not converge in {steps} steps")


def _euler_step(
    jacobian: Jacobian, equations: Equations, state: Array, residual: Array, shift: Array
) -> _EulerStep | None:
    """None if it is rejected."""
    try:
        jacobian.update(equations.values(state), shift)
        change = jacobian.solve(residual, LINEAR.rough, least=jacobian.layout.part_sizes(state))
    except SolveError:
        return None
    weights = jacobian.equilibration.row_weights(jacobian.scales_across(state, state - change), residual)
    for damping in 0.5 ** np.arange(1 + PSEUDO_TIME.halvings):
        trial = state - damping * change
        trial_residual = equations.residual(trial)
        before, after = norm(jacobian.comm, weights[:, None] * np.column_stack([residual, trial_residual]))
        if after < PSEUDO_TIME.most_growth * before:
            return _EulerStep(trial, trial_residual, float(after / before), damping)
    return None


def _inertia(jacobian: Jacobian, equations: Equations, state: Array) -> Array:
    """A diagonal as large as the Jacobian's rows and of its sign: a unit Courant number, in any units."""
    jacobian.update(equations.values(state))
    comm = jacobian.comm
    layout = jacobian.layout
    equilibration = jacobian.equilibration
    if not anywhere(comm, np.delete(equilibration.magnitudes, jacobian.fixed, axis=0).any()):
        return np.full(len(state), largest(comm, equations.residual(state)) / (largest(comm, state) or 1.0))
    diagonal = jacobian.matrix.diagonal()
    diagonal[jacobian.fixed] = 0.0
    rows = np.zeros(len(state))
    signs = np.zeros(len(state))
    for first, space, at in zip(layout.first_parts[:-1], layout.fields, layout.slices, strict=True):
        own = equilibration.magnitudes[at, first : first + space.block_size].sum(axis=1)
        rows[at] = np.repeat(own.reshape(-1, space.block_size).max(axis=1), space.block_size)
        # Multiplier fields have no diagonal, and get no time derivative.
        signs[at] = np.sign(total(comm, diagonal[at].sum()))
    least = HALF_PRECISION * equilibration.typical(rows)[layout.parts]  # for rows in which the Jacobian vanishes
    return signs * np.maximum(rows, least)
