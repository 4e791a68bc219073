"""What the airfoil adds to the output folder: coordinates, surface pressure and pictures."""

from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

from fdrom.arrays import Array
from fdrom_euler.bezier import Section
from fdrom_euler.coordinates import selig_text
from fdrom_euler.domain import Domain, bezier_modes
from fdrom_euler.flow import Flow
from fdrom_euler.physics import mach_number

WINDOW = (-0.4, 1.4, -0.5, 0.5)


class Outputs:
    def __init__(self, domain: Domain, flow: Flow, start: Section, target: Section) -> None:
        self.domain, self.flow, self.target = domain, flow, target
        self.start = start.outline() if flow.options.mesh is None else domain.nodes

    def surface_pressure(self) -> Array:
        """Cp at the wall's nodes, averaged over the wall's edges that meet there."""
        space = fd.FunctionSpace(self.domain.mesh, "CG", 2)
        test, wall = fd.TestFunction(space), self.flow.wall
        weighted, weights = (fd.assemble(f * test * wall) for f in (self.flow.pressure(self.flow.state), 1))
        return self.domain.from_wall(weighted) / self.domain.from_wall(weights)

    def files(self, controls: Array, wanted: Array) -> dict[str, Any]:
        x = self.start[:, 0]
        outline = np.column_stack(
            [x, self.start[:, 1] + bezier_modes(x, np.arange(len(x)) < x.argmin(), len(controls)) @ controls]
        )
        stations, pressure, patches = self.domain.nodes[:, 0], self.surface_pressure(), self._patches()
        if self.domain.comm.rank:
            return {}
        cells = np.vstack(patches)
        return {
            "airfoil.dat": selig_text(outline, "fdrom optimized airfoil"),
            "pressure.csv": "x,cp\n" + "".join(f"{a:.9f},{b:.9f}\n" for a, b in zip(stations, pressure, strict=True)),
            "shapes.png": self._shapes(outline),
            "surface_pressure.png": _pressure(stations, pressure, wanted),
            "density.png": _field(cells[..., :3], outline, "Density", "ρ / ρ∞"),
            "mach.png": _field(cells[..., [0, 1, 3]], outline, "Mach number", "speed / speed of sound"),
        }

    def _patches(self) -> Any:
        """On the first rank, for each cell in the picture: x, y, ρ and Mach at its corners, then opposite each."""
        mesh, state = self.domain.mesh, self.flow.state
        space = fd.VectorFunctionSpace(mesh, "CG", 2, dim=4)
        values = fd.Function(space).interpolate(
            fd.as_vector([*fd.SpatialCoordinate(mesh), state[0], mach_number(state)])
        )
        places = space.finat_element.entity_dofs()
        order = [places[dimension][i][0] for dimension in (0, 1) for i in range(3)]
        cells = values.dat.data_ro_with_halos[space.cell_node_map().values[:, order]]
        return mesh.comm.gather(cells[(np.abs(cells[:, :, :2] - [0.5, 0]) < [1.3, 0.9]).all(axis=2).any(axis=1)])

    def _shapes(self, outline: Array) -> Figure:
        figure = Figure(figsize=(8, 2.6), layout="constrained")
        axes = figure.subplots()
        axes.plot(*self.start.T, color="0.6", label="start")
        axes.plot(*outline.T, linewidth=2, label="optimized")
        axes.plot(*self.target.outline().T, "k--", linewidth=1, label="target")
        axes.set(title="Shapes", xlabel="x / chord", ylabel="y / chord", aspect=1.5)
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
        return figure


def _pressure(x: Array, pressure: Array, wanted: Array) -> Figure:
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(x, pressure, linewidth=2, label="optimized")
    axes.plot(x, wanted, "k--", linewidth=1, label="target")
    axes.set(title="Surface pressure", xlabel="x / chord", ylabel="$C_p$")
    axes.invert_yaxis()
    axes.legend(frameon=False)
    return figure


def _field(cells: Array, outline: Array, title: str, label: str) -> Figure:
    quarters = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]])
    triangles = (6 * np.arange(len(cells))[:, None, None] + quarters).reshape(-1, 3)
    x, y, values = cells.reshape(-1, 3).T
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.tricontourf(x, y, triangles, values, levels=30, cmap="viridis"), label=label)
    axes.fill(*outline.T, color="white")
    axes.set(title=title, xlim=WINDOW[:2], ylim=WINDOW[2:], aspect="equal")
    return figure
