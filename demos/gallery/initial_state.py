"""Where did a spill start? Recover a dye's first concentration from what 25 sensors read as it drifts and reacts."""

import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom

NOISE = 0.005  # the deviation of a reading

mesh = UnitSquareMesh(32, 32)
V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
u, old, v, start = Function(V, name="dye"), Function(V), TestFunction(V), Function(V, name="start")
times, dt = np.linspace(0, 2, 41), Constant(0.05)

# Crank-Nicolson. A vortex carries the dye, which spreads and decays.
middle, wind = (u + old) / 2, 0.5 * as_vector([sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y)])
F = ((u - old) / dt + dot(wind, grad(middle)) + 0.5 * middle**2) * v + 0.004 * inner(grad(middle), grad(v))

sensors = VertexOnlyMesh(mesh, [(a, b) for a in np.linspace(0.1, 0.9, 5) for b in np.linspace(0.1, 0.9, 5)])
P0 = FunctionSpace(sensors, "DG", 0)
readings, record = Function(P0, name="readings"), {}


def load(n, t):
    readings.assign(record.get(n, 0))


misfit = ((interpolate(u, P0) - readings) / NOISE) ** 2 * dx(sensors)
problem = fdrom.Problem(
    F * dx(degree=4),
    u,
    time=fdrom.TimeSteps(times, previous={u: old}, initial={u: start}, update=load),
    objective=fdrom.over_time(1 / dt * misfit) + 20 * (inner(grad(start), grad(start)) + start**2) * dx,
    controls=fdrom.Control(start, name="start"),
)


def measure(n, t):
    record[n] = Function(P0).interpolate(u)
    record[n].dat.data[:] += np.random.default_rng([n, mesh.comm.rank]).normal(0, NOISE, record[n].dat.data.shape)


# The readings are made up: those of a known spill, with noise.
truth = Function(V).interpolate(
    exp(-60 * ((x - 0.3) ** 2 + (y - 0.7) ** 2)) + 0.6 * exp(-40 * ((x - 0.7) ** 2 + (y - 0.35) ** 2))
)
start.assign(truth)
fdrom.solve(problem, each_step=measure)
start.assign(0)

if __name__ == "__main__":
    result = fdrom.minimize(problem)
    figure, titles = Figure(figsize=(10, 3.2), layout="constrained"), ("the spill", "recovered", "at the end")
    for axes, field, title in zip(figure.subplots(1, 3), (truth, start, u), titles, strict=True):
        colours = tripcolor(field, axes=axes, vmin=0, vmax=1, cmap="YlGnBu")
        axes.set(title=title, aspect="equal")
    axes.plot(*sensors.coordinates.dat.data_ro.T, "k.", markersize=3)
    figure.colorbar(colours, label="concentration")
    figure.savefig("initial_state.png", dpi=80)

    error = errornorm(truth, start) / norm(truth)
    print(result.message, f"The first concentration is missed by {error:.0%}.")
    assert result.converged and error < 0.15
