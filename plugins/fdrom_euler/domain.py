"""The curved Firedrake mesh, and displacements that move its wall."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.spatial import KDTree
from ufl.core.expr import Expr

import fdrom
from fdrom.arrays import Array
from fdrom_euler.bezier import bernstein
from fdrom_euler.triangulation import Triangulation, edges_of

# The boundary's markers.
WALL = 1
FAR = 2


class Domain:
    """`triangulation` is needed on the first rank alone. `nodes` are the wall's P2 nodes in Selig's order."""

    def __init__(self, triangulation: Triangulation | None, comm: MPI.Comm) -> None:
        self.comm = comm
        self.nodes: Array = comm.bcast(triangulation and triangulation.wall_nodes)
        self.is_upper = np.arange(len(self.nodes)) < self.nodes[:, 0].argmin()
        straight = fd.Mesh(_plex(triangulation, comm), comm=comm)
        coordinates = fd.Function(fd.VectorFunctionSpace(straight, "CG", 2)).interpolate(straight.coordinates)
        chords = self.nodes.copy()
        chords[1::2] = (chords[:-1:2] + chords[2::2]) / 2
        on_wall = fd.DirichletBC(coordinates.function_space(), 0, WALL).nodes
        self._wall_entries = on_wall[on_wall < len(coordinates.dat.data_ro)]
        self._places = KDTree(chords[:-1]).query(coordinates.dat.data_ro[self._wall_entries])[1]
        bulge = fd.Function(coordinates.function_space())
        bulge.dat.data[self._wall_entries] = (self.nodes - chords)[self._places]
        if inverts(bulge):  # cells along the wall are too thin to bend alone
            (bulge,) = fdrom.extend_by_elasticity(straight, WALL, [bulge], space=bulge.function_space())
            if inverts(bulge):
                raise fdrom.InputError("the mesh's cells cannot follow the airfoil's curve; use finer ones at the wall")
        self.mesh = fd.Mesh(coordinates.assign(coordinates + bulge))

    def on_wall(self, values: Array) -> fd.Function:
        """A P2 function with these values at `nodes`."""
        function = fd.Function(fd.FunctionSpace(self.mesh, "CG", 2))
        function.dat.data[self._wall_entries] = values[self._places]
        return function

    def from_wall(self, function: fd.Function) -> Array:
        """A P2 function's values at `nodes`, on every rank."""
        values = np.zeros((len(self.nodes), *function.ufl_shape))
        values[self._places] = function.dat.data_ro[self._wall_entries]
        values = self.comm.allreduce(values)
        values[-1] = values[0]
        return values

    def height_sums(self, rows: Array) -> list[ufl.Form]:
        """For each row, an integral that equals row · (the heights of `nodes`), as long as they move only vertically.

        Along the wall n₂ ds = ±dx, so the weight solves a system with the wall's mass matrix in x.
        """
        edges = np.column_stack([np.arange(k, len(self.nodes) - 2 + k, 2) for k in range(3)])
        points, weights = np.polynomial.legendre.leggauss(3)
        shapes = np.array([points * (points - 1) / 2, 1 - points**2, points * (points + 1) / 2])
        runs = self.nodes[edges, 0] @ np.array([points - 0.5, -2 * points, points + 0.5])
        runs *= np.sign(runs @ weights)[:, None]
        mass = np.zeros((len(self.nodes) - 1,) * 2)
        count = len(self.nodes) - 1
        local = np.einsum("iq,jq,eq->eij", shapes, shapes, runs * weights)
        np.add.at(mass, (edges[:, :, None] % count, edges[:, None, :] % count), local)
        loads = rows[:, :-1] + np.outer(rows[:, -1], np.arange(count) == 0)
        normal = fd.FacetNormal(self.mesh)
        y = fd.SpatialCoordinate(self.mesh)[1]
        wall = fd.ds(WALL, domain=self.mesh, degree=5)
        space = fd.FunctionSpace(self.mesh, "DG", 0)
        side = fd.Function(space)
        side.dat.data[:] = np.sign(fd.assemble(fd.TestFunction(space) * normal[1] * wall).dat.data_ro)
        return [self.on_wall(weight) * side * y * normal[1] * wall for weight in np.linalg.solve(mass, loads.T).T]

    def displacements(self, heights: Array) -> list[fd.Function]:
        """For each column of heights at `nodes`, the displacement of the whole mesh that raises the wall by it."""
        lifted = [fd.Function(self.mesh.coordinates.function_space()) for _ in heights.T]
        for function, column in zip(lifted, heights.T, strict=True):
            function.dat.data[self._wall_entries, 1] = column[self._places]
        return fdrom.extend_by_elasticity(self.mesh, WALL, lifted)


def bezier_modes(x: Array, is_upper: Array, count: int) -> Array:
    """The rise of the surface for a unit move of each control point: those of the upper surface, then the lower."""
    inner = bernstein(count // 2 + 1, x)[:, 1:-1]
    return np.hstack([inner * is_upper[:, None], inner * ~is_upper[:, None]])


def inverts(displacement: Expr) -> bool:
    mesh = displacement.function_space().mesh()
    stretch = fd.Function(fd.FunctionSpace(mesh, "DG", 3, variant="equispaced"))
    stretch.interpolate(fd.det(fd.Identity(2) + fd.grad(displacement)))
    return not all(mesh.comm.allgather(bool((stretch.dat.data_ro > 0).all())))


def _plex(triangulation: Triangulation | None, comm: MPI.Comm) -> PETSc.DMPlex:
    if triangulation is None:
        plex = plex_from_cell_list(2, np.zeros((0, 3), np.int32), np.zeros((0, 2)), comm)
    else:
        plex = plex_from_cell_list(2, triangulation.cells.astype(np.int32), triangulation.points, comm)
    plex.createLabel("Face Sets")
    if triangulation is not None:
        edges, _, counts = edges_of(triangulation.cells)
        boundary = edges[counts == 1]
        first = plex.getDepthStratum(0)[0]
        for edge, is_wall in zip(boundary, np.isin(boundary[:, 0], triangulation.wall), strict=True):
            plex.setLabelValue("Face Sets", plex.getJoin((edge + first).tolist())[0], WALL if is_wall else FAR)
    return plex
