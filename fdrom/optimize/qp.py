"""Small strictly convex quadratic programs, as least-distance problems for SciPy's NNLS (Lawson and Hanson)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from fdrom.arrays import Array
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF


@dataclass(frozen=True)
class QpTuning:
    sweeps: int = 50  # over the rows; SciPy's own three are too few where rows are degenerate
    row_error: float = 1e-6  # a relative miss of a row that shows a solution to be lost in round-off


TUNING = QpTuning()


def solve_qp(curvatures: Array, gradient: Array, rows: Array, low: Array, high: Array) -> tuple[Array, Array] | None:
    """Minimize gradient · p + ½ Σ curvatureᵢ pᵢ² subject to low ≤ rows p ≤ high.

    Returns p and the rows' multipliers (positive at `high`), or None if no p meets the rows.
    """
    slack = ROUND_OFF  # relative room on every row, so that redundant equalities stay consistent
    roots = np.sqrt(curvatures)
    free = -gradient / curvatures
    at_free = rows @ free
    if ((at_free >= low) & (at_free <= high)).all():
        return free, np.zeros(len(rows))
    sizes = np.linalg.norm(rows / roots, axis=1)
    if ((sizes == 0) & ((low > slack) | (high < -slack))).any():
        return None
    lows = np.flatnonzero(np.isfinite(low) & (sizes > 0))
    highs = np.flatnonzero(np.isfinite(high) & (sizes > 0))
    index = np.append(lows, highs)
    sign = np.repeat([1.0, -1.0], [len(lows), len(highs)])
    bounds = np.append(low[lows], high[highs])
    # In w = roots · (p − free), the problem is the shortest w with normals · w ≥ gaps.
    normals = (sign / sizes[index])[:, None] * rows[index] / roots
    gaps = sign * (bounds - at_free[index]) / sizes[index]
    unit = gaps.max(initial=0.0)
    if unit <= 0:
        return free, np.zeros(len(rows))
    gaps = (gaps - slack * (unit + np.linalg.norm(roots * free))) / unit
    gaps = np.maximum(gaps, -1 / HALF_PRECISION)  # a row that is met by more would cost NNLS its digits
    target = np.append(np.zeros(len(free)), 1.0)
    try:
        weights, distance = nnls(np.vstack([normals.T, gaps]), target, maxiter=TUNING.sweeps * (len(index) + 1))
    except RuntimeError:
        return None
    if distance < HALF_PRECISION:  # it is zero if no point meets the rows
        return None
    weights *= unit / distance**2
    multipliers = np.bincount(index, -sign * weights / sizes[index], len(rows))
    step = free + normals.T @ weights / roots
    # The step is a difference of large terms when curvatures are small, so put it back on its active rows.
    active = weights > 0
    if active.any():
        miss = (bounds[active] - rows[index[active]] @ step) * (sign / sizes[index])[active]
        step = step + np.linalg.lstsq(normals[active], miss, rcond=slack)[0] / roots
    reached = rows @ step
    room = TUNING.row_error * (np.linalg.norm(rows, axis=1) * np.linalg.norm(step) + sizes * unit) + slack
    return (step, multipliers) if ((reached >= low - room) & (reached <= high + room)).all() else None
