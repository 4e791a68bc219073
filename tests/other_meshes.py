"""A problem on three meshes that do not match: the control's, the state's, and that of the measurements."""

from firedrake import *

import fdrom

FINE, COARSE = UnitSquareMesh(5, 5), UnitSquareMesh(2, 2, diagonal="right")
WINDOW = RectangleMesh(3, 2, 0.93, 0.81, originX=0.12, originY=0.23)
V, K, W = (FunctionSpace(mesh, "CG", 1) for mesh in (FINE, COARSE, WINDOW))
MEASURED = Function(W).interpolate(0.1 + 0.2 * SpatialCoordinate(WINDOW)[0])
WALL = DirichletBC(V, 0, 1)


def residual(u, log_k):
    v = TestFunction(V)
    return (exp(log_k) * inner(grad(u), grad(v)) + (u**3 - 1) * v) * dx(FINE, degree=3)


def misfit(seen):
    return (seen - MEASURED) ** 2 * dx(WINDOW) + 0.01 * jump(grad(seen), FacetNormal(WINDOW)) ** 2 * dS(WINDOW)


def penalty(k):
    return 1e-3 * (k**2 + inner(grad(k), grad(k))) * dx(COARSE)


def script(k):
    u = Function(V)
    solve(residual(u, Function(V).interpolate(k)) == 0, u, WALL, solver_parameters={"snes_rtol": 1e-12})
    return assemble(misfit(Function(W).interpolate(u))) + assemble(penalty(k))


def steady(**control):
    u, k = Function(V), Function(K, name="k")
    objective = misfit(interpolate(u, W)) + penalty(k)
    controls = fdrom.Control(k, **control)
    return fdrom.Problem(residual(u, interpolate(k, V)), u, bcs=WALL, objective=objective, controls=controls)
