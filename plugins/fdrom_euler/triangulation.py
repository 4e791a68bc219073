"""Triangles around one airfoil, as plain arrays: checked, put in chords, curved and refined."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

import fdrom
from fdrom.arrays import Array

MOST_CELLS = 2_000_000


@dataclass(frozen=True)
class Triangulation:
    """`wall` lists the airfoil's vertices in Selig's order, the first again at the end.

    `curve` holds, in the same order, points of the true surface: 2ᵏ for each edge of the wall, evenly along it.
    `angle_offset` has the degrees that the mesh's file adds to the angle of attack.
    """

    points: Array
    cells: Array
    wall: Array
    curve: Array
    angle_offset: float = 0.0

    @property
    def wall_nodes(self) -> Array:
        """The wall's vertices, with the surface's point between each two."""
        return self.curve[:: (len(self.curve) - 1) // (len(self.wall) - 1) // 2]

    def refined(self) -> "Triangulation":
        edges, numbers, _ = edges_of(self.cells)
        a, b, c = self.cells.T
        ab, bc, ca = numbers.T + len(self.points)
        cells = np.vstack([np.column_stack(child) for child in ((a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca))])
        on_wall = np.sort(np.column_stack([self.wall[:-1], self.wall[1:]]), axis=1)
        key = np.array([len(self.points), 1])
        wall = np.empty(2 * len(self.wall) - 1, int)
        wall[::2] = self.wall
        wall[1::2] = len(self.points) + np.searchsorted(edges @ key, on_wall @ key)
        points = np.vstack([self.points, self.points[edges].mean(axis=1)])
        points[wall] = self.wall_nodes
        return replace(self, points=points, cells=cells, wall=wall)


def edges_of(cells: Array) -> tuple[Array, Array, Array]:
    """The distinct edges in sorted order, each cell's three, and how many cells share each."""
    pairs = np.sort(cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1).astype(np.int64)
    _, first, numbers, counts = np.unique(
        pairs[:, 0] * (pairs.max() + 1) + pairs[:, 1], return_index=True, return_inverse=True, return_counts=True
    )
    return pairs[first], numbers.reshape(-1, 3), counts


def check_size(cells: int, refine: int, source: str) -> None:
    if cells * 4**refine > MOST_CELLS:
        raise fdrom.InputError(
            f"{source} with refine={refine} has {cells * 4**refine:,} cells; the limit is {MOST_CELLS:,}"
        )


def signed_areas(points: Array, cells: Array) -> Array:
    first = points[cells[:, 1]] - points[cells[:, 0]]
    second = points[cells[:, 2]] - points[cells[:, 0]]
    return (first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2


def loops(edges: Array) -> list[Array]:
    """The closed chains of vertices that boundary edges form. Raises `ValueError` if they branch or end."""
    neighbours: dict[int, list[int]] = {}
    for a, b in edges.tolist():
        neighbours.setdefault(a, []).append(b)
        neighbours.setdefault(b, []).append(a)
    if any(len(pair) != 2 for pair in neighbours.values()):
        raise ValueError("the boundary touches itself")
    found = []
    while neighbours:
        start, (vertex, _) = neighbours.popitem()
        chain = [start]
        while vertex != start:
            following = next(other for other in neighbours.pop(vertex) if other != chain[-1])
            chain.append(vertex)
            vertex = following
        found.append(np.array(chain))
    return found


def in_selig_order(points: Array, loop: Array) -> Array:
    x, y = points[loop].T
    if np.sum(x * np.roll(y, -1) - y * np.roll(x, -1)) < 0:
        loop = loop[::-1]
    loop = np.roll(loop, -int(points[loop, 0].argmax()))
    return np.r_[loop, loop[0]]


def spline_through(vertices: Array, pieces: int) -> Array:
    """A smooth surface through a wall's vertices, with `pieces` points an edge. Corners in the rear half stay sharp."""
    steps = np.diff(vertices, axis=0)
    along = np.r_[0.0, np.cumsum(np.linalg.norm(steps, axis=1))]
    turns = np.abs(np.angle((steps[1:] @ [1, 1j]) / (steps[:-1] @ [1, 1j])))
    corners = np.r_[0, 1 + np.flatnonzero((turns > np.pi / 6) & (vertices[1:-1, 0] > 0.5)), len(steps)]
    curve = []
    for start, end in zip(corners[:-1], corners[1:], strict=True):
        at = np.interp(np.arange(start * pieces, end * pieces) / pieces, np.arange(len(along)), along)
        curve.append(CubicSpline(along[start : end + 1], vertices[start : end + 1])(at))
    return np.vstack([*curve, vertices[-1]])
