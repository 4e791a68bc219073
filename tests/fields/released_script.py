"""Each release took one step on this problem, and wrote a checkpoint: `data/format1_edge` and `data/format3_edge`."""

from firedrake import *

import fdrom


def build():
    mesh = UnitSquareMesh(6, 6)
    V, y = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[1]
    u, v, g = Function(V), TestFunction(V), Function(V)
    shape = fdrom.ShapeControl(
        mesh, fdrom.free_form_box(mesh, (0, 0), (1, 1), (5, 5), axes=[1]), lower=-0.02, upper=0.02
    )
    F, objective = (inner(grad(u), grad(v)) + u**3 * v) * dx, (u - 2) ** 2 * dx + 0.1 * g**2 * ds(1) + y * dx
    return fdrom.Problem(F, u, bcs=DirichletBC(V, g, 1), objective=objective, controls=[fdrom.Control(g), shape])


problem = build()
