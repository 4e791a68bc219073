"""Newton's step from a point that has failed the test of convergence, within the linearized limits."""

from typing import NamedTuple

import numpy as np

from fdrom.arrays import Array
from fdrom.optimize.projection import Polytope
from fdrom.optimize.qp import solve_qp
from fdrom.optimize.subspace import Modes, Subspace

BELOW = 0.9  # outside the subspace, the curvature is taken as this share of the least within it
PATH = 10.0  # the factor between the dampings that lead to an undamped step
KEPT = 0.99  # a low-rank model is good once the Hessian bears out this share of its gain
SHARES = (1.0, 1e-1, 1e-2, 1e-3)  # of a step that is tried against the bounds, where the Hessian is indefinite
CHAIN = 4  # Krylov steps from a product that such a model has missed


def newton_step(space: Subspace, modes: Modes, curvatures: Array, gradient: Array, most: int) -> Array:
    """`gradient` and the positive `curvatures` are those of the modes. The basis may grow to `most` vectors."""
    face, steps = space.face, modes.directions @ space.basis
    step = face.onto - gradient / curvatures @ steps
    if face.allows(step):
        return step
    if face.is_dense:
        return face.nearest(face.onto + _dense_amounts(space, steps, curvatures, gradient) @ steps)
    # Cutting the step off at the bounds stirs up the stiffest modes. A convex model can do better, or else a search.
    if modes.is_negative.any():
        candidates = [face.nearest(face.onto + share * (step - face.onto)) for share in SHARES]
    else:
        bounded = _bounded_step(space.released(), most)
        candidates = [face.nearest(step)] + ([] if bounded is None else [bounded])
    return max(candidates, key=lambda own: space.direction(own).gain())


def _dense_amounts(space: Subspace, steps: Array, curvatures: Array, gradient: Array) -> Array:
    face, region = space.face, space.face.region
    rows = np.vstack([region.rows[~face.active], np.eye(len(face.free))[face.free]])
    low = np.r_[region.low[~face.active], region.lower[face.free]] - rows @ face.onto
    high = np.r_[region.high[~face.active], region.upper[face.free]] - rows @ face.onto
    solution = solve_qp(curvatures, gradient, rows @ steps.T, np.minimum(low, 0.0), np.maximum(high, 0.0))
    return -gradient / curvatures if solution is None else solution[0]


class _LowRank(NamedTuple):
    """The matrix shift · I + rowsᵀ · rows."""

    shift: float
    rows: Array


def _bounded_step(space: Subspace, most: int) -> Array | None:
    """The least point of a low-rank model of the Hessian, which learns from each step that it proposes.

    Any bound may let go or take hold. None without positive curvature.
    """
    spread, gradient, step = space.spread, space.face.gradients[0], None
    while (model := _nystrom(space)) is not None:
        step = _least_point(model, gradient, space.face.region)
        image = model.shift * step + spread.dot(model.rows, step) @ model.rows
        missed = space.times(step[None])[0] - image
        promise, known = -spread.dot(step, space.face.gradient + image / 2), len(space)
        if spread.dot(step, missed) / 2 <= (1 - KEPT) * abs(promise) or known >= most:
            break
        (image,) = space.extend([missed, step])[:1]
        for _ in range(CHAIN):
            image = image if image is None else space.extend([image])[0]
        if len(space) == known or space.modes().is_negative.any():
            break
    return step


def _nystrom(space: Subspace) -> _LowRank | None:
    """It has the Hessian's own products with the subspace's convex part."""
    modes = space.modes()
    directions = modes.directions[modes.curvatures >= modes.convex]
    if not len(directions) or not modes.curvatures.max() > 0:
        return None
    directions = directions / np.sqrt(modes.curvatures[modes.curvatures >= modes.convex])[:, None]
    # The Hessian is the identity between these, so their singular values give its eigenvalues, the least ones exactly.
    turn, singular = space.spread.from_first(tuple(np.linalg.svd(directions, full_matrices=False))[:2])
    directions, shift = turn.T @ directions, BELOW / singular[0] ** 2
    rows = directions @ (space.images - shift * space.basis) / np.sqrt(1 - shift * singular**2)[:, None]
    return _LowRank(float(shift), rows)


def _least_point(model: _LowRank, gradient: Array, region: Polytope) -> Array:
    """A projection, with a slack for each of the model's rows. Dampings lead there, as it is badly conditioned."""
    spread, count, rank = region.spread, len(gradient), len(model.rows)
    slacks = spread.on_first(np.eye(rank, rank + len(region.low))).T
    free, none = np.full(slacks.shape[1], np.inf), np.zeros(rank)
    stiffest = float(spread.norm(model.rows).max()) ** 2
    dampings = int(np.log(max(stiffest / model.shift, 1.0)) / np.log(PATH))
    multipliers = None
    for shift in model.shift * PATH ** np.arange(dampings, -1, -1):
        root = np.sqrt(shift)
        rows = np.hstack([np.vstack([model.rows, region.rows]) / root, -slacks])
        lower, upper = np.r_[root * region.lower, -free], np.r_[root * region.upper, free]
        extended = Polytope(lower, upper, rows, np.r_[none, region.low], np.r_[none, region.high], spread)
        found = extended.nearest(np.r_[-gradient / root, np.zeros(len(free))], multipliers)
        multipliers = found.multipliers
    return found.step[:count] / root
