"""The obstacle plugin's mesh, equations and problem."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from ufl.core.expr import Expr

import fdrom
from fdrom_flow.options import ObstacleOptions

# The boundary's markers.
BODY = 1
STREAM = 2
OUTFLOW = 3
# In diameters of the first, round obstacle.
RADIUS = 0.5
OUTER_RADIUS = 8.0


def ring_mesh(around: int, across: int) -> fd.MeshGeometry:
    """Triangles between two circles, growing outward, and symmetric about the x axis."""
    i, j = (index.ravel() for index in np.meshgrid(np.arange(across + 1), np.arange(around), indexing="ij"))
    places = RADIUS * (OUTER_RADIUS / RADIUS) ** (i / across) * np.exp(2j * np.pi * j / around)
    a = (i * around + j)[i < across]
    b = (i * around + (j + 1) % around)[i < across]
    corners = np.column_stack([a, b, b + around, a + around])
    corners = np.where(((i + j) % 2 == 0)[i < across, None], corners, np.roll(corners, 1, axis=1))
    cells = np.vstack([corners[:, [0, 1, 2]], corners[:, [0, 2, 3]]]).astype(np.int32)
    mesh = fd.Mesh(plex_from_cell_list(2, cells, np.column_stack([places.real, places.imag]), fd.COMM_WORLD))
    x = fd.SpatialCoordinate(mesh)
    facets = fd.FunctionSpace(mesh, "HDiv Trace", 0)
    inner = fd.sqrt(fd.dot(x, x)) < 1.001 * RADIUS
    edge = fd.sqrt(fd.dot(x, x)) > 0.99 * OUTER_RADIUS
    parts = [inner, fd.And(edge, x[0] < OUTER_RADIUS / 2), fd.And(edge, x[0] >= OUTER_RADIUS / 2)]
    marks = [fd.Function(facets).interpolate(fd.conditional(part, 1, 0)) for part in parts]
    return fd.RelabeledMesh(mesh, marks, [BODY, STREAM, OUTFLOW])


def momentum(velocity: Expr, pressure: Expr, viscosity: Expr, test: Expr) -> Expr:
    """ν ∇u : ∇v + (u · ∇u) · v − p ∇ · v"""
    diffusion = viscosity * fd.inner(fd.grad(velocity), fd.grad(test))
    return diffusion + fd.inner(fd.grad(velocity) * velocity, test) - pressure * fd.div(test)


def motions(x: Expr, waves: int) -> list[Any]:
    """A stretch along the stream, and waves in height. Unlike motions along the normal, these can sharpen the ends."""
    angles = [fd.Constant(k) * fd.atan2(x[1], x[0]) for k in range(1, waves + 1)]
    return [fd.as_vector([x[0], 0]), *(fd.as_vector([0, wave(a)]) for a in angles for wave in (fd.sin, fd.cos))]


def problem(options: ObstacleOptions) -> fdrom.Problem:
    mesh = ring_mesh(64 * 2**options.refine, 20 * 2**options.refine)
    space = fd.VectorFunctionSpace(mesh, "CG", 2, name="velocity") * fd.FunctionSpace(mesh, "CG", 1, name="pressure")
    state = fd.Function(space, name="flow")
    viscosity = fd.Constant(1 / options.reynolds)
    dx = fd.dx(degree=5)
    state.sub(0).assign(fd.Constant([1, 0]))
    velocity, pressure = fd.split(state)
    test, weight = fd.TestFunctions(space)

    # The force is the momentum residual, tested with a field that is one on the body: more accurate than its stress.
    downstream = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    fd.DirichletBC(downstream.function_space(), fd.Constant([1, 0]), BODY).apply(downstream)
    x = fd.SpatialCoordinate(mesh)
    normal = fd.FacetNormal(mesh)
    body = fd.ds(BODY)
    area = -x[0] * normal[0] * body
    return fdrom.Problem(
        (momentum(velocity, pressure, viscosity, test) - weight * fd.div(velocity)) * dx,
        state,
        bcs=[fd.DirichletBC(space.sub(0), fd.Constant([1, 0]), STREAM), fd.DirichletBC(space.sub(0), 0, BODY)],
        objective=-2 * momentum(velocity, pressure, viscosity, downstream) * dx,
        controls=[fdrom.ShapeControl(mesh, fdrom.extend_by_elasticity(mesh, BODY, motions(x, options.waves)))],
        constraints=[
            fdrom.Constraint(area, equals=fd.assemble(area), name="area"),
            fdrom.Constraint(-(x[1] ** 2) / 2 * normal[1] * body, equals=0, name="centre"),
        ],
    )
