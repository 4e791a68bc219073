"""Heat a wall evenly from one side. Its radiating face makes the problem stiff, so a Runge-Kutta method steps it."""

import numpy as np
from firedrake import *
from irksome import Dt, RadauIIA
from matplotlib.figure import Figure

import fdrom

mesh = IntervalMesh(24, 1.0)
V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
u, v = Function(V, name="temperature"), TestFunction(V)
furnace, t = Constant(0.5), Constant(0.0)
times, knots = np.linspace(0, 2, 17), np.linspace(0, 2, 9)

# The furnace radiates onto the left face. The right one is held at a temperature that rises with time.
F = (Dt(u) * v + 0.2 * (1 + u) * u.dx(0) * v.dx(0)) * dx + 5 * (u**4 - furnace**4) * v * ds(1)
wanted = 0.2 + 0.4 * t
problem = fdrom.Problem(
    F,
    u,
    bcs=DirichletBC(V, wanted, 2),
    time=fdrom.TimeSteps(times, scheme=RadauIIA(2), initial={u: 0.2}, time=t),
    objective=fdrom.over_time((u - wanted) ** 2 * dx),
    controls=fdrom.Control(furnace, knots=knots, lower=0.3, upper=1.05, name="furnace"),
)

if __name__ == "__main__":
    result = fdrom.minimize(problem)

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    schedule, profiles = figure.subplots(1, 2)
    schedule.plot(knots, problem.controls[0].signal, "o-", label="furnace")
    schedule.plot(times, 0.2 + 0.4 * times, "k--", label="wanted in the wall")
    schedule.set(xlabel="time", ylabel="temperature")
    schedule.legend()
    probes = fdrom.Sensors(mesh, np.linspace(0, 1, 50))

    def draw(n, time):
        if n % 4 == 0:
            profiles.plot(probes.points, probes.values(u), label=f"t = {time:g}")

    fdrom.solve(problem, each_step=draw)
    profiles.set(xlabel="depth")
    profiles.legend()
    figure.savefig("furnace.png", dpi=80)

    print(result.message)
    assert result.converged and result.objective < 0.2 * result.initial_objective
