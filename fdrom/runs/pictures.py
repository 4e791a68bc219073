"""The pictures that every report has: the states, the field controls, and the shape before and after."""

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
from fdrom.runs.boundary_faces import edges_of, is_outer
from fdrom.runs.scene import Scene

WIDTH, COLOURS = 8.0, colormaps["viridis"]  # inches
WIDE = 0.4  # a mesh whose height is under this share of its width gets a row to itself
MOVED, MARGIN, FAINT = 1e-6, 0.25, 0.12  # of the largest motion; of the moved part's size; a still face's opacity
MOST_OUTLINED = 20_000  # tiles; the edges of more would hide them


def pictures_of(scene: Scene, is_timed: bool) -> dict[str, Figure]:
    when = "at the optimum" + ", after the last step" * is_timed
    pictures = {} if scene.start is None else {"shape.png": _shapes(scene.start, scene.tiles)}
    for name, fields in (("controls", scene.controls), ("state", scene.states)):
        if fields:
            pictures[f"{name}.png"] = _fields(scene.tiles, fields, f"The {name} {when}")
    return pictures


def _is_plane(tiles: Array) -> bool:
    return tiles.shape[2] == 2 and tiles.shape[1] > 2


def _panels(count: int, sides: Array, is_plane: bool, title: str) -> tuple[Figure, list[Axes]]:
    """For pictures of something with these side lengths."""
    aspect = float(np.clip(sides[1] / sides[0], 0.15, 1.2)) if is_plane else 0.45 if len(sides) == 1 else 0.8
    columns = 1 if count == 1 or aspect < WIDE else 2
    rows, height = -(-count // columns), min(0.72 * WIDTH / columns * aspect, 3.6) + 0.7
    figure = Figure(figsize=(WIDTH, rows * height + 0.3), layout="compressed" if is_plane else "constrained")
    figure.suptitle(title)
    projection = None if is_plane or len(sides) == 1 else "3d"
    return figure, [figure.add_subplot(rows, columns, n + 1, projection=projection) for n in range(count)]


def _box(tiles: Array, margin: float = 0.0) -> Array:
    """The lowest and the highest corner."""
    low, high = tiles.min(axis=(0, 1)), tiles.max(axis=(0, 1))
    return np.array([low, high]) + margin * (high - low).max() * np.array([[-1], [1]])


def _fields(tiles: Array, fields: list[tuple[str, Array]], title: str) -> Figure:
    box = close_up(tiles.mean(axis=1)) if _is_plane(tiles) else None
    box = _box(tiles) if box is None else box
    figure, panels = _panels(len(fields), box[1] - box[0], _is_plane(tiles), title)
    for axes, (name, values) in zip(panels, fields, strict=True):
        axes.set_title(name, parse_math=False)
        if tiles.shape[2] == 1:
            axes.add_collection(LineCollection(list(np.stack([tiles[..., 0], values], axis=2))))
            axes.autoscale()
            continue
        scale = ScalarMappable(Normalize(values.min(), values.max()), COLOURS)
        figure.colorbar(scale, ax=axes, shrink=1.0 if _is_plane(tiles) else 0.6, pad=0.03 if _is_plane(tiles) else 0.1)
        if _is_plane(tiles):
            fan = np.array([(0, n, n + 1) for n in range(1, tiles.shape[1] - 1)])
            triangles = np.arange(values.size).reshape(values.shape)[:, fan].reshape(-1, 3)
            x, y = tiles.reshape(-1, 2).T
            axes.tripcolor(x, y, values.ravel(), triangles=triangles, shading="gouraud", norm=scale.norm, cmap=COLOURS)
            axes.set(xlim=box[:, 0], ylim=box[:, 1], aspect="equal")
        else:
            _in_space(axes, tiles, scale.to_rgba(values.mean(axis=1)), box)
    return figure


def _in_space(axes: Axes, tiles: Array, colours: Array, box: Array) -> None:
    """Curves or faces, with a colour for each."""
    tiles, box = (np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, 3 - a.shape[-1])]) for a in (tiles, box))
    if tiles.shape[1] == 2:
        drawn = Line3DCollection(tiles, colors=colours)
    else:
        edges = colours * [0.7, 0.7, 0.7, 1] if len(tiles) <= MOST_OUTLINED else colours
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
    outer = is_outer(edges_of(end)) if is_plane else None
    before, after = (tiles if outer is None else edges_of(tiles)[outer] for tiles in (start, end))
    motion = np.linalg.norm(after - before, axis=2).mean(axis=1)
    has_moved = motion >= MOVED * motion.max()
    box = _box(np.concatenate([before[has_moved], after[has_moved]]), MARGIN)
    box = np.clip(box, *_box(np.concatenate([before, after]), 0.02))
    figure, panels = _panels(2, box[1] - box[0], is_plane, "The shape")
    is_near = ((after.mean(axis=1) >= box[0]) & (after.mean(axis=1) <= box[1])).all(axis=1)
    scale = ScalarMappable(Normalize(0, motion.max() or 1), COLOURS)
    for axes, title, tiles, outline in zip(panels, ("start", "optimum"), (start, end), (before, after), strict=True):
        axes.set_title(title)
        if is_plane:
            edges = "0.75" if len(tiles) <= MOST_OUTLINED else "0.95"
            axes.add_collection(PolyCollection(list(tiles), facecolors="0.95", edgecolors=edges, linewidths=0.3))
            axes.add_collection(LineCollection(list(before), colors="C1", linewidths=0.8))
            axes.add_collection(LineCollection(list(outline), colors="C1" if tiles is start else "C0", linewidths=1.5))
            axes.set(xlim=box[:, 0], ylim=box[:, 1], aspect="equal")
        elif tiles.shape[2] == 1:
            axes.plot(np.unique(tiles), np.zeros(len(np.unique(tiles))), marker="|")
            axes.set(xlim=_box(np.concatenate([start, end]), 0.02)[:, 0], yticks=[])
        else:
            colours = scale.to_rgba(motion) if tiles is end else np.tile([0.8, 0.8, 0.8, 1], (len(motion), 1))
            colours[~has_moved] = [0.6, 0.6, 0.6, FAINT]
            _in_space(axes, tiles[is_near], colours[is_near], box)
    if not is_plane and end.shape[2] > 1:
        figure.colorbar(scale, ax=panels, shrink=0.6, label="distance moved")
    return figure
