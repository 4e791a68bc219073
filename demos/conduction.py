"""The conductivity that brings a nonlinear temperature field nearest to a level, with a limit on its mean."""

from firedrake import *

import fdrom

mesh = UnitSquareMesh(32, 32)
V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
u, v, k = Function(V), TestFunction(V), Function(R, val=1.0)

problem = fdrom.Problem(
    k * (1 + u**2) * inner(grad(u), grad(v)) * dx - v * dx,
    u,
    bcs=[DirichletBC(V, 0, "on_boundary")],
    objective=(u - 0.05) ** 2 * dx,
    controls=[fdrom.Control(k, lower=0.1, upper=10)],
    constraints=[fdrom.Constraint(u * dx, upper=0.03, name="mean temperature")],
)

if __name__ == "__main__":
    print(fdrom.minimize(problem).message)
