"""Finds the faces of cells that lie on a mesh's boundary, from their corners alone."""

import numpy as np
from scipy.spatial import KDTree

from fdrom.base import Array
from fdrom.base.rounding import HALF_PRECISION

# By the number of a cell's corners, which are in Firedrake's order. A triangle among squares repeats a corner.
FACES = {
    4: [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    6: [(0, 2, 4, 4), (1, 3, 5, 5), (0, 1, 3, 2), (0, 1, 5, 4), (2, 3, 5, 4)],
    8: [(0, 1, 3, 2), (4, 5, 7, 6), (0, 1, 5, 4), (2, 3, 7, 6), (0, 2, 6, 4), (1, 3, 7, 5)],
}


def drawn_corners(count: int, dimension: int) -> Array:
    """For a cell with so many corners, a row of them around each face if it is a solid, and otherwise around itself."""
    if dimension == 3:
        return np.array(FACES[count])
    return np.array([(0, 1, 3, 2) if count == 4 else range(count)])


def is_outer(faces: Array) -> Array:
    """Which of the faces, given as (…, corner, axis), coincide with no other."""
    flat = faces.reshape(-1, *faces.shape[-2:])
    if len(flat) < 2:
        return np.ones(faces.shape[:-2], bool)
    is_new = (flat != np.roll(flat, 1, axis=1)).any(axis=2, keepdims=True)
    centres = (flat * is_new).sum(axis=1) / np.maximum(is_new.sum(axis=1), 1)
    gaps = KDTree(centres, balanced_tree=False).query(centres, k=2)[0][:, 1]
    return (gaps > HALF_PRECISION * np.ptp(flat, axis=1).max(axis=1)).reshape(faces.shape[:-2])


def edges_of(polygons: Array) -> Array:
    """As (polygon, edge, end, axis)."""
    return np.stack([polygons, np.roll(polygons, -1, axis=1)], axis=2)
