"""Small strictly convex quadratic programs, as least-distance problems for SciPy's NNLS (Lawson and Hanson)."""

import numpy as np
from scipy.optimize import nnls

from fdrom.arrays import Array

SLACK = 1e-12  # relative room on every row, so that redundant equalities stay consistent under round-off
FARTHEST, INFEASIBLE, SWEEPS = 1e8, 1e-7, 50  # for NNLS: the cap on a gap, a residual that means none, its patience
DEPENDENT, ROW_ERROR, LEAST_EIGENVALUE = 1e-12, 1e-6, 1e-14  # all relative


def solve_qp(curvatures: Array, gradient: Array, rows: Array, low: Array, high: Array) -> tuple[Array, Array] | None:
    """Minimize gradient · p + ½ Σ curvatureᵢ pᵢ² subject to low ≤ rows p ≤ high.

    Returns p and the rows' multipliers (positive at `high`), or None if no p meets the rows.
    """
    roots = np.sqrt(curvatures)
    free = -gradient / curvatures
    at_free = rows @ free
    if ((at_free >= low) & (at_free <= high)).all():
        return free, np.zeros(len(rows))
    sizes = np.linalg.norm(rows / roots, axis=1)
    if ((sizes == 0) & ((low > SLACK) | (high < -SLACK))).any():
        return None
    lows, highs = (np.flatnonzero(np.isfinite(bound) & (sizes > 0)) for bound in (low, high))
    index, sign = np.append(lows, highs), np.repeat([1.0, -1.0], [len(lows), len(highs)])
    bounds = np.append(low[lows], high[highs])
    # In w = roots · (p − free), the problem is the shortest w with normals · w ≥ gaps.
    normals = (sign / sizes[index])[:, None] * rows[index] / roots
    gaps = sign * (bounds - at_free[index]) / sizes[index]
    unit = gaps.max(initial=0.0)
    if unit <= 0:
        return free, np.zeros(len(rows))
    gaps = np.maximum(gaps - SLACK * (unit + np.linalg.norm(roots * free)), -FARTHEST * unit) / unit
    target = np.append(np.zeros(len(free)), 1.0)
    try:
        weights, distance = nnls(np.vstack([normals.T, gaps]), target, maxiter=SWEEPS * (len(index) + 1))
    except RuntimeError:
        return None
    if distance < INFEASIBLE:
        return None
    weights *= unit / distance**2
    multipliers = np.bincount(index, -sign * weights / sizes[index], len(rows))
    step = free + normals.T @ weights / roots
    # The step is a difference of large terms when curvatures are small, so put it back on its active rows.
    active = weights > 0
    if active.any():
        miss = (bounds[active] - rows[index[active]] @ step) * (sign / sizes[index])[active]
        step = step + np.linalg.lstsq(normals[active], miss, rcond=DEPENDENT)[0] / roots
    reached, room = rows @ step, ROW_ERROR * (np.linalg.norm(rows, axis=1) * np.linalg.norm(step) + sizes * unit)
    return (step, multipliers) if ((reached >= low - room - SLACK) & (reached <= high + room + SLACK)).all() else None


def whitening(metric: Array) -> Array:
    """W with Wᵀ · metric · W = I. Its columns are the metric's eigenvectors once units are divided out."""
    scale = 1 / np.sqrt(np.diag(metric))
    eigenvalues, vectors = np.linalg.eigh(scale[:, None] * metric * scale)
    return scale[:, None] * vectors / np.sqrt(np.maximum(eigenvalues, LEAST_EIGENVALUE))
