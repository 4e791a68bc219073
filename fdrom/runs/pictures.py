"""The pictures that every report has: the states, the field controls, and the shape before and after.

They are drawn from gathered arrays, since firedrake.pyplot refuses a mesh on several ranks.
"""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from fdrom.api.plots import close_up
from fdrom.base import Array
from fdrom.base.rounding import HALF_PRECISION
from fdrom.runs.boundary_faces import edges_of, is_outer
from fdrom.runs.picture_settings import DRAWING
from fdrom.runs.scene import Scene

COLOURS = colormaps["viridis"]


def pictures_of(scene: Scene, is_timed: bool) -> dict[str, Figure]:
    when = "at the optimum, after the last step" if is_timed else "at the optimum"
    pictures = {} if scene.start is None else {"shape.png": _shapes(scene.start, scene.tiles)}
    for name, fields in (("controls", scene.controls), ("state", scene.states)):
        if fields:
            pictures[f"{name}.png"] = _fields(scene.tiles, fields, f"The {name} {when}")
    if scene.posterior:
        pictures["posterior.png"] = _fields(scene.tiles, scene.posterior, "What the data leave open")
    return pictures


def _is_plane(tiles: Array) -> bool:
    return tiles.shape[2] == 2 and tiles.shape[1] > 2


def _panels(count: int, sides: Array, is_plane: bool, title: str) -> tuple[Figure, list[Axes]]:
    """For pictures of something with these side lengths."""
    if is_plane:
        aspect = float(np.clip(sides[1] / sides[0], 0.15, 1.2))
    elif len(sides) == 1:
        aspect = 0.45
    else:
        aspect = 0.8
    columns = 1 if count == 1 or aspect < DRAWING.flat_aspect else 2
    rows = math.ceil(count / columns)
    height = min(0.72 * DRAWING.width / columns * aspect, 3.6) + 0.7
    figure = Figure(figsize=(DRAWING.width, rows * height + 0.3), layout="compressed" if is_plane else "constrained")
    figure.suptitle(title)
    projection = None if is_plane or len(sides) == 1 else "3d"
    return figure, [figure.add_subplot(rows, columns, n + 1, projection=projection) for n in range(count)]


def _box(tiles: Array, margin: float = 0.0) -> Array:
    """The lowest and the highest corner."""
    low = tiles.min(axis=(0, 1))
    high = tiles.max(axis=(0, 1))
    return np.array([low, high]) + margin * (high - low).max() * np.array([[-1], [1]])


def _fields(tiles: Array, fields: list[tuple[str, Array]], title: str) -> Figure:
    is_plane = _is_plane(tiles)
    box = close_up(tiles.mean(axis=1)) if is_plane else None
    if box is None:
        box = _box(tiles)
    figure, panels = _panels(len(fields), box[1] - box[0], is_plane, title)
    for axes, (name, values) in zip(panels, fields, strict=True):
        axes.set_title(name, parse_math=False)
        if tiles.shape[2] == 1:
            axes.add_collection(LineCollection(list(np.stack([tiles[..., 0], values], axis=2))))
            axes.autoscale()
            continue
        scale = ScalarMappable(Normalize(values.min(), values.max()), COLOURS)
        if is_plane:
            figure.colorbar(scale, ax=axes, pad=0.03)
            _in_the_plane(axes, tiles, values, scale.norm, box)
        else:
            figure.colorbar(scale, ax=axes, shrink=0.6, pad=0.1)
            _in_space(axes, tiles, scale.to_rgba(values.mean(axis=1)), box)
    return figure


def _in_the_plane(axes: Axes, tiles: Array, values: Array, norm: Normalize, box: Array) -> None:
    """Polygons, each shaded between the values at its corners."""
    fan = np.array([(0, n, n + 1) for n in range(1, tiles.shape[1] - 1)])
    triangles = np.arange(values.size).reshape(values.shape)[:, fan].reshape(-1, 3)
    x, y = tiles.reshape(-1, 2).T
    axes.tripcolor(x, y, values.ravel(), triangles=triangles, shading="gouraud", norm=norm, cmap=COLOURS)
    axes.set(xlim=box[:, 0], ylim=box[:, 1], aspect="equal")


def _with_three_axes(points: Array) -> Array:
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])])


def _in_space(axes: Axes, tiles: Array, colours: Array, box: Array) -> None:
    """Curves or faces, with a colour for each."""
    tiles = _with_three_axes(tiles)
    box = _with_three_axes(box)
    if tiles.shape[1] == 2:
        drawn = Line3DCollection(tiles, colors=colours)
    else:
        edges = colours * [0.7, 0.7, 0.7, 1] if len(tiles) <= DRAWING.most_outlined else colours
        drawn = Poly3DCollection(tiles, facecolors=colours, edgecolors=edges, linewidths=0.2)
    sides = np.maximum(box[1] - box[0], 0.05 * (box[1] - box[0]).max())
    low, high = box.mean(axis=0) + np.outer([-0.5, 0.5], sides)
    axes.add_collection(drawn, autolim=False)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]), box_aspect=sides)
    axes.locator_params(nbins=3)
    axes.tick_params(labelsize="x-small")


def _shapes(start: Array, end: Array) -> Figure:
    """The view closes in on the part of the boundary that has moved."""
    is_plane = _is_plane(end)
    if is_plane:
        outer = is_outer(edges_of(end))
        before = edges_of(start)[outer]
        after = edges_of(end)[outer]
    else:
        before = start
        after = end
    motion = np.linalg.norm(after - before, axis=2).mean(axis=1)
    has_moved = motion >= HALF_PRECISION * motion.max()
    box = _box(np.concatenate([before[has_moved], after[has_moved]]), DRAWING.margin)
    box = np.clip(box, *_box(np.concatenate([before, after]), 0.02))
    figure, panels = _panels(2, box[1] - box[0], is_plane, "The shape")
    is_near = ((after.mean(axis=1) >= box[0]) & (after.mean(axis=1) <= box[1])).all(axis=1)
    scale = ScalarMappable(Normalize(0, motion.max() or 1), COLOURS)
    for axes, title, tiles, outline in zip(panels, ("start", "optimum"), (start, end), (before, after), strict=True):
        axes.set_title(title)
        if is_plane:
            edges = "0.75" if len(tiles) <= DRAWING.most_outlined else "0.95"
            axes.add_collection(PolyCollection(list(tiles), facecolors="0.95", edgecolors=edges, linewidths=0.3))
            axes.add_collection(LineCollection(list(before), colors="C1", linewidths=0.8))
            axes.add_collection(LineCollection(list(outline), colors="C1" if tiles is start else "C0", linewidths=1.5))
            axes.set(xlim=box[:, 0], ylim=box[:, 1], aspect="equal")
        elif tiles.shape[2] == 1:
            axes.plot(np.unique(tiles), np.zeros(len(np.unique(tiles))), marker="|")
            axes.set(xlim=_box(np.concatenate([start, end]), 0.02)[:, 0], yticks=[])
        else:
            colours = scale.to_rgba(motion) if tiles is end else np.tile([0.8, 0.8, 0.8, 1], (len(motion), 1))
            colours[~has_moved] = [0.6, 0.6, 0.6, DRAWING.held_opacity]
            _in_space(axes, tiles[is_near], colours[is_near], box)
    if not is_plane and end.shape[2] > 1:
        figure.colorbar(scale, ax=panels, shrink=0.6, label="distance moved")
    return figure
