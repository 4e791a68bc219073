"""Find a slow pocket in the ground from the waves of three shots, which a ring of 20 receivers records."""

import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom

STEPS, DT, PITCH = 45, 0.033, 2.0

mesh = UnitSquareMesh(14, 14)
V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
v, speed, pulse = TestFunction(V), Function(V, name="speed"), Constant(0.0)
shots = [fdrom.Sensors(mesh, [place]) for place in [(0.08, 0.15), (0.92, 0.15), (0.5, 0.98)]]
angles = np.linspace(0, 2 * np.pi, 20, endpoint=False)
receivers = fdrom.Sensors(mesh, 0.5 + 0.42 * np.column_stack([np.cos(angles), np.sin(angles)]))

equations, previous, misfit = [], {}, 0
readings = [receivers.data(np.zeros(len(receivers))) for _ in shots]
for number, (shot, reading) in enumerate(zip(shots, readings, strict=True), start=1):
    u, old, older = Function(V, name=f"shot {number}"), Function(V), Function(V)
    # Newmark's steps. The boundary lets the waves out.
    inertia = (u - 2 * old + older) / (speed * DT) ** 2 * v * dx(degree=2)
    stiffness = inner(grad(u + 2 * old + older), grad(v)) / 4 * dx
    outflow = (u - older) / (2 * speed * DT) * v * ds(degree=2)
    equations.append(fdrom.Equation(inertia + stiffness + outflow - pulse * shot(v) * shot.dx, u))
    previous[u] = [old, older]
    misfit += (receivers(u) - reading) ** 2 * receivers.dx

records = {}


def update(n, t):
    phase = (np.pi * (PITCH * t - 1)) ** 2
    pulse.assign(10 * (1 - 2 * phase) * np.exp(-phase))  # Ricker's wavelet
    for reading, record in zip(readings, records.get(n, []), strict=False):
        reading.assign(record)


def record(n, t):
    records[n] = [receivers.data(receivers.values(equation.state)) for equation in equations]


problem = fdrom.Problem(
    equations,
    time=fdrom.TimeSteps(DT * np.arange(STEPS + 1), previous=previous, update=update),
    objective=fdrom.over_time(misfit) + 0.02 * inner(grad(speed), grad(speed)) * dx,
    controls=fdrom.Control(speed, lower=0.5, upper=1.5),
)

# The records are made up: those of a known pocket.
truth = Function(V).interpolate(1 - 0.2 * exp(-30 * ((x - 0.5) ** 2 + (y - 0.55) ** 2)))
speed.assign(truth)
fdrom.solve(problem, each_step=record)
speed.assign(1)

if __name__ == "__main__":
    result = fdrom.minimize(problem, optimality_tolerance=1e-3)
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    for axes, field, title in zip(figure.subplots(1, 2), (truth, speed), ("the ground", "recovered"), strict=True):
        colours = tripcolor(field, axes=axes, vmin=0.8, vmax=1.02, cmap="viridis")
        axes.plot(*np.vstack([shot.points for shot in shots]).T, "r*", *receivers.points.T, "k.")
        axes.set(title=title, aspect="equal")
    figure.colorbar(colours, label="speed")
    figure.savefig("waveforms.png", dpi=80)

    error = errornorm(truth, speed) / norm(truth - 1)
    print(result.message, f"The pocket is missed by {error:.0%}.")
    assert result.converged and error < 0.1
