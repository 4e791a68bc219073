"""A board's conductivity is fitted to one test. Its coolers are then sized for all that the test leaves open."""

import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom

NOISE = 0.005
LIMIT = 0.25

mesh = UnitSquareMesh(20, 20)
V = FunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)
u, v, m = Function(V, name="temperature"), TestFunction(V), Function(V, name="log conductivity")
conduction, bc = exp(m) * inner(grad(u), grad(v)) * dx(degree=1), DirichletBC(V, 0, "on_boundary")


def spot(a, b):
    """Of unit integral."""
    return Function(V).interpolate(60 / pi * exp(-60 * ((x - Constant(a)) ** 2 + (y - Constant(b)) ** 2)))


# The test: even heating, and 16 thermometers.
test = conduction - 4 * v * dx
prior = fdrom.GaussianField(V, deviation=0.2, length=0.5)
sensors = fdrom.Sensors(mesh, [(a, b) for a in (0.2, 0.4, 0.6, 0.8) for b in (0.2, 0.4, 0.6, 0.8)])
m.dat.data[:] = prior.draw(1, seed=2)[0]
solve(test == 0, u, bc)
readings = sensors.data(np.random.default_rng(0).normal(sensors.values(u), NOISE))
m.assign(0)
misfit = ((sensors(u) - readings) / NOISE) ** 2 / 2 * sensors.dx
problem = fdrom.Problem(test, u, bcs=bc, objective=misfit, controls=fdrom.Control(m, prior=prior))

# In service: a chip, and four coolers about it.
chip, cooling = spot(0.55, 0.5), Function(V, name="cooling")
coolers = [spot(a, b) for a, b in ((0.35, 0.5), (0.75, 0.5), (0.55, 0.3), (0.55, 0.7))]
heat = chip * u * dx


def design(fields):
    """The least cooling with which the chip's mean temperature, over the worst tenth of the fields, is at its limit."""
    service = fdrom.Problem(
        conduction - (2 * chip - cooling) * v * dx,
        u,
        bcs=bc,
        scenarios=fdrom.Scenarios(fields),
        controls=fdrom.Control(cooling, basis=coolers, lower=0),
        objective=cooling**2 * dx,
        constraints=fdrom.Constraint(fdrom.cvar(heat, 0.9), upper=LIMIT),
    )
    assert fdrom.minimize(service).converged
    return service


if __name__ == "__main__":
    fdrom.minimize(problem)
    draws = fdrom.sample(problem, 2000)
    unseen = fdrom.Scenarios(draws.draw(200, seed=1))
    heats = {
        "for the best fit": fdrom.evaluate(design({m: [m.copy(deepcopy=True)]}), heat, unseen),
        "for 200 draws": fdrom.evaluate(design(draws.draw(200)), heat, unseen),
    }

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(tripcolor(draws.deviation(m), axes=left))
    left.plot(*sensors.points.T, "w.")
    left.set(title="the deviation after the test", aspect="equal")
    for label, values in heats.items():
        right.ecdf(values, label=f"designed {label}")
        print(f"Designed {label}, the chip is too hot in {np.mean(values > LIMIT):.0%} of other draws.")
    right.axvline(LIMIT, color="k", linewidth=1)
    right.set(xlabel="the chip's temperature", ylabel="share of the draws")
    figure.legend(frameon=False, loc="outside upper right", ncols=2)
    figure.savefig("data_to_design.png", dpi=80)

    plain, robust = (np.mean(values > LIMIT) for values in heats.values())
    assert draws.reliable and robust < 0.1 and plain > 0.25
