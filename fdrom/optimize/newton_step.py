"""Newton's step from a point that has failed the test of convergence, within the linearized limits.

In both functions, `gradient` and the positive `curvatures` are those of the subspace's modes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.common_tuning import backtracking
from fdrom.optimize.projection import Polytope
from fdrom.optimize.qp import solve_qp
from fdrom.optimize.subspace import RitzPairs, Subspace


@dataclass(frozen=True)
class NewtonStepTuning:
    shift_share: float = 0.9  # of the subspace's least curvature: the model's outside it, which must be smaller
    damping_factor: float = 10.0  # between the dampings that lead to the step, each of which starts the next projection
    confirmed_gain: float = 0.99  # a low-rank model is good once the Hessian bears out this share of its gain
    krylov_steps: int = 4  # from a product that the model has missed, as one alone finds too little of what it lacks


TUNING = NewtonStepTuning()


def exact_newton_step(space: Subspace, modes: RitzPairs, curvatures: Array, gradient: Array) -> Array:
    """For a subspace that is the whole face: a quadratic program in its modes."""
    face = space.face
    region = face.region
    steps = modes.directions @ space.basis
    step = face.onto - gradient / curvatures @ steps
    if face.allows(step):
        return step
    rows = np.vstack([region.rows[~face.active], np.eye(len(face.free))[face.free]])
    low = np.r_[region.low[~face.active], region.lower[face.free]] - rows @ face.onto
    high = np.r_[region.high[~face.active], region.upper[face.free]] - rows @ face.onto
    solution = solve_qp(curvatures, gradient, rows @ steps.T, np.minimum(low, 0.0), np.maximum(high, 0.0))
    return face.nearest(step if solution is None else face.onto + solution[0] @ steps)


def krylov_newton_step(space: Subspace, modes: RitzPairs, curvatures: Array, gradient: Array, most: int) -> Array:
    """For a subspace that is a part of the face, and may grow to `most` vectors."""
    face = space.face
    step = face.onto - gradient / curvatures @ (modes.directions @ space.basis)
    if face.allows(step):
        return step
    # Cutting the step off at the bounds excites the stiffest modes. A convex model can do better, or else a search.
    if modes.is_negative.any():
        return _projected_search(space, step)
    bounded = _bounded_step(space.released(), most)
    candidates = [face.nearest(step)] + ([] if bounded is None else [bounded])
    return max(candidates, key=lambda own: space.direction(own).gain())


def _projected_search(space: Subspace, step: Array) -> Array:
    """Shortens the step until its projection gains, and then for as long as it gains more."""
    face = space.face
    best = step
    best_gain = -np.inf
    for share in backtracking():
        straight = face.onto + share * (step - face.onto)
        trial = face.nearest(straight)
        gain = space.direction(trial).gain()
        if gain > best_gain:
            best = trial
            best_gain = gain
        elif best_gain > 0:
            break
        if face.allows(straight):
            break
    return best


class _LowRank(NamedTuple):
    """The matrix shift · I + rowsᵀ · rows."""

    shift: float
    rows: Array


def _bounded_step(space: Subspace, most: int) -> Array | None:
    """The least point of a low-rank model of the Hessian, which learns from each step that it proposes.

    Any bound may let go or take hold. None without positive curvature.
    """
    spread = space.spread
    face = space.face
    step = None
    while (model := _nystrom(space)) is not None:
        step = _least_point(model, face.objective_gradient, face.region)
        modelled = model.shift * step + spread.dot(model.rows, step) @ model.rows
        missed = space.times(step[None])[0] - modelled
        promise = -spread.dot(step, face.gradient + modelled / 2)
        known = len(space)
        if spread.dot(step, missed) / 2 <= (1 - TUNING.confirmed_gain) * abs(promise) or known >= most:
            break
        image = space.extend([missed, step])[0]
        for _ in range(TUNING.krylov_steps):
            image = image if image is None else space.extend([image])[0]
        if len(space) == known or space.modes().is_negative.any():
            break
    return step


def _nystrom(space: Subspace) -> _LowRank | None:
    """It has the Hessian's own products with the subspace's convex part."""
    modes = space.modes()
    is_convex = modes.curvatures >= modes.convex
    if not is_convex.any() or not modes.curvatures.max() > 0:
        return None
    directions = modes.directions[is_convex] / np.sqrt(modes.curvatures[is_convex])[:, None]
    # The Hessian is the identity between these, so their singular values give its eigenvalues, the least ones exactly.
    rotation, singular = space.spread.from_first(tuple(np.linalg.svd(directions, full_matrices=False))[:2])
    shift = TUNING.shift_share / singular[0] ** 2
    rows = rotation.T @ directions @ (space.images - shift * space.basis) / np.sqrt(1 - shift * singular**2)[:, None]
    return _LowRank(float(shift), rows)


def _least_point(model: _LowRank, gradient: Array, region: Polytope) -> Array:
    """A projection, with a slack for each of the model's rows. Dampings lead there, as it is badly conditioned."""
    spread = region.spread
    rank = len(model.rows)
    slacks = spread.on_first(np.eye(rank, rank + len(region.low))).T
    unbounded = np.full(slacks.shape[1], np.inf)
    low = np.r_[np.zeros(rank), region.low]
    high = np.r_[np.zeros(rank), region.high]
    stiffest = float(spread.norm(model.rows).max()) ** 2
    dampings = int(np.log(max(stiffest / model.shift, 1.0)) / np.log(TUNING.damping_factor))
    multipliers = None
    for shift in model.shift * TUNING.damping_factor ** np.arange(dampings, -1, -1):
        root = np.sqrt(shift)
        rows = np.hstack([np.vstack([model.rows, region.rows]) / root, -slacks])
        lower = np.r_[root * region.lower, -unbounded]
        upper = np.r_[root * region.upper, unbounded]
        target = np.r_[-gradient / root, np.zeros(len(unbounded))]
        found = Polytope(lower, upper, rows, low, high, spread).nearest(target, multipliers)
        multipliers = found.multipliers
    return found.step[: len(gradient)] / root
