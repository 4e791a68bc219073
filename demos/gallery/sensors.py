"""Recover a plate's conductivity from 150 noisy thermometers, whose readings are in a CSV file."""

from pathlib import Path

from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom

NOISE = 0.002  # the deviation of a reading
table = fdrom.read_columns(Path(__file__).with_name("sensors.csv"), "x", "y", "temperature")

mesh = UnitSquareMesh(32, 32)
V = FunctionSpace(mesh, "CG", 2)
u, v, log_k = Function(V, name="temperature"), TestFunction(V), Function(FunctionSpace(mesh, "CG", 1))

sensors = fdrom.Sensors(mesh, table[:, :2])
readings = sensors.data(table[:, 2], name="readings")
misfit = ((sensors(u) - readings) / NOISE) ** 2 * sensors.dx
roughness = 10 * (inner(grad(log_k), grad(log_k)) + log_k**2) * dx
problem = fdrom.Problem(
    (exp(log_k) * inner(grad(u), grad(v)) - 10 * v) * dx(degree=4),
    u,
    bcs=DirichletBC(V, 0, "on_boundary"),
    objective=misfit + roughness,
    controls=fdrom.Control(log_k),
)

if __name__ == "__main__":
    result = fdrom.minimize(problem)
    x, y = SpatialCoordinate(mesh)
    spots = exp(-25 * ((x - 0.3) ** 2 + (y - 0.65) ** 2)) - exp(-25 * ((x - 0.7) ** 2 + (y - 0.3) ** 2))
    truth = Function(log_k.function_space()).interpolate(spots)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, field, title in zip(figure.subplots(1, 2), (truth, log_k), ("the truth", "recovered"), strict=True):
        colours = tripcolor(field, axes=axes, vmin=-1, vmax=1, cmap="RdBu_r")
        axes.set(title=title, aspect="equal")
    axes.plot(table[:, 0], table[:, 1], "k.", markersize=3)
    figure.colorbar(colours, label="log conductivity")
    figure.savefig("sensors.png", dpi=80)

    miss, error = sqrt(assemble(misfit) / len(table)), errornorm(truth, log_k) / norm(truth)
    print(result.message, f"The readings are missed by {miss:.2f} deviations, and the field by {error:.0%}.")
    assert result.converged and miss < 1 and error < 0.2
