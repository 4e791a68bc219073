"""The picture of a design, on a mesh whose nodes form a regular grid."""

import math

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from ufl.core.expr import Expr

from fdrom.arrays import Array

SOLID = 0.5  # in 3D, the density above which a voxel is drawn
MOST_VOXELS = 48  # along an axis; Matplotlib draws each face by itself


def design_picture(density: Expr, mesh: fd.MeshGeometry) -> Figure:
    """All ranks call it, and the first one's figure has the design."""
    values = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(density).dat.data_ro
    parts = mesh.comm.gather((mesh.coordinates.dat.data_ro, values))
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    if parts is None:
        return figure
    points, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    grid = _on_grid(points, values)
    sides = points.max(axis=0)
    if grid.ndim == 2:
        axes = figure.subplots()
        shown = axes.imshow(
            grid.T,
            "gray_r",
            vmin=0,
            vmax=1,
            origin="lower",
            extent=(0, sides[0], 0, sides[1]),
            interpolation="bilinear",
        )
        figure.colorbar(shown, label="density")
    else:
        axes = figure.add_subplot(projection="3d")
        stride = math.ceil(len(grid) / (MOST_VOXELS + 1))
        solid = grid[::stride, ::stride, ::stride] > SOLID
        corners = np.meshgrid(
            *(np.linspace(0, side, n + 1) for side, n in zip(sides, solid.shape, strict=True)), indexing="ij"
        )
        axes.voxels(*corners, solid, facecolors="0.7", edgecolors="0.45", linewidth=0.2)
        axes.set_box_aspect(sides, zoom=1.2)
    axes.set_title("The design" if grid.ndim == 2 else f"The design, where its density is over {SOLID}")
    return figure


def _on_grid(points: Array, values: Array) -> Array:
    places = [np.unique(along.round(9), return_inverse=True)[1] for along in points.T]
    grid = np.zeros([indices.max() + 1 for indices in places])
    grid[tuple(places)] = values
    return grid
