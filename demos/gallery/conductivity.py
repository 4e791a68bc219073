"""Recover a plate's conductivity, node by node, from its temperature."""

from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom

mesh = UnitSquareMesh(24, 24)
V = FunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)
u, v = Function(V, name="temperature"), TestFunction(V)

truth = Function(V).interpolate(exp(-25 * ((x - 0.3) ** 2 + (y - 0.65) ** 2)))
log_k = Function(V, name="log conductivity").assign(truth)
F, bc = (exp(log_k) * inner(grad(u), grad(v)) - v) * dx, DirichletBC(V, 0, "on_boundary")

solve(F == 0, u, bc)
measured = u.copy(deepcopy=True)
log_k.assign(0)

misfit, roughness = (u - measured) ** 2 * dx, inner(grad(log_k), grad(log_k)) * dx
problem = fdrom.Problem(F, u, bcs=bc, objective=misfit + 1e-9 * roughness, controls=fdrom.Control(log_k))

if __name__ == "__main__":
    result = fdrom.minimize(problem)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, field, title in zip(figure.subplots(1, 2), (truth, log_k), ("the truth", "recovered"), strict=True):
        colours = tripcolor(field, axes=axes, vmin=-0.1, vmax=1)
        axes.set(title=title, aspect="equal")
    figure.colorbar(colours, label="log conductivity")
    figure.savefig("conductivity.png", dpi=80)

    error = errornorm(truth, log_k) / norm(truth)
    print(result.message, f"The field's error is {error:.1%}.")
    assert result.converged and error < 0.1
