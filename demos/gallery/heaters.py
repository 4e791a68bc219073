"""Four heaters warm a plate as evenly as they can, within a budget of power."""

from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom

mesh = UnitSquareMesh(32, 32)
V = FunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)
u, v = Function(V, name="temperature"), TestFunction(V)

places = [(0.3, 0.25), (0.3, 0.75), (0.75, 0.25), (0.75, 0.75)]
powers = Constant([0.7] * len(places))
heating = sum(powers[i] * 10 * exp(-30 * ((x - a) ** 2 + (y - b) ** 2)) for i, (a, b) in enumerate(places))

problem = fdrom.Problem(
    ((1 + u**2) * inner(grad(u), grad(v)) - heating * v) * dx(degree=4),
    u,
    bcs=DirichletBC(V, 0, (1, 3)),
    objective=(u - 0.6) ** 2 * dx,
    controls=fdrom.Control(powers, lower=0),
    constraints=fdrom.Constraint(heating * dx(degree=4), upper=3, name="budget"),
)

if __name__ == "__main__":
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    before, after = figure.subplots(1, 2, subplot_kw={"aspect": "equal"})
    fdrom.solve(problem)
    tripcolor(u, axes=before, vmin=0, vmax=0.8, cmap="inferno")
    result = fdrom.minimize(problem)
    figure.colorbar(tripcolor(u, axes=after, vmin=0, vmax=0.8, cmap="inferno"), label="temperature")
    before.set_title("equal powers")
    after.set_title("the best powers")
    figure.savefig("heaters.png", dpi=80)

    print(result.message, "The powers are", result.controls.round(3))
    assert result.converged and abs(assemble(heating * dx(degree=4)) - 3) < 1e-6 and result.multipliers[0] > 0
