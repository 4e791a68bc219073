"""Problems whose control is a whole field or a free shape. They share their forms, which so compile once."""

from firedrake import *

import fdrom

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg"}
# Round-off picks among a layout's local optima. At the usual radius they differ by 1.4 %, and at this one by 2e-6.
WIDE = 0.3


def conduction(density, u, v):
    return ((1e-2 + density**3) * inner(grad(u), grad(v)) - v) * dx(degree=3)


def layout(equations, objective, design, **settings):
    controls, volume = fdrom.Control(design, lower=0, upper=1), fdrom.Constraint(design * dx, upper=0.4)
    return fdrom.Problem(equations, objective=objective, controls=controls, constraints=volume, **settings)


def sink(cells=16, mesh=None, radius=0.05, radii=None, **solver):
    """A filtered heat sink."""
    mesh = mesh or UnitSquareMesh(cells, cells)
    V, design = FunctionSpace(mesh, "CG", 1), Function(FunctionSpace(mesh, "DG", 0)).assign(0.4)
    u, radius = Function(V, name="temperature"), Constant(radius)
    smoothing = fdrom.helmholtz_filter(design, radius)
    heat = fdrom.Equation(conduction(smoothing.state, u, TestFunction(V)), u, bcs=DirichletBC(V, 0, (1, 3)), **solver)
    return layout([smoothing, heat], u * dx, design, continuation=radii and {radius: radii})


def mixed_sink(is_filter_first, radius=0.05):
    """The same, with both fields in one state."""
    mesh, order = UnitSquareMesh(16, 16), slice(None, None, 1 if is_filter_first else -1)
    V, design = FunctionSpace(mesh, "CG", 1), Function(FunctionSpace(mesh, "DG", 0)).assign(0.4)
    w = Function(V * V)
    (density, u), (s, v) = split(w)[order], TestFunctions(V * V)[order]
    F = (
        density * s * dx(scheme="KMV", degree=1)
        + (Constant(radius) ** 2 * inner(grad(density), grad(s)) - design * s) * dx
    )
    cooled = DirichletBC(w.function_space().sub(int(is_filter_first)), 0, (1, 3))
    return layout(F + conduction(density, u, v), u * dx, design, state=w, bcs=cooled)


def on_the_edge(cells=16, is_flux=False, whole=False):
    """The temperature or the flux along one side, and a source, that give a wanted state."""
    mesh = UnitSquareMesh(cells, cells)
    V, (x, y), source = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(0.0)
    u, v, g = Function(V), TestFunction(V), Function(V).assign(7)
    F = (inner(grad(u), grad(v)) - source * v) * dx
    bcs = [DirichletBC(V, 0, 2), *[DirichletBC(V, 2 * g, 1)] * (not is_flux)]
    objective = (u - (1 - x) * y**2) ** 2 * dx + 1e-2 * g**2 * ds(1)
    objective += Constant(0) * g * dx if whole else 0
    controls = [fdrom.Control(g, lower=0.05), fdrom.Control(source)]
    return fdrom.Problem(F - g * v * ds(1) if is_flux else F, u, bcs=bcs, objective=objective, controls=controls)


def smooth_source(cells=16, **norm):
    mesh = UnitSquareMesh(cells, cells)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, f = Function(V), TestFunction(V), Function(V)
    objective = ((u - x * y) ** 2 + 1e-3 * inner(grad(f), grad(f)) + 1e-2 * f**2) * dx
    F, bcs = (inner(grad(u), grad(v)) - f * v) * dx, DirichletBC(V, 0, 1)
    return fdrom.Problem(F, u, bcs=bcs, objective=objective, controls=fdrom.Control(f, **norm))


def shaft(mesh, moving, wall=lambda x: 0, control=fdrom.FreeShape, **shape):
    """The greatest torsional rigidity at a fixed volume, which a disk or a ball has."""
    V, volume = FunctionSpace(mesh, "CG", 1), Constant(1) * dx(mesh)
    u, v = Function(V), TestFunction(V)
    return fdrom.Problem(
        (inner(grad(u), grad(v)) - v) * dx(degree=2),
        u,
        bcs=DirichletBC(V, wall(SpatialCoordinate(mesh)), moving),
        objective=-u * dx(degree=2),
        controls=control(mesh, moving, **shape),
        constraints=fdrom.Constraint(volume, equals=assemble(volume), name="volume"),
    )
