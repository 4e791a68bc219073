"""A solved flow as plain arrays, for the pictures and the files: its surface pressure, and the cells nearby."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from fdrom.arrays import Array
from fdrom_euler.domain import Domain
from fdrom_euler.flow import Flow
from fdrom_euler.physics import GAMMA, mach_number

DRAWN_RANGE = (1.3, 1.2)  # chords from the middle of the section, within which cells are kept


@dataclass(frozen=True)
class View:
    """`pressure` is Cp at the wall's nodes, whose x are the `stations`. On the first rank, `cells` has x, y, ρ and
    Mach for each one near the section: at its corners, and then opposite each."""

    stations: Array
    pressure: Array
    cells: Array
    mach: float

    @property
    def sonic_pressure(self) -> float:
        ratio = ((2 + (GAMMA - 1) * self.mach**2) / (GAMMA + 1)) ** (GAMMA / (GAMMA - 1))
        return float(2 * (ratio - 1) / (GAMMA * self.mach**2))

    @property
    def is_subsonic(self) -> bool:
        return bool(self.pressure.min() > self.sonic_pressure)


def view(domain: Domain, flow: Flow) -> View:
    return View(domain.nodes[:, 0], _surface_pressure(domain, flow), _cells(flow), float(flow.mach))


def _surface_pressure(domain: Domain, flow: Flow) -> Array:
    """At each node, averaged over the wall's edges that meet there."""
    test = fd.TestFunction(fd.FunctionSpace(domain.mesh, "CG", 2))
    weighted, weights = (fd.assemble(f * test * flow.wall) for f in (flow.pressure(flow.state), 1))
    return domain.from_wall(weighted) / domain.from_wall(weights)


def _cells(flow: Flow) -> Array:
    mesh = flow.mesh
    state = flow.state
    space = fd.VectorFunctionSpace(mesh, "CG", 2, dim=4)
    values = fd.Function(space).interpolate(fd.as_vector([*fd.SpatialCoordinate(mesh), state[0], mach_number(state)]))
    places = space.finat_element.entity_dofs()
    order = [places[dimension][i][0] for dimension in (0, 1) for i in range(3)]
    owned = len(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).dat.data_ro)
    cells = values.dat.data_ro_with_halos[space.cell_node_list[:owned, order]]
    near = cells[(np.abs(cells[:, :, :2] - [0.5, 0]) < DRAWN_RANGE).all(axis=2).any(axis=1)]
    return np.vstack(mesh.comm.gather(near) or [near[:0]])
